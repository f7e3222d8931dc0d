"""CSV and TSV. Arrow splits a regular file; Python's `csv` splits the rest, or names the fault."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from p2p_agent.arrays import Ints
from p2p_agent.data.formats.dialect import Dialect
from p2p_agent.data.formats.tables import arrow, header
from p2p_agent.data.formats.tables.cells import Cells
from p2p_agent.data.formats.tables.header import Expected, Record, Top, filled, is_noise
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.data.formats.unpack import pieces
from p2p_agent.data.limits import check_shape
from p2p_agent.errors import InputError

_DELIMITERS = "\t;|,"  # the comma is last because it may be a decimal mark
_BATCH_ROWS = 4096
_BATCH_CELLS = 2**22
_BLOCK_BYTES = 2**20

_Split = tuple[list[Cells], Ints]  # the columns, and the line on which each row starts


def read(path: Path, text: str, expect: Expected, dialect: Dialect) -> Table:
    delimiter, sample = _sample(path, next(pieces(path, text), ""), expect, dialect)
    top = header.find_top(path, sample, expect)
    count = text.count("\n") + (not text.endswith("\n")) - top.lines_above
    check_shape(path, count, top.width - 1)
    dialect = replace(dialect, delimiter=delimiter)
    regular = _split_regular(path, text, delimiter, top, count)
    columns, lines = regular or _split(path, text, delimiter, top)
    return header.without_noise(Table(path, top.header, columns, lines, dialect, top.line), top)


def _sample(path: Path, head: str, expect: Expected, dialect: Dialect) -> tuple[str, list[Record]]:
    """The delimiter, and the first rows split at it."""
    declared = re.match(r'"?sep=(.)', head)  # Excel's hint
    delimiters = dialect.delimiter or (declared[1] if declared else _DELIMITERS)
    for group in [delimiters] if len(delimiters) == 1 else [delimiters, " "]:
        samples = {mark: header.sample_of(_first_records(head, mark)) for mark in group}
        for delimiter, sample in samples.items():
            if header.named_header(sample, expect, 2) is not None:
                return delimiter, sample
        if header.named_header(sample := samples[group[0]], expect, 1) == 0:  # a single column
            return group[0], sample
        for delimiter, sample in samples.items():
            if sum(filled(record.cells) > 1 for record in sample) > len(sample) / 2:
                return delimiter, sample
    if not head.strip():
        raise InputError(f"{path}: the file is empty")
    raise InputError(
        f"{path}: not LIBSVM text, nor a table of two or more columns; if it is a table, name the"
        ' character between its columns, as in delimiter = ":"'
    )


def _first_records(head: str, delimiter: str) -> Iterator[Record]:
    reader = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    lines_above = 0
    with suppress(csv.Error):  # likely the wrong delimiter; if not, the full read reports it
        for cells in reader:
            yield Record(lines_above, reader.line_num, cells)
            lines_above = reader.line_num


def _split_regular(path: Path, text: str, delimiter: str, top: Top, count: int) -> _Split | None:
    """Arrow's reading, if the `count` lines of data follow RFC 4180 and are all of one width."""
    if delimiter == " " or not delimiter.isascii() or top.width < 2:
        return None
    start = 0
    for _ in range(top.lines_above):
        start = text.find("\n", start) + 1 or len(text)
    room = pa.allocate_buffer(len(text) * (1 if text.isascii() else 4))
    writer = pa.FixedSizeBufferWriter(room)
    body = room[: sum(writer.write(piece.encode()) for piece in pieces(path, text, start))]
    if (quoted := text.find('"', start) >= 0) and not _well_quoted(body, delimiter):
        return None
    names = list(map(str, range(top.width)))
    try:
        table = pyarrow.csv.read_csv(
            body,
            pyarrow.csv.ReadOptions(
                column_names=names, block_size=min(max(_BLOCK_BYTES, 2**12 * top.width), 2**30)
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    most = csv.field_size_limit()
    if any(column.nbytes > most and _longest(column) > most for column in table.columns):
        return None
    heights = np.ones(len(table), np.int64)
    for column in table.columns if len(table) < count else ():
        heights += np.nan_to_num(arrow.floats(pc.count_substring(column, "\n"))).astype(int)
    return list(map(Cells, table.columns)), top.lines_above + 1 + np.cumsum(heights) - heights


def _well_quoted(body: pa.Buffer, delimiter: str) -> bool:
    """Arrow would take a quote that never closes, or one with spaces around it, as it comes."""
    ends = rf"\x{ord(delimiter):02x}\n"
    cell = rf'(?:"(?:[^"]|"")*"| *(?:[^" {ends}][^{ends}]*)?)'
    offsets = pa.py_buffer(np.array([0, body.size], np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, body])
    return bool(pc.match_substring_regex(whole, rf"^{cell}(?:[{ends}]{cell})*$")[0].as_py())


def _longest(column: pa.ChunkedArray) -> int:
    return pc.max(pc.binary_length(column)).as_py() or 0


def _split(path: Path, text: str, delimiter: str, top: Top) -> _Split:
    chunks: list[list[pa.Array]] = [[] for _ in range(top.width)]
    lines = [np.empty(0, np.int64)]
    records = _records(path, text, delimiter, top)
    while batch := list(islice(records, min(_BATCH_ROWS, 1 + _BATCH_CELLS // top.width))):
        numbers, rows = zip(*batch, strict=True)
        lines.append(np.array(numbers))
        for column, cells in zip(chunks, zip(*rows, strict=True), strict=True):
            column += arrow.of_text(cells).chunks
    columns = [Cells(pa.chunked_array(column, pa.large_string())) for column in chunks]
    return columns, np.concatenate(lines)


def _records(path: Path, text: str, delimiter: str, top: Top) -> Iterator[tuple[int, list[str]]]:
    """Each row with its line number, all of one width."""
    # The strict reader, which notices a quote that never closes, takes no space after a quote.
    padding = re.compile(rf'" +(?=[\n{re.escape(delimiter)}])')
    lines = chain.from_iterable(io.StringIO(padding.sub('"', part)) for part in pieces(path, text))
    reader = csv.reader(
        islice(lines, top.lines_above, None),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    width, least = top.width, filled(top.written) or top.width
    line = top.lines_above + 1
    try:
        for cells in reader:
            if len(cells) == width:
                yield line, cells
            elif not is_noise(cells):
                if least <= len(cells) and filled(cells) <= width:
                    yield line, (cells + [""] * width)[:width]
                elif not cells[0].startswith("# "):
                    raise InputError(
                        f"{path}, row {line}: the table has {least} columns, and this row"
                        f" {len(cells)}; a cell that holds {delimiter!r} must be in quotes"
                    )
            line = top.lines_above + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {line}: check the quotes in this row: {error}") from None
