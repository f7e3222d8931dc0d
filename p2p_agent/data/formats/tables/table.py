"""A table from any format: named columns of cells, to be read as text, words or numbers."""

import difflib
import logging
import math
import re
from collections.abc import Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow.compute as pc

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.formats.dialect import Dialect
from p2p_agent.data.formats.tables import arrow
from p2p_agent.data.formats.tables.cells import Cells
from p2p_agent.data.formats.tables.numbers import Numbers, read_plain
from p2p_agent.data.rows import Column, fold, spell
from p2p_agent.errors import InputError
from p2p_agent.machine import cores
from p2p_agent.quoting import listing

log = logging.getLogger(__name__)

_THREADED_ROWS = 10_000
_SAMPLE = 1000
PADDED = r"^0[0-9]+(\.[0-9]+)?\s*$"
_CODE = r"[0-9]+(\.0*[1-9][0-9]*)?"  # such as 007 and 7, or 2.1 and 2.10, which may be two codes


@dataclass(frozen=True)
class Table:
    """`find` and `require` turn a user's name for a column into the index that the rest take."""

    source: Path
    header: list[str] | None
    columns: list[Cells]
    lines: Ints  # where each row stands in the file
    dialect: Dialect  # with the delimiter that was found
    top: int | None = None  # the line of the header, or else of the first row
    index: set[int] = field(default_factory=set)  # the columns that were a DataFrame's index

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def headed(self) -> bool:
        return self.header is not None

    @property
    def where(self) -> str:
        return f"{self.source}, row {self.top}" if self.top else str(self.source)

    @cached_property
    def names(self) -> list[str]:
        """A column that has no name goes by its position."""
        header = self.header or [""] * len(self.columns)
        return [name or str(at + 1) for at, name in enumerate(header)]

    @cached_property
    def unnamed(self) -> set[int]:
        header = enumerate(self.header or ())
        return {at for at, name in header if re.fullmatch(r"(Unnamed: \d+)?", name)}

    def find(self, column: str | int) -> int | None:
        """A position counts from 1, or back from -1."""
        if isinstance(column, str):
            return self._positions.get(fold(column))
        if 0 < abs(column) <= self._width:
            return column - 1 if column > 0 else self._width + column
        return None

    def require(self, column: str | int) -> int:
        if (at := self.find(column)) is not None:
            return at
        if isinstance(column, int):
            hint = f"positions run from 1 to {self._width}, or back from -1"
        elif not self.headed:
            hint = "if the file has no header, give the column's position: 1 is first, -1 last"
        elif near := difflib.get_close_matches(fold(column), self._positions, n=1):
            hint = f"did you mean {self.names[self._positions[near[0]]]!r}?"
        else:
            hint = f"the columns are {listing(self.names)}"
        raise InputError(f"{self.where}: no column {column!r}; {hint}")

    def place(self, row: int, at: int) -> str:
        return f"{self.source}, row {self.lines[row]}, column {self.names[at]!r}"

    def text(self, at: int) -> list[str]:
        """The cells as they are written."""
        written, codes = self.columns[at].coded()
        return [written[code] for code in codes.tolist()]

    def words(self, at: int, gaps: Collection[str] = (), *, codes: bool = False) -> Column:
        """The cells as categories. Empty ones, the user's markers and `gaps` are missing.

        A number has one spelling, unless the column has two of it, such as 0117 and 117. With
        `codes`, it also keeps its leading zeros.
        """
        absent = {"", *gaps, *self.dialect.markers(self.names[at])}
        written, indices = self._usable(at).coded()
        written = [cell.strip() for cell in written]
        words = [spell(re.sub(r"^([+-]?\d+),0{1,2}$", r"\1", cell)) for cell in written]
        twins: dict[str, set[str]] = {}
        for word, cell in zip(words, written, strict=True):
            if re.fullmatch(_CODE, cell) and fold(word) not in absent:
                twins.setdefault(word, set()).add(cell)
        apart = self.dialect.cell_rules > 1
        known: dict[str, int] = {}
        spellings: dict[str, str] = {}

        def code(word: str, cell: str) -> float:
            if fold(word) in absent:
                return math.nan
            own = twins.get(word, ())
            if apart and cell in own and (len(own) > 1 or (codes and re.match(PADDED, cell))):
                word = cell
            spellings.setdefault(word, cell)
            return known.setdefault(word, len(known))

        values = np.array([*map(code, words, written)], float)[indices]
        name, cells = self.names[at], self.columns[at]
        if pairs := [sorted(own) for own in twins.values() if len(own) > 1]:
            log.warning(
                "%s, column %r: %r and %r are the same number, %s",
                self.source,
                name,
                *pairs[0][:2],
                f"but count as two codes ({len(pairs):,} such in all); if they are one, spell it"
                " one way"
                if apart
                else "so one value",
            )
        stored = self.dialect.delimiter is None and cells.numbers is None and not cells.converted
        return Column(name, values, list(known), list(spellings.values()), stored)

    def padded(self, at: int) -> Ints:
        """The rows with a number that has leading zeros, and so is likely a code."""
        if (text := self.columns[at].text) is not None:
            rows = np.flatnonzero(arrow.truths(pc.starts_with(text, "0")))
            if self.columns[at].take(rows[:: 1 + len(rows) // _SAMPLE]).matching(PADDED).any():
                return rows[self.columns[at].take(rows).matching(PADDED)]
        return np.empty(0, np.int64)

    def _usable(self, at: int) -> Cells:
        if flaw := self.columns[at].flaw:
            raise InputError(f"{self.source}, column {self.names[at]!r}: {flaw}")
        return self.columns[at]

    def numbers(self, columns: Sequence[int]) -> Floats:
        """The columns side by side, with NaN for a gap. Together they settle the decimal mark."""
        reader = Numbers(self.dialect, self.place)
        values = np.empty((len(self), len(columns)), order="F")
        cells = [*map(self._usable, columns)]
        markers = [self.dialect.markers(self.names[at]) for at in columns]
        if len(self) < _THREADED_ROWS:
            marks = list(map(read_plain, cells, markers, values.T))
        else:
            with ThreadPoolExecutor(cores()) as pool:
                marks = list(pool.map(read_plain, cells, markers, values.T))
        for index, at in enumerate(columns):
            reader.complete(cells[index], at, markers[index], marks[index], values[:, index])
        reader.finish()
        return values

    def blank(self, columns: Iterable[int], among: Ints) -> Ints:
        """Those of the rows `among` in which all of `columns` are empty."""
        for at in columns:
            if not len(among):
                break
            among = among[self.columns[at].take(among).blank()]
        return among

    def without(self, rows: Ints) -> Self:
        if not len(rows):
            return self
        kept = np.delete(np.arange(len(self)), rows)
        columns = [cells.take(kept) for cells in self.columns]
        return replace(self, columns=columns, lines=self.lines[kept])

    def as_offered(self) -> Self:
        """With no columns but those that its dialect offers."""
        if self.dialect.offered is None:
            return self
        found = {*map(self.find, self.dialect.offered)}
        if not (kept := [at for at in range(len(self.columns)) if at in found]):
            raise InputError(f"{self.where}: it has none of {listing(self.dialect.offered)}")
        return replace(
            self,
            header=[self.names[at] for at in kept],
            columns=[self.columns[at] for at in kept],
            index={place for place, at in enumerate(kept) if at in self.index},
        )

    @property
    def _width(self) -> int:
        return len(self.columns) - len(self.index)

    @cached_property
    def _positions(self) -> dict[str, int]:
        positions: dict[str, int] = {}
        for at, name in enumerate(self.header or ()):
            if name and (earlier := positions.setdefault(fold(name), at)) != at:
                raise InputError(
                    f"{self.where}: columns {earlier + 1} and {at + 1} are both called {name!r};"
                    " rename one"
                )
        return positions
