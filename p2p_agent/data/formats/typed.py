"""A table's columns as numbers or as text, told from the cells alone, and split by site."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data import formats
from p2p_agent.data.formats.labelled import warn_of_slips, warn_of_totals
from p2p_agent.data.formats.tables.numbers import BOUND, MISSING, NotANumber, readings
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.data.rows import Column, fold, in_order
from p2p_agent.data.settings import FileSettings
from p2p_agent.errors import InputError

log = logging.getLogger(__name__)

FEW = 12  # distinct values: so few numbers may be the names of categories
_TRIAL_ROWS = 200
_LEVEL = r"(?i)^\s*([<>≤≥]=?\s*[-.,\d]|none\s*$)"


@dataclass(frozen=True)
class Typed:
    """It holds on to no text, which takes more room than the numbers."""

    source: str
    lines: Ints
    columns: Mapping[str, Column]  # by the names that were asked for
    strays: Mapping[str, str]  # for a column of text, the place of a cell that is no number
    sites: Mapping[str, Ints]  # each one's rows; with no column of sites, the one site is ""

    def place(self, row: int) -> str:
        return f"{self.source}, row {self.lines[row]}"

    @cached_property
    def mistyped(self) -> dict[str, str]:
        """Those of the `strays` whose columns are measurements but for a word."""
        numbers = {
            name: sum(map(is_number, self.columns[name].words or ())) for name in self.strays
        }
        return {name: place for name, place in self.strays.items() if numbers[name] > FEW}

    def flat(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Arrays by name, and all else as JSON."""
        arrays: dict[str, Any] = {"lines": self.lines}
        arrays |= {f"column {name}": own.values for name, own in self.columns.items()}
        arrays |= {f"site {name}": rows for name, rows in self.sites.items()}
        columns = {name: vars(own) | {"values": None} for name, own in self.columns.items()}
        notes = {"source": self.source, "strays": self.strays, "sites": [*self.sites]}
        return {n: np.ascontiguousarray(a) for n, a in arrays.items()}, notes | {"columns": columns}

    @classmethod
    def of(cls, arrays: Mapping[str, Any], notes: Mapping[str, Any]) -> Self:
        columns = {
            name: Column(**own | {"values": arrays[f"column {name}"]})
            for name, own in notes["columns"].items()
        }
        sites = {name: arrays[f"site {name}"] for name in notes["sites"]}
        return cls(notes["source"], arrays["lines"], columns, notes["strays"], sites)


def without_blank_rows(table: Table) -> Table:
    own = range(len(table.columns) - len(table.index))
    return table.without(table.blank(own, np.arange(len(table))))


def table_of(data: object, names: Sequence[str] | None, settings: FileSettings) -> Table:
    site = settings.partition_column if settings.partition == "column" else None
    expected = [*(names or ()), *([site] if isinstance(site, str) else [])]
    return without_blank_rows(formats.read_table(data, expected, formats.Dialect.of(settings)))


def read(
    data: object, names: Sequence[str] | None, text: Sequence[str], settings: FileSettings
) -> Typed:
    """With no `names`, all the columns that have one."""
    site = settings.partition_column if settings.partition == "column" else None
    table = table_of(data, names, settings)
    if not len(table):
        raise InputError(f"{table.source}: there are no rows of data")
    if names is None:
        others = {*table.unnamed, *table.index, None if site is None else table.require(site)}
        usable = (at for at, cells in enumerate(table.columns) if not cells.flaw)
        names = [table.names[at] for at in usable if at not in others]
    found = typed(table, names, text)
    return found if site is None else replace(found, sites=_sites(table, table.require(site)))


def typed(table: Table, names: Iterable[str], text: Iterable[str] = ()) -> Typed:
    """A column is text if a cell is no number, or if it is among `text`."""
    places = {name: table.require(name) for name in names}
    worded = {places[name] for name in text}
    strays = {at: stray for at in places.values() if (stray := _first_word(table, at))}
    while True:
        numeric = sorted({*places.values()} - strays.keys() - worded)
        try:
            values = table.numbers(numeric)
            break
        except NotANumber as error:
            strays[error.column] = str(error)
    warn_of_totals(table, values)
    columns = {}
    for name, at in places.items():
        if at in numeric and not np.isnan(own := values[:, numeric.index(at)]).all():
            columns[name] = Column(name, own)
        else:  # among numbers "none" is a gap, but it may also be a category
            columns[name] = replace(table.words(at, MISSING, codes=True), name=name)
    by_name = {name: strays[at] for name, at in places.items() if at in strays}
    return Typed(str(table.source), table.lines, columns, by_name, {"": np.arange(len(table))})


def is_number(word: str) -> bool:
    return word.lstrip("+-").replace(".", "", 1).replace(",", "", 1).isdecimal()


def could_be_codes(values: Floats) -> bool:
    """Another site may have text in this column, such as 3+ beside 0, 1 and 2."""
    few = all(len(np.unique(some)) <= FEW for some in (values[:100], values))
    return few and bool((values == values.round()).all())


def _first_word(table: Table, at: int) -> str:
    """A quick look, as reading a long column of text as numbers is slow to fail.

    Among a few distinct cells, `<50` and `none` are levels, and no limit of detection or gap.
    """
    cells = table.columns[at]
    if cells.text is None:
        return ""
    written, codes = cells.take(np.arange(min(len(table), _TRIAL_ROWS))).coded()
    markers = table.dialect.markers(table.names[at])
    if len(written) <= FEW and len(cells.coded()[0]) <= FEW:
        for row in np.flatnonzero(cells.matching(_LEVEL))[:1]:
            if fold(cell := cells.take(np.array([row])).coded()[0][0]) not in markers:
                return f"{table.place(row, at)}: {cell[:40]!r} is not a number"
    for code, cell in enumerate(written):
        if fold(cell) not in markers and not readings(BOUND.sub("", cell)):
            return (
                f"{table.place(int(np.argmax(codes == code)), at)}: {cell[:40]!r} is not a number"
            )
    return ""


def _sites(table: Table, at: int) -> dict[str, Ints]:
    column = table.words(at, MISSING - {"na"}, codes=True)
    words = column.words or []
    spelt = {fold(word): word for word in reversed(words)}
    if words and all(word == "NA" or readings(word) for word in words):
        spelt.pop("na", None)  # among names it may be North America
    number = {key: at for at, key in enumerate(in_order(spelt))}
    numbers = np.array([*(number.get(fold(word), -1) for word in words), -1])
    sites = numbers[np.nan_to_num(column.values, nan=-1).astype(int)]
    if not number:
        raise InputError(f"{table.source}, column {column.name!r}: it names no site")
    warn_of_slips(table, column)
    if len(lost := np.flatnonzero(sites < 0)):
        text = "%s: the site is missing, so the row is left out (%s in all)"
        log.warning(text, table.place(lost[0], at), f"{len(lost):,}")
    members = np.split(np.argsort(sites, kind="stable"), np.cumsum(np.bincount(sites + 1))[:-1])
    return dict(zip((spelt[key] for key in number), members[1:], strict=True))
