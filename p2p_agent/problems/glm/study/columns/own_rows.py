"""What a site makes of its own rows in each stage of the agreement."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.formats.typed import FEW, could_be_codes, is_number
from p2p_agent.data.rows import fold_value, spell
from p2p_agent.data.screening import moments, outliers
from p2p_agent.data.sites import exposure
from p2p_agent.errors import InputError
from p2p_agent.problems.glm.newton import MAX_DIMENSION
from p2p_agent.problems.glm.site import lower
from p2p_agent.problems.glm.study.columns import design
from p2p_agent.problems.glm.study.columns.coding import Agreement, Outline, Spread, Summary
from p2p_agent.problems.glm.study.columns.design import Cases
from p2p_agent.problems.glm.study.columns.formula import Formula
from p2p_agent.problems.tables import Part
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.problems.glm.study.kind import StudyKind

log = logging.getLogger(__name__)

OUTCOME = "~"  # its name among the factors, which no factor has
_STRAYS_NAMED = 3  # in one column of a site


def outline(formula: Formula, settings: "StudyKind", part: Part) -> Outline:
    (cases, _), levels, text = Cases.complete(part.table, part.rows), {}, []
    for name, factor in {OUTCOME: formula.response, **formula.factors}.items():
        named = settings.is_categorical(factor) or (name == OUTCOME and settings.family.binary)
        if not (named or factor.column) or (name == OUTCOME and not named):
            continue
        column = cases.evaluated(formula.outcome if name == OUTCOME else name, factor)
        text += [name] * bool(column.words)
        if named or column.words or could_be_codes(column.values):
            words, codes = column.coded(np.arange(len(column.values)))
            if column.words and not named and sum(map(is_number, words)) > FEW:
                raise InputError(cases.not_numbers(column.name))
            if len(words) > (FEW if name == OUTCOME else MAX_DIMENSION):
                raise InputError(f"{part.table.source}: {too_many(formula, name, words)}")
            levels[name] = dict(zip(words, np.bincount(codes).tolist(), strict=True))
    with np.errstate(all="ignore"):
        pooled = {
            key: cases.finite(key, values(cases)) for key, values in formula.needs.pooled.items()
        }
    gaps = {n: int(np.isnan(c.values[part.rows]).sum()) for n, c in part.table.columns.items()}
    told = Outline(
        read=len(part.rows),
        rows=len(cases.rows),
        gaps={name: count for name, count in gaps.items() if count},
        levels=levels,
        text=text,
        summaries={key: _summary(values) for key, values in pooled.items() if len(values)},
        moments={
            name: _screened(cases, name, part) for name in _measured(formula, settings, cases)
        },
    )
    columns = {name: factor.column for name, factor in formula.factors.items()}
    columns[OUTCOME] = formula.outcome
    exposure.note(
        part.table.source,
        told.rows,
        {columns[name] or name: counts for name, counts in levels.items()},
        told.moments,
        extremes=[*told.summaries],
    )
    return told


def too_many(formula: Formula, name: str, words: Sequence[str]) -> str:
    if name == OUTCOME:
        return (
            f"{formula.outcome} should have two values, and has {listing(words, 5)}; say which is"
            f" the event, as in I({formula.outcome} in [{words[-1]!r:.40}]), with each word for it"
            " if the sites code it differently; or choose another family"
        )
    return f"{name} has {len(words):,} levels, over the limit of {MAX_DIMENSION} terms"


def _summary(values: Floats) -> Summary:
    mean, least, most = (float(of(values)) for of in (np.mean, np.min, np.max))
    squares = float(np.sum((values - mean) ** 2))
    return Summary(rows=len(values), mean=mean, squares=squares, least=least, most=most)


def _measured(formula: Formula, settings: "StudyKind", cases: Cases) -> list[str]:
    """The columns whose unit matters. That of a stratum's time does not."""
    plain = [f.column for f in formula.factors.values() if not settings.is_categorical(f)]
    outcome = [formula.response.column] * settings.family.free_variance
    wanted = {*plain, *outcome, *formula.needs.quantities}
    return [
        name for name, column in cases.table.columns.items() if name in wanted and not column.words
    ]


def _screened(cases: Cases, name: str, part: Part) -> list[float]:
    values = cases.finite(name, cases.numbers(name))
    for _, strays in outliers.stray_cells(values[:, None]):
        for at in strays[:_STRAYS_NAMED]:
            log.warning(
                "%s, column %r: %s is far beyond the column's other values%s, and is used as it is",
                cases.table.place(cases.rows[at]),
                name,
                spell(values[at]),
                f" at site {part.value!r}" * bool(part.value),
            )
    return [*moments.of_column(values).tolist()]


class Columns:
    """One site's complete rows, as numbers. A stratum's run from the latest time down."""

    def __init__(
        self, formula: Formula, settings: "StudyKind", agreed: Agreement, part: Part
    ) -> None:
        cases, self.dropped = Cases.complete(part.table, part.rows)
        self.times = np.empty(0)
        if formula.time:
            with np.errstate(all="ignore"):
                times = _at_least(
                    0, cases, "the time", cases.finite("the time", formula.time(cases))
                )
            order = np.argsort(-times, kind="stable")
            cases, self.times = replace(cases, rows=cases.rows[order]), times[order]
        self.cases, self._formula, self._agreed = cases, formula, agreed
        self.offsets, self._family = design.offsets(formula, cases), settings.family
        outcome = cases.evaluated(formula.outcome, formula.response)
        if classes := agreed.coding.classes:
            self.labels = design.codes_of(outcome, classes, fold_value).astype(float)
            for at in np.flatnonzero(self.labels < 0)[:1]:
                place = cases.table.place(cases.rows[at])
                raise InputError(f"{place}: {formula.outcome} is neither of {listing(classes)}")
        elif outcome.words and len(cases.rows):
            raise InputError(cases.not_numbers(outcome.name))
        else:
            self.labels = _at_least(self._family.bounds[0], cases, formula.outcome, outcome.values)

    def fill(self, features: Floats) -> Spread:
        """Write the formula's columns to `features`, as yet unscaled."""
        for part, cases in self.cases.blocks():
            features[part] = design.matrix(self._formula, self._agreed.coding, cases)
        rows, scatter = len(features), np.zeros([features.shape[1]] * 2)
        means = features.sum(axis=0) / max(1, rows)
        for part, _ in self.cases.blocks():
            scatter += (centered := features[part] - means).T @ centered
        level = self._family.level(self.offsets, self.labels) if rows else 0.0
        squares = float(np.var(self.labels - self.offsets) * rows) if rows else 0.0
        entries = lower(scatter).tolist()
        return Spread(
            rows=rows, means=means.tolist(), scatter=entries, level=level, squares=squares
        )


def _at_least(least: float, cases: Cases, name: str, values: Floats) -> Floats:
    for at in np.flatnonzero(values < least)[:1]:
        place = cases.table.place(cases.rows[at])
        raise InputError(f"{place}: {name} is {spell(values[at])}, and cannot be below {least:g}")
    return values
