"""Parquet files, and the Arrow tables that they and DataFrames are read into."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from p2p_agent.data import limits
from p2p_agent.data.formats.dialect import Dialect
from p2p_agent.data.formats.tables import arrow, periods
from p2p_agent.data.formats.tables.cells import Cells
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.data.formats.unpack import unpack
from p2p_agent.errors import InputError

_BATCH_ROWS = 2**16
_LISTS = b"unread lists"
_WHOLE = r"^(0|-?[1-9][0-9]{0,14})$"


def read(path: Path, raw: bytes, dialect: Dialect) -> Table:
    with _sound(path):
        return from_arrow(path, _unpack(path, raw), dialect)


def read_folder(folder: Path, parts: Sequence[Path], dialect: Dialect) -> Table:
    """A partitioned table. A folder such as `site=Lyon` gives its files' rows that column."""
    if (folder / "_delta_log").exists():
        raise InputError(f"{folder}: a Delta table, whose files hold deleted rows; export it first")
    tables, rows, size = [], 0, 0
    for part in parts:
        with _sound(part):
            table = _unpack(part, unpack(part))
        keys = (name.partition("=") for name in part.parent.relative_to(folder).parts)
        for key, _, value in (key for key in keys if key[1]):
            if unquote(key) not in table.column_names:
                word = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
                cells = arrow.of_text([word]).take(arrow.of_integers(np.zeros(len(table), int)))
                table = table.append_column(unquote(key), cells)
        tables.append(table)
        limits.check_shape(folder, rows := rows + len(table), table.num_columns)
        limits.check_size(folder, size := size + table.nbytes, limits.MAX_DECODED_BYTES)
    try:
        whole = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"{folder}: its Parquet files are not one table: {error!s:.200}") from None
    for at, name in enumerate(whole.column_names):
        own = any(f"{name}=" in str(part.parent) for part in parts[:1])
        if own and pc.all(pc.match_substring_regex(whole[at].cast(pa.string()), _WHOLE)).as_py():
            whole = whole.set_column(at, name, whole[at].cast(pa.int64()))
    return from_arrow(folder, whole, dialect)


@contextmanager
def _sound(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise InputError(f"{path}: the Parquet file is damaged or cut short: {cause}") from None


def from_arrow(source: Path, table: pa.Table, dialect: Dialect) -> Table:
    """A DataFrame's index comes last if it has a name, and is left out if it has none."""
    limits.check_shape(source, table.num_rows, table.num_columns)
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        (f.name, _cells(f, c, dialect)) for f, c in zip(table.schema, table.columns, strict=True)
    ]
    own = [pair for pair in columns if pair[0] not in stored]
    index = [pair for pair in columns if pair[0] in stored and not pair[0].startswith("__index_")]
    for level in stored:  # evenly spaced numbers are stored as their range
        if isinstance(level, dict) and level["name"] not in (None, *table.column_names):
            steps = level["start"] + level["step"] * np.arange(table.num_rows)
            cells = Cells.of_arrow(pa.chunked_array([arrow.of_integers(steps)]))
            index.append((str(level["name"]), cells))
    return Table(
        source,
        [" ".join(name.split()) for name, _ in own + index],
        [cells for _, cells in own + index],
        np.arange(1, table.num_rows + 1),
        dialect,
        index=set(range(len(own), len(own + index))),
    )


def _cells(field: pa.Field, column: pa.ChunkedArray, dialect: Dialect) -> Cells:
    if _LISTS in (field.metadata or {}):
        return Cells.of_lists(len(column))
    if dialect.cell_rules == 1:
        return replace(Cells.of_arrow(column), narrow=None)
    if unit := periods.unit_of(field):
        return periods.spelt(column, unit)
    return Cells.of_arrow(column)


def _unpack(path: Path, raw: bytes) -> pa.Table:
    """A few bytes can stand for a long text in every row, so texts are measured while coded."""
    facts = pq.read_metadata(pa.BufferReader(raw))
    limits.check_shape(path, facts.num_rows, facts.num_columns)
    schema, chunks = facts.schema.to_arrow_schema(), list(_chunks(facts))
    lists = _long_lists(schema, chunks)
    chunks = [chunk for chunk in chunks if not chunk.path_in_schema.startswith(lists)]
    limits.check_unpacked(path, len(raw), sum(chunk.total_uncompressed_size for chunk in chunks))
    widths = {column.path: max(column.length, 8) for column in facts.schema}
    size = sum(chunk.num_values * widths[chunk.path_in_schema] for chunk in chunks)
    limits.check_size(path, size, limits.MAX_DECODED_BYTES)
    texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
    texts -= {chunk.path_in_schema for chunk in chunks if "DELTA" in "".join(chunk.encodings)}
    file = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=list(texts), pre_buffer=False)
    wanted = [name for name in schema.names if f"{name}." not in lists] if lists else None
    batches = []
    for batch in file.iter_batches(_BATCH_ROWS, columns=wanted, use_threads=False):
        size += sum(map(_text_bytes, batch.columns))
        limits.check_size(path, size, limits.MAX_DECODED_BYTES)
        batch.validate(full=True)
        batches.append(batch)
    table = pa.Table.from_batches(batches, None if lists else file.schema_arrow)
    for at, name in enumerate(schema.names):
        if f"{name}." in lists:
            unread = pa.field(name, pa.null(), metadata={_LISTS: b""})
            table = table.add_column(at, unread, pa.nulls(facts.num_rows))
    return table


def _long_lists(schema: pa.Schema, chunks: list[pq.ColumnChunkMetaData]) -> tuple[str, ...]:
    """How the paths begin of those columns that are not to be read at all."""
    return tuple(
        stem
        for stem in (f"{field.name}." for field in schema if pa.types.is_nested(field.type))
        if sum(c.num_values for c in chunks if c.path_in_schema.startswith(stem))
        > limits.MAX_LIST_ENTRIES
    )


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
