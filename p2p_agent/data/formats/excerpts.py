"""Write some rows of a file to a new one that reads alike, and holds no trace of the others."""

import csv
import json
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.sparse import csr_array

from p2p_agent.arrays import Ints
from p2p_agent.data.formats.npz import TRAINING
from p2p_agent.data.formats.tables.cells import Cells
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.data.rows import Column, Rows
from p2p_agent.errors import InputError


def settled(table: Table, numeric: Sequence[int]) -> tuple[Table, dict[str, str | None]]:
    """The table with its decimal mark, which an excerpt may not show, and the keys to read one."""
    values, marks = table.numbers(numeric), []
    for mark in ".,":
        with suppress(InputError):
            read = replace(table, dialect=replace(table.dialect, decimal=mark)).numbers(numeric)
            marks += [mark] * np.array_equal(read, values, equal_nan=True)
    decimal = marks[0] if len(marks) == 1 else table.dialect.decimal
    keys = {"decimal": decimal, "delimiter": table.dialect.delimiter, "sheet": None}
    return replace(table, dialect=replace(table.dialect, decimal=decimal)), keys


def suffix(table: Table) -> str:
    """Parquet stands in for every format that tells the text "1" from the number."""
    return ".csv" if table.dialect.delimiter else ".parquet"


def write_table(path: Path, table: Table, rows: Ints, without: Collection[int] = ()) -> None:
    kept = [at for at in range(len(table.columns)) if at not in without]
    table = replace(table, columns=[cells.take(rows) for cells in table.columns])
    if mark := table.dialect.delimiter:
        quoting: Any = csv.QUOTE_ALL if mark == " " else csv.QUOTE_MINIMAL
        with path.open("w", encoding=table.dialect.encoding or "utf-8", newline="") as file:
            writer = csv.writer(file, delimiter=mark, lineterminator="\n", quoting=quoting)
            writer.writerows([[table.header[at] for at in kept]] if table.header else [])
            writer.writerows(zip(*map(table.text, kept), strict=True))
        return
    names = [f"Unnamed: {at}" if at in table.unnamed else table.names[at] for at in kept]
    columns = [_typed(table.columns[at], table.dialect.decimal) for at in kept]
    index = [table.names[at] for at in sorted(table.index) if at in kept]
    marks = json.dumps({"index_columns": index, "column_indexes": [], "columns": []})
    pq.write_table(pa.table(columns, names, metadata={"pandas": marks} if index else None), path)


def _typed(cells: Cells, decimal: str | None) -> pa.Array:
    if cells.text is None:
        return pa.array(cells.all_numbers().astype(cells.narrow or float))
    written, codes = cells.coded()
    if cells.converted and {*written} <= {"True", "False", ""}:
        return pa.array([word == "True" if word else None for word in written], "bool").take(codes)
    for code in np.unique(codes[~np.isnan(cells.all_numbers())]):
        written[code] = written[code].replace(".", decimal or ".")
    return pa.array([word or None for word in written], pa.large_string()).take(codes)


def write_arrays(path: Path, read: Rows, rows: Ints, test: Rows | None) -> None:
    """As npz, with all of the file's own `test` rows."""
    x = {y: x for x, y in TRAINING}.get(read.labels.name, "x")
    arrays = _arrays(x, read.labels.name, read, rows)
    if read.groups:
        arrays[read.groups.name] = _cells(read.groups, rows)
    if test:
        arrays |= _arrays("x_test", "y_test", test, test.kept)
    if read.class_names:
        arrays["class_names"] = np.array(read.class_names)
    np.savez(path, **arrays)


def _arrays(x: str, y: str, read: Rows, rows: Ints) -> dict[str, Any]:
    values, labels = read.values[rows], _cells(read.labels, rows)
    if not isinstance(values, csr_array):
        return {x: values, y: labels}
    values = values[:, 1:]  # reading moves the columns up by one
    parts = ("data", "indices", "indptr", "shape")
    return {f"{x}_{part}": getattr(values, part) for part in parts} | {y: labels}


def _cells(column: Column, rows: Ints) -> Any:
    if column.written is None:
        return column.values[rows]
    codes = np.nan_to_num(column.values[rows], nan=-1).astype(int)
    return np.array([*column.written, ""])[codes]
