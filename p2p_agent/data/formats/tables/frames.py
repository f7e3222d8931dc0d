"""Tables that a Python program holds: pandas, polars, Arrow, or a dictionary of columns."""

import json
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from p2p_agent.data.formats.tables.arrow import without_views
from p2p_agent.data.formats.tables.cells import Cells
from p2p_agent.errors import InputError


def to_arrow(source: Path, frame: Any) -> pa.Table:
    """`source` is what messages call the table."""
    try:
        if hasattr(frame, "iloc") and frame.ndim == 2:
            return _from_pandas(frame)
        if isinstance(frame, np.ndarray) and frame.dtype.names:
            frame = {name: frame[name] for name in frame.dtype.names}
        if isinstance(frame, list) and all(isinstance(row, Mapping) for row in frame):
            names = dict.fromkeys(name for row in frame for name in row)
            frame = {name: [row.get(name) for row in frame] for name in names}
        if isinstance(frame, Mapping):
            return pa.table([to_column(cells) for cells in frame.values()], list(map(str, frame)))
        if hasattr(frame, "__arrow_c_stream__"):
            table = pa.table(frame)
            for at, field in enumerate(table.schema):
                if "_view" in str(field.type):
                    table = table.set_column(at, field.name, without_views(table.column(at)))
            return table
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"{source}: not a table of numbers and text: {error}") from None
    raise InputError(
        f"{source}: should be a path, a DataFrame or a dictionary of columns, not"
        f" {type(frame).__name__}"
    )


def to_column(cells: Any) -> pa.Array:
    """A column of several types, such as numbers with a `?` among them, becomes text."""
    if isinstance(cells, str) or not hasattr(cells, "__len__"):
        raise TypeError(f"a column holds one value for each row, and {cells!r:.40} is one value")
    if hasattr(cells, "sparse"):
        cells = cells.sparse.to_dense()
    try:
        column = pa.array(cells, from_pandas=True)
        if pa.types.is_date(column.type) and any(isinstance(cell, datetime) for cell in cells):
            # Arrow goes by the first cell, and would drop the others' hours.
            return Cells.of_objects([None if _is_gap(cell) else cell for cell in cells]).all_text()
        values = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if not isinstance(values, pa.BaseExtensionType):  # such as pandas.cut's intervals
            return column
    except (pa.ArrowException, TypeError, OverflowError):
        pass
    return pa.array([None if _is_gap(cell) else str(cell) for cell in cells], pa.string())


def _is_gap(cell: object) -> bool:
    return not isinstance(cell, str) and str(cell) in ("None", "nan", "<NA>", "NaT")


def _from_pandas(frame: Any) -> pa.Table:
    """An index is kept if it has a name, and is marked as pandas marks it in a Parquet file."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    columns = [cells for _, cells in frame.items()]
    columns += map(frame.index.get_level_values, levels)
    table = pa.table(list(map(to_column, columns)), list(map(str, [*frame.columns, *levels])))
    marks = {"index_columns": list(map(str, levels)), "column_indexes": [], "columns": []}
    return table.replace_schema_metadata({"pandas": json.dumps(marks)})
