"""Between Arrow and numpy. Arrow's own conversions import pandas, which doubles a start-up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from p2p_agent.arrays import Bools, Floats, Ints


def floats(column: pa.ChunkedArray, out: Floats | None = None) -> Floats:
    """Null becomes NaN."""
    values = _values(column.cast(pa.float64(), safe=False), np.float64, out)
    if column.null_count:
        values[truths(column.is_null())] = np.nan
    return values


def integers(column: pa.ChunkedArray) -> Ints:
    return _values(column.cast(pa.int64()), np.int64)


def truths(column: pa.ChunkedArray) -> Bools:
    """Null becomes false."""
    return _values(pc.and_kleene(column, column.is_valid()).cast(pa.uint8()), np.bool_)


def of_integers(values: Ints) -> pa.Array:
    buffer = pa.py_buffer(np.ascontiguousarray(values, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(values), [None, buffer])


def of_text(cells: Sequence[str]) -> pa.ChunkedArray:
    """An empty cell becomes null."""
    encoded = list(map(str.encode, cells))
    lengths = np.fromiter(map(len, encoded), np.int64, len(cells))
    given, ends = np.packbits(lengths > 0, bitorder="little"), np.cumsum(np.append(0, lengths))
    buffers = list(map(pa.py_buffer, [given, ends, b"".join(encoded)]))
    return pa.chunked_array([pa.Array.from_buffers(pa.large_string(), len(cells), buffers)])


def without_views(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """polars holds text as views, for which Arrow lacks most functions."""
    coded = pa.types.is_dictionary(column.type)
    values = column.type.value_type if coded else column.type
    if not (
        plain := {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(
            str(values)
        )
    ):
        return column
    chunks = [
        c.dictionary.cast(plain).take(c.indices) if coded else c.cast(plain) for c in column.chunks
    ]
    return pa.chunked_array(chunks, plain)


def _values(
    column: pa.ChunkedArray, dtype: type[np.generic], out: Floats | None = None
) -> NDArray[Any]:
    parts = [
        np.frombuffer(chunk.buffers()[1], dtype, chunk.offset + len(chunk))[chunk.offset :]
        for chunk in column.chunks
        if len(chunk)
    ]
    return np.concatenate([np.empty(0, dtype), *parts], out=out)
