"""One site's rows, as marks for the variables that all have agreed on."""

from dataclasses import dataclass, field

import numpy as np

from p2p_agent.arrays import Bools, Floats
from p2p_agent.data.rows import Column, fold
from p2p_agent.data.screening.identifiers import identifying
from p2p_agent.errors import InputError
from p2p_agent.problems.private import words
from p2p_agent.problems.private.cells import one_hot
from p2p_agent.problems.tables import Part
from p2p_agent.quoting import suggest

OTHER = "(other)"


@dataclass
class Variable:
    name: str
    text: bool
    splits: bool  # its levels are the groups
    levels: list[str] = field(default_factory=list)  # of numbers, only for the checks
    groups: bool = True  # its lines for each group are released


class Site:
    """With `by`, a row with a gap there is left out: all rows less the groups would show it."""

    def __init__(self, part: Part, by: str | None) -> None:
        self.source, self.rows = part.table.source, part.rows
        columns = {fold(name): column for name, column in part.table.columns.items()}
        self.header = [*part.table.columns]
        self.strays = {fold(name): place for name, place in part.table.mistyped.items()}
        others = ((name, column) for name, column in columns.items() if name not in self.strays)
        self.naming = {n: why for n, c in others if (why := identifying(c, part.rows))}
        echoes = [c.name for name, c in columns.items() if name in map(fold, c.words or ())]
        if echoes and 2 * len(echoes) >= len(columns) and all(c.words for c in columns.values()):
            raise InputError(
                f"{self.source}: the column {echoes[0]!r} has its own name for a value, so the"
                " first row may be a patient's and no header; add one, or rename the column"
            )
        if by is not None:
            if fold(by) not in columns:
                raise InputError(f"{self.source}: no column {by!r}; {suggest(by, self.header)}")
            words.refuse_names(self.source, columns[fold(by)], self.rows, "choose another")
            self.rows = self.rows[~np.isnan(columns[fold(by)].values[self.rows])]
        self._columns = columns

    def column(self, name: str) -> Column:
        """In its rows. One that it lacks is all gaps."""
        if (whole := self._columns.get(fold(name))) is None:
            return Column(name, np.full(len(self.rows), np.nan))
        values = whole.values[self.rows]
        return Column(name, values, None if np.isnan(values).all() else whole.words)

    def counts(self, name: str) -> dict[str, int]:
        values, codes = (own := self.column(name)).coded(np.flatnonzero(~np.isnan(own.values)))
        return dict(zip(values, np.bincount(codes).tolist(), strict=True))

    def groups(self, by: Variable | None) -> Bools:
        """Which rows are in each. The first has them all."""
        own = [self.marks(by)[:, : len(by.levels)]] if by else []
        return np.column_stack([np.ones(len(self.rows)), *own]) > 0

    def marks(self, variable: Variable) -> Floats:
        """A column for each level; for numbers, then "is there" and "is not 0"."""
        column, levels = self.column(variable.name), variable.levels
        there, codes = ~np.isnan(column.values), np.full(len(self.rows), -1)
        if column.words and not variable.text:  # it came after the columns were agreed on
            raise InputError(f"{self.source}: {column.name!r} is text here, and numbers elsewhere")
        if levels:
            values, at = column.coded(np.flatnonzero(there))
            other = levels.index(OTHER) if OTHER in levels else -1
            places = [levels.index(word) if word in levels else other for word in values]
            if -1 in places and (variable.text or variable.splits):
                raise InputError(
                    f"{self.source}: {column.name!r} has the level {values[places.index(-1)]!r},"
                    " which the other sites had not when they agreed; start a new run"
                )
            codes[there] = np.array(places, np.int64)[at]
        numbers = [] if variable.text else [there, np.abs(column.values) > 0]
        return np.column_stack([one_hot(codes, len(levels)), *numbers]).astype(float)
