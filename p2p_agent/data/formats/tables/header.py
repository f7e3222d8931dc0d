"""Find the header among the first rows of a text file or a sheet, and the rows that are no data."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from p2p_agent.data.formats.tables import arrow
from p2p_agent.data.formats.tables.cells import matches
from p2p_agent.data.formats.tables.numbers import readings
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.data.limits import check_shape
from p2p_agent.data.rows import fold
from p2p_agent.errors import InputError

SAMPLE_LINES = 10_000
_SAMPLE_ROWS = 100

# Names of which the header holds at least one, if known. `None` if columns go by position.
Expected = Sequence[str] | None


class Record(NamedTuple):
    lines_above: int
    last_line: int
    cells: list[str]


@dataclass(frozen=True)
class Top:
    """Where the data begins."""

    line: int  # of the header, or else of the first row
    lines_above: int  # the title and the header
    written: list[str]  # the header's cells; empty if there is none
    width: int

    @property
    def header(self) -> list[str] | None:
        return names(self.written) if self.written else None


def is_noise(cells: list[str]) -> bool:
    """A blank row or a comment."""
    return not "".join(cells).strip() or (cells[0][:1] == "#" and filled(cells) == 1)


def filled(cells: list[str]) -> int:
    """The number of cells, not counting blank ones at the end."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)


def names(header: Iterable[str]) -> list[str]:
    tidy = [" ".join(cell.split()) for cell in header]
    return [name.removeprefix("# ") for name in tidy[:1]] + tidy[1:]  # as numpy.savetxt writes it


def sample_of(records: Iterable[Record]) -> list[Record]:
    rows = (record for record in islice(records, SAMPLE_LINES) if not is_noise(record.cells))
    return list(islice(rows, _SAMPLE_ROWS))


def find_top(path: Path, sample: list[Record], expect: Expected) -> Top:
    usual = Counter(len(record.cells) for record in sample[::-1]).most_common(1)[0][0]
    width = max(filled(record.cells) for record in sample if len(record.cells) == usual)
    check_shape(path, 0, width)
    first = named_header(sample, expect, width)
    headed = first is not None
    if first is None:
        first, headed = _first_row(path, sample, width, by_name=expect is not None)
    for record in sample[:first]:
        if filled(record.cells) >= width and _count_numbers(record.cells) > width / 2:
            raise InputError(f"{path}, row {record.last_line}: a row of data above the header")
    above, line, cells = sample[first]
    return Top(line, line, cells, len(cells)) if headed else Top(line, above, [], width)


def named_header(sample: list[Record], expect: Expected, width: int) -> int | None:
    """The first row that has an expected name, and is not just a note such as `label,price`."""
    wanted = set(map(fold, expect or ()))
    for at, record in enumerate(sample if wanted else ()):
        if filled(record.cells) >= min(width, 3) and wanted & set(map(fold, names(record.cells))):
            return at
    return None


def without_noise(table: Table, top: Top) -> Table:
    """Leave out blank rows, comments and repeats of the header."""
    first = table.columns[0]
    doubtful, text = first.blank(), pc.utf8_ltrim_whitespace(first.all_text())
    for opening in filter(None, ["#", *map(str.strip, top.written[:1])]):
        doubtful |= arrow.truths(pc.starts_with(text, opening))
    if not len(rows := np.flatnonzero(doubtful)):
        return table
    empty = first.take(rows).blank()
    quiet = rows[empty | matches(first.take(rows).all_text(), "^ *#")]
    quiet = table.blank(range(1, len(table.columns)), quiet)
    for cells, name in zip(table.columns, top.written, strict=False):
        if len(rows):
            written, codes = cells.take(rows).coded()
            rows = rows[np.array([cell.strip() == name.strip() for cell in written])[codes]]
    return table.without(np.union1d(quiet, rows) if top.written else quiet)


def _first_row(path: Path, sample: list[Record], width: int, by_name: bool) -> tuple[int, bool]:
    """The first row below any title, and whether it is a header."""
    first = 0
    while first + 1 < len(sample) and _is_title(sample[first].cells, width):
        first += 1
    cells = sample[first].cells
    if len(cells) > 2 and cells == [str(at) for at in range(len(cells))]:
        raise InputError(
            f"{path}, row {sample[first].last_line}: is this a header? If so, name the label in"
            f' quotes, as in label = "{cells[-1]}"; if not, put a header above it'
        )
    below = [record.cells for record in sample[first + 1 : first + 3]]
    if not _count_numbers(cells):
        return first, by_name or any(map(_count_numbers, below))
    # Some names are numbers, such as years. Another name still stands above numbers.
    return first, by_name and any(
        name.strip() and not readings(name) and 0 < _count_numbers(column) == len(column)
        for name, *column in zip(cells[:1000], *below, strict=False)
    )


def _is_title(cells: list[str], width: int) -> bool:
    return filled(cells) != width and (cells[0].startswith("#") or not _count_numbers(cells))


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(cell.strip() and readings(cell)) for cell in cells[:1000])
