"""From a table's cells to a formula's columns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.formats.typed import Typed
from p2p_agent.data.rows import Column, spell
from p2p_agent.errors import InputError
from p2p_agent.problems.glm.study.columns.coding import Coding, Summary
from p2p_agent.problems.glm.study.columns.formula import Factor, Formula

_BLOCK_ROWS = 2**15
_LARGEST = 1e100


@dataclass(frozen=True)
class Cases:
    """Rows of a table that lack none of the formula's columns."""

    table: Typed
    rows: Ints
    summaries: Mapping[str, Summary] = field(default_factory=dict)

    @classmethod
    def complete(cls, table: Typed, rows: Ints) -> tuple["Cases", dict[str, int]]:
        """Also how many rows are dropped, by the first column that each lacks."""
        dropped = {}
        for name, column in table.columns.items():
            if (gaps := np.isnan(column.values[rows])).any():
                rows, dropped[name] = rows[~gaps], int(gaps.sum())
        return cls(table, rows), dropped

    def column(self, name: str) -> Column:
        column = self.table.columns[name]
        return replace(column, values=column.values[self.rows])

    def numbers(self, name: str) -> Floats:
        if (column := self.column(name)).words and len(self.rows):
            raise InputError(self.not_numbers(name))
        return column.values

    def not_numbers(self, name: str) -> str:
        stray = self.table.strays.get(name, f"{self.table.source}, column {name!r}: it is text")
        return f"{stray}; write it as one, or if it marks a gap, list it in missing_values"

    def pooled(self, key: str) -> tuple[float, float]:
        summary = self.summaries[key]
        return summary.mean, (summary.squares / max(1, summary.rows - 1)) ** 0.5

    def finite(self, name: str, values: Floats) -> Floats:
        """A row is never dropped for what the formula makes of it."""
        for at in np.flatnonzero(~(np.abs(values) <= _LARGEST))[:1]:
            place = self.table.place(self.rows[at])
            raise InputError(
                f"{place}: {name} comes to {values[at]:g}; change the cell, or the term"
            )
        return values

    def evaluated(self, name: str, factor: Factor) -> Column:
        with np.errstate(all="ignore"):
            column = factor.values(self)
        self.finite(name, column.values)
        return column

    def blocks(self) -> Iterator[tuple[slice, "Cases"]]:
        for first in range(0, len(self.rows), _BLOCK_ROWS):
            part = slice(first, first + _BLOCK_ROWS)
            yield part, replace(self, rows=self.rows[part])


def codes_of(column: Column, levels: list[str], loosely: Any = str) -> Ints:
    """Where each row's value stands among the levels, or -1. 0117 may also be 117."""
    words, codes = column.coded(np.arange(len(column.values)))
    at = {spell(loosely(level)): code for code, level in enumerate(levels)}
    at |= {loosely(level): code for code, level in enumerate(levels)}
    slots = [at.get(loosely(word), at.get(spell(loosely(word)), -1)) for word in words]
    return np.array(slots, np.int64)[codes]


def offsets(formula: Formula, cases: Cases) -> Floats:
    with np.errstate(all="ignore"):
        parts = (cases.finite(name, values(cases)) for name, values in formula.offsets.items())
        return sum(parts, np.zeros(len(cases.rows)))


def names(formula: Formula, coding: Coding) -> list[str]:
    """Of the columns, as formulaic spells them."""
    values: dict[str, Any] = {}
    for name, factor in formula.factors.items():
        inside = _bounds(factor, coding).get("lower_bound", 0)
        values[name] = np.zeros(1, int) if name in coding.levels else np.full(1, float(inside))
    found = _matrix(formula, coding, values, 1).model_spec.column_names
    return [*found][bool(formula.time) :]


def matrix(formula: Formula, coding: Coding, cases: Cases, strict: bool = True) -> Floats:
    """Unless `strict`, a row with a new level or beyond a spline's bounds is all NaN."""
    cases = replace(cases, summaries=coding.summaries)
    values: dict[str, Any] = {}
    unknown = np.zeros(len(cases.rows), bool)
    for name, factor in formula.factors.items():
        column, bounds = cases.evaluated(name, factor), _bounds(factor, coding)
        if name in coding.levels:
            codes = codes_of(column, coding.levels[name])
            odd, values[name] = codes < 0, np.maximum(codes, 0)
            cause = "is not among the levels that the sites agreed on"
        elif column.words:
            raise InputError(cases.not_numbers(column.name))
        else:
            low, high = bounds.values() if factor.coded_by == "bs" else (-np.inf, np.inf)
            values[name] = np.clip(column.values, low, high)
            odd, cause = (
                values[name] != column.values,
                f"lies beyond the bounds {low:g} and {high:g}",
            )
        for at in np.flatnonzero(odd)[: int(strict)]:
            word = column.coded(np.array([at]))[0][0]
            raise InputError(f"{cases.table.place(cases.rows[at])}: in {name}, {word!r} {cause}")
        unknown |= odd
    found = np.array(_matrix(formula, coding, values, len(unknown)), float)[:, bool(formula.time) :]
    cases.finite("a term", np.abs(found).max(axis=1, initial=0))
    found[unknown] = np.nan
    return found


def _bounds(factor: Factor, coding: Coding) -> dict[str, float]:
    """A spline's: as stated, or else those of all sites' rows."""
    if factor.coded_by not in ("bs", "cr"):
        return {}
    pooled = coding.summaries.get(factor.pooled)
    return {
        "lower_bound": factor.options.get("lower_bound", pooled and pooled.least),
        "upper_bound": factor.options.get("upper_bound", pooled and pooled.most),
    }


def _matrix(formula: Formula, coding: Coding, values: Mapping[str, Any], rows: int) -> Any:
    context = {}
    for name, factor in formula.factors.items():
        own, options = values[name], factor.options
        if name in coding.levels:
            reference = [options["reference"]] if "reference" in options else []
            contrast = TRANSFORMS[options.get("contrast", "Treatment")](*reference)
            cells = pd.Series(pd.Categorical.from_codes(own, coding.levels[name]))
            own = TRANSFORMS["C"](cells, contrast)
        elif factor.coded_by:
            own = TRANSFORMS[factor.coded_by](own, **{**options, **_bounds(factor, coding)})
        if factor.coded_by == "cr" and (formula.intercept or formula.time):
            own = dict([*own.items()][1:])  # its columns add up to 1
        context[name] = own
    frame = pd.DataFrame(index=range(rows))
    with np.errstate(all="ignore"):
        return formula.terms.get_model_matrix(frame, context, output="numpy", na_action="ignore")
