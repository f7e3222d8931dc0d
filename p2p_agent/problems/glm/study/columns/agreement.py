"""What every site makes of all that the sites have said, in each of two stages."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.data.formats.typed import is_number
from p2p_agent.data.rows import fold, fold_value, in_order, spell
from p2p_agent.data.screening import units
from p2p_agent.data.sites import differences
from p2p_agent.errors import InputError
from p2p_agent.files.schema import digest
from p2p_agent.problems.glm.newton import MAX_DIMENSION
from p2p_agent.problems.glm.site import symmetric
from p2p_agent.problems.glm.study.columns import design
from p2p_agent.problems.glm.study.columns.coding import (
    Agreement,
    Coding,
    Doubt,
    Outline,
    Spread,
    Summary,
    as_pandas_sorts,
)
from p2p_agent.problems.glm.study.columns.expressions import word_of
from p2p_agent.problems.glm.study.columns.formula import Factor, Formula
from p2p_agent.problems.glm.study.columns.own_rows import OUTCOME, too_many
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.problems.glm.study.kind import StudyKind


_RIDGE = 1e-10
_NO_TRUE_RATIO = 300
_EVENTS = {"1", "yes", "y", "t", "case", "dead", "died", "death", "deceased", "event", "positive"}


def first_stage(
    formula: Formula, settings: "StudyKind", told: Mapping[int, Outline], called: Mapping[int, str]
) -> Agreement:
    sites = {agent: one for agent, one in sorted(told.items()) if one.rows}
    gaps = {called[agent]: (one.read, one.gaps) for agent, one in sorted(told.items())}
    warnings = [*differences.empty(gaps)]
    if not sites:
        cause = f"; {warnings[0]}" if warnings else ""
        raise InputError(f"no row has all of {listing(formula.needs.columns)}{cause}")
    summaries = {
        key: _pooled([one.summaries.get(key) for one in sites.values()])
        for key in formula.needs.pooled
    }
    levels = {}
    for name, factor in formula.factors.items():
        worded = [called[agent] for agent, one in sites.items() if name in one.text]
        if worded or settings.is_categorical(factor):
            if others := [called[a] for a, one in sites.items() if name not in one.levels]:
                raise InputError(
                    f"{name} is text at {differences.among(worded)}, and numbers at"
                    f" {differences.among(others)}; correct the text, or list it in missing_values"
                )
            found = {word for one in sites.values() for word in one.levels[name]}
            levels[name] = _ordered(name, found, factor, settings)
        elif factor.pooled:
            _check_knots(name, factor, summaries[factor.pooled])
    classes = []
    if settings.family.binary:
        outcomes = {called[agent]: one.levels.get(OUTCOME, {}) for agent, one in sites.items()}
        classes = _classes(formula, settings, outcomes, warnings)
    coding = Coding(
        levels=levels,
        text=sorted(
            {
                f.column
                for n, f in formula.factors.items()
                if f.column and any(n in o.text for o in sites.values())
            }
        ),
        summaries=summaries,
        classes=classes,
    )
    words = {called[a]: {n: one.levels[n] for n in levels} for a, one in sites.items()}
    warnings += [*differences.unshared(words), *differences.near_twins(words)]
    off_scale = _off_scale(sites)
    warnings += [f"{called[agent]}: {found.evidence}" for agent, found in off_scale.items()]
    for term in formula.terms:  # before the columns are written out
        if math.prod(len(levels.get(f.expr, ".")) for f in term.factors) > 2**6 * MAX_DIMENSION:
            raise InputError(f"{term} has far more columns than the limit of {MAX_DIMENSION}")
    if len(columns := design.names(formula, coding)) > MAX_DIMENSION:
        raise InputError(
            f"the formula has {len(columns):,} columns, over the limit of {MAX_DIMENSION}"
        )
    return Agreement(
        digest=digest([[agent, one.model_dump()] for agent, one in sites.items()]),
        coding=coding,
        columns=columns,
        off_scale=[*off_scale],
        doubts=doubts(off_scale),
        warnings=warnings,
    )


def doubts(off_scale: Mapping[int, units.Finding]) -> dict[str, Doubt]:
    return {
        str(agent): Doubt(
            of="unit" if found.ratio > _NO_TRUE_RATIO else "scale",
            evidence=f"I{found.evidence[1:]}",
        )
        for agent, found in off_scale.items()
        if found.ratio > 1
    }


def _pooled(told: Sequence[Summary | None]) -> Summary:
    parts = [part for part in told if part]
    rows = sum(part.rows for part in parts)
    mean = sum(part.rows * part.mean for part in parts) / rows
    squares = sum(part.squares + part.rows * (part.mean - mean) ** 2 for part in parts)
    least, most = min(part.least for part in parts), max(part.most for part in parts)
    return Summary(rows=rows, mean=mean, squares=squares, least=least, most=most)


def _check_knots(name: str, factor: Factor, pooled: Summary) -> None:
    low = factor.options.get("lower_bound", pooled.least)
    high = factor.options.get("upper_bound", pooled.most)
    if low >= high or not all(low < knot < high for knot in factor.options["knots"]):
        raise InputError(
            f"{name}: its knots should lie between {low:g} and {high:g}, as the rows do"
        )


def _ordered(name: str, found: set[str], factor: Factor, settings: "StudyKind") -> list[str]:
    """As pandas sorts them, unless their order is stated."""
    levels, stated = as_pandas_sorts(found), _stated(factor, found, settings)
    if stated is not None:
        if unlisted := [word for word in levels if word not in stated]:
            raise InputError(
                f"{name}: rows have the levels {listing(unlisted)}, which are not listed"
            )
        levels = [*dict.fromkeys(stated)]
    wanted = [*levels, *[factor.options.get("reference")] * ("reference" in factor.options)]
    if empty := [word for word in wanted if word not in found]:
        raise InputError(
            f"{name}: no complete row has the level {empty[0]!r}; the rows have"
            f" {listing([word for word in levels if word in found])}"
        )
    if len(levels) < 2:
        raise InputError(f"{name}: every complete row has the level {levels[0]!r}; remove the term")
    return levels


def _stated(factor: Factor, found: Collection[str], settings: "StudyKind") -> list[str] | None:
    """The order that the user has given its levels, in the rows' spelling."""
    by_column = {fold(column): own for column, own in (settings.levels or {}).items()}
    if (stated := factor.options.get("levels", by_column.get(fold(factor.column or "")))) is None:
        return None
    spelt = {spell(fold_value(word)): word for word in found}
    words = map(word_of, stated)
    return [w if w in found else spelt.get(spell(fold_value(w)), w) for w in words]


def _classes(
    formula: Formula,
    settings: "StudyKind",
    sites: Mapping[str, Mapping[str, int]],
    warnings: list[str],
) -> list[str]:
    """No event, and the event: as stated, as the words say, or else in order."""
    counts = sum(map(Counter, sites.values()), Counter[str]())
    spelt = {fold_value(word): word for word, _ in reversed(counts.most_common())}
    held = {(*in_order(own),): site for site, own in [*sites.items()][::-1] if len(own) > 1}
    if len(spelt) > 2 and len(held) > 1 and all(len(own) == 2 for own in held):
        codings = " and ".join(f"{listing(own)} at {site}" for own, site in [*held.items()][:3])
        raise InputError(f"the sites code {formula.outcome} in different ways: {codings}")
    if len(spelt) > 2:
        raise InputError(too_many(formula, OUTCOME, in_order(spelt.values())))
    if len(spelt) < 2 and formula.time and "1" in spelt:
        return ["0", spelt["1"]]
    if len(spelt) < 2:
        raise InputError(f"{formula.outcome} is {listing([*spelt.values()])} in every complete row")
    classes = [spelt[key] for key in in_order(spelt)]
    stated = [
        word for word in _stated(formula.response, classes, settings) or () if word in classes
    ]
    if all(map(is_number, spelt)) and len(stated) < 2:
        return classes
    events = [
        word
        for word in classes
        if _EVENTS & {*fold_value(word).split()[-1:]} and "no" not in fold(word)
    ]
    if len(events) == 1:  # pandas puts categories in the order of the alphabet unless it is told
        stated = stated if stated != classes else []
        classes.sort(key=events.__contains__)
    elif len(stated) < 2:
        warnings.append(
            f"{classes[1]!r} is taken for the event, as it comes later in the alphabet; if that is"
            f" wrong, write I({formula.outcome} == {classes[0]!r})"
        )
    return stated if len(stated) == 2 else classes


def _off_scale(sites: Mapping[int, Outline]) -> dict[int, units.Finding]:
    names = [*dict.fromkeys(name for one in sites.values() for name in one.moments)]
    if not names or len(sites) < 2:
        return {}
    table = np.array([[one.moments.get(name, [0] * 6) for name in names] for one in sites.values()])
    found = units.compare(table.mT, np.array([one.rows for one in sites.values()]), names)
    return {[*sites][at]: finding for at, finding in found.items()}


def second_stage(
    formula: Formula, settings: "StudyKind", agreed: Agreement, told: Mapping[int, Spread]
) -> Agreement:
    """A site on another scale has no say, or it would flatten the other sites' columns."""
    size = len(agreed.columns)
    sites = {a: one for a, one in sorted(told.items()) if one.rows and len(one.means) == size}
    usual = [one for a, one in sites.items() if a not in agreed.off_scale] or [*sites.values()]
    if not usual:
        raise InputError("no site that has complete rows has come")
    rows, means = np.array([one.rows for one in usual]), np.array([one.means for one in usual])
    center = rows @ means / rows.sum() * bool(formula.intercept or formula.time)
    center[: formula.intercept] = 0
    scatter = sum(symmetric(one.scatter, size) for one in usual) + (means - center).T * rows @ (
        means - center
    )
    deviations = np.sqrt(np.diag(scatter) / rows.sum())
    deviations = np.where(deviations > 1e-10 * np.abs(center), deviations, np.abs(center) + 1)
    correlations = scatter / rows.sum() / np.outer(deviations, deviations)
    np.fill_diagonal(correlations, 1 + _RIDGE)
    whitening = np.triu(np.linalg.inv(np.linalg.cholesky(correlations)).T) / deviations[:, None]
    if formula.intercept:
        whitening[0] = np.eye(1, size)
    noise = math.sqrt(sum(one.squares for one in usual) / rows.sum())
    return agreed.changed(
        digest=digest([agreed.digest, [[a, one.model_dump()] for a, one in sites.items()]]),
        center=center.tolist(),
        deviations=deviations.tolist(),
        whitening=whitening.tolist(),
        level=float(np.median([one.level for one in usual])),
        noise=(noise if settings.family.free_variance else 1.0) or 1.0,
    )
