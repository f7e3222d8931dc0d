"""Parquet files, and the Arrow tables that they and DataFrames are read into."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from p2p_agent.data import limits
from p2p_agent.data.formats.dialect import Dialect
from p2p_agent.data.formats.tables import arrow
from p2p_agent.data.formats.tables.cells import Cells
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.errors import InputError

_BATCH_ROWS = 2**16


def read(path: Path, raw: bytes, dialect: Dialect) -> Table:
    try:
        return from_arrow(path, _unpack(path, raw), dialect)
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"{path}: the Parquet file is damaged or cut short: {cause}") from None


def from_arrow(source: Path, table: pa.Table, dialect: Dialect) -> Table:
    """A DataFrame's index comes last if it has a name, and is left out if it has none."""
    limits.check_shape(source, table.num_rows, table.num_columns)
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = list(zip(table.column_names, table.columns, strict=True))
    own = [pair for pair in columns if pair[0] not in stored]
    index = [pair for pair in columns if pair[0] in stored and not pair[0].startswith("__index_")]
    for level in stored:  # evenly spaced numbers are stored as their range
        if isinstance(level, dict) and level["name"] not in (None, *table.column_names):
            steps = level["start"] + level["step"] * np.arange(table.num_rows)
            index.append((str(level["name"]), pa.chunked_array([arrow.of_integers(steps)])))
    return Table(
        source,
        [" ".join(name.split()) for name, _ in own + index],
        [Cells.of_arrow(column) for _, column in own + index],
        np.arange(1, table.num_rows + 1),
        dialect,
        index=set(range(len(own), len(own + index))),
    )


def _unpack(path: Path, raw: bytes) -> pa.Table:
    """A few bytes can stand for a long text in every row, so texts are measured while coded."""
    facts = pq.read_metadata(pa.BufferReader(raw))
    limits.check_shape(path, facts.num_rows, facts.num_columns)
    chunks = list(_chunks(facts))
    limits.check_unpacked(path, len(raw), sum(chunk.total_uncompressed_size for chunk in chunks))
    widths = {column.path: max(column.length, 8) for column in facts.schema}
    size = sum(chunk.num_values * widths[chunk.path_in_schema] for chunk in chunks)
    limits.check_size(path, size, limits.MAX_DECODED_BYTES)
    texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
    texts -= {chunk.path_in_schema for chunk in chunks if "DELTA" in "".join(chunk.encodings)}
    file = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=list(texts), pre_buffer=False)
    batches = []
    for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
        size += sum(map(_text_bytes, batch.columns))
        limits.check_size(path, size, limits.MAX_DECODED_BYTES)
        batch.validate(full=True)
        batches.append(batch)
    return pa.Table.from_batches(batches, file.schema_arrow)


def _chunks(facts: pq.FileMetaData) -> Iterator[pq.ColumnChunkMetaData]:
    for group in map(facts.row_group, range(facts.num_row_groups)):
        yield from map(group.column, range(group.num_columns))


def _text_bytes(array: pa.Array) -> int:
    if pa.types.is_struct(array.type):
        return sum(map(_text_bytes, array.flatten()))
    if pa.types.is_nested(array.type):
        return _text_bytes(array.values)
    if pa.types.is_dictionary(array.type) and not pa.types.is_primitive(array.type.value_type):
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    return 0 if pa.types.is_primitive(array.type) else array.nbytes
