"""From a fit to its standard errors, its measures of fit, and each site's influence."""

import math
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.problems.glm import newton
from p2p_agent.problems.glm.cox import Stratum
from p2p_agent.problems.glm.site import Site, lower, symmetric
from p2p_agent.problems.glm.study.fitting import Fit, NoTable
from p2p_agent.problems.glm.study.model import Measures, Table
from p2p_agent.problems.sums import Asking, Sums
from p2p_agent.quoting import in_words

if TYPE_CHECKING:
    from p2p_agent.problems.glm.study.oracle import Study

_BINS, _REACH = 4096, 12.0  # of the histogram of the scores, on each side of the usual one
_GROUPS = 10  # of the calibration
_OVERDISPERSED = 1.25
_SCALARS = 6


def infer(
    study: "Study", sums: Sums, found: Fit, agents: Collection[int], rows: int
) -> Asking[tuple[Table, Measures]]:
    """One sum gives the middle of the sandwich and all the measures.

    Under masks there is no histogram of the scores, as its bins would hold single rows.
    """
    bins = 0 if sums.masked else _BINS
    layout, family, robust = found.layout, study.family, study.settings.robust
    entries, parts = layout.size * (layout.size + 1) // 2 * robust, {}
    for agent, site in found.oracles.sites.items():
        if agent in agents:
            at, scatter = layout.of(agent), np.zeros([layout.size] * 2)
            if agent in layout.agents:
                scores = site.scores(found.x[at])
                scatter[np.ix_(at, at)] = site.scatter(scores) if robust else 0
            else:  # its intercept is infinite
                scores = np.where(site.labels > 0, 30.0, -60.0)[None]
            parts[agent] = np.r_[_tallies(study, site, scores, bins), lower(scatter)[:entries]]
    about = "how well the model fits its rows" + ", and their scatter for robust errors" * robust
    total = yield from sums.total(_SCALARS + 3 * bins + entries, parts, about=about)
    tallies, histogram, middle = np.split(total, [_SCALARS, _SCALARS + 3 * bins])
    saturated, pearson, excess, squares, concordant, pairs = tallies.tolist()
    counts, observed, predicted = histogram.reshape(3, bins)

    parameters = layout.size + layout.unlisted + len(agents) - len(layout.agents)
    freedom, loss = max(1, rows - parameters), found.total.loss
    inverse = np.linalg.inv(found.total.hessian)
    if robust:
        covariance = inverse @ symmetric(middle, layout.size) @ inverse
    else:
        covariance = inverse * (2 * loss / freedom if family.free_variance else 1)
    covariance = layout.unscaling @ covariance @ layout.unscaling.T
    if not (sound := np.isfinite(covariance).all(axis=0) & (np.diag(covariance) > 0)).all():
        terms = in_words([layout.terms[at] for at in np.flatnonzero(~sound)])
        raise NoTable(f"{terms}: too few rows for a standard error")
    table = Table(
        terms=layout.terms,
        estimates=(layout.unscaling @ found.x).tolist(),
        covariance=lower(covariance).tolist(),
        freedom=freedom if family.free_variance and not robust else None,
    )

    measures = {"log_likelihood": saturated - loss}
    if family.free_variance:
        spread = squares - excess**2 / rows
        measures["log_likelihood"] = -rows / 2 * (math.log(4 * math.pi * loss / rows) + 1)
        measures["r_squared"] = 1 - 2 * loss / max(spread, 2 * loss / 1e6)
    elif family.counts:
        measures["dispersion"] = pearson / freedom
    elif pairs:
        measures["concordance"] = concordant / pairs
    elif counts.any():
        others = counts - observed
        measures["auc"] = (
            observed @ (np.cumsum(others) - others / 2) / observed.sum() / others.sum()
        )
    numbers = {name: float(value) for name, value in measures.items()}
    return table, Measures(**numbers, calibration=_calibration(counts, observed, predicted))


def _tallies(study: "Study", site: Site, scores: Floats, bins: int) -> Floats:
    if isinstance(site, Stratum):
        return np.concatenate([[0, 0, 0, 0], site.pairs(scores), np.zeros(3 * bins)])
    family, agreed, labels, means = (
        site.family,
        study.agreed,
        site.labels,
        site.family.mean(scores[0]),
    )
    pearson = np.sum((labels - means) ** 2 / family.curvature(scores[0])) if family.counts else 0
    usual = agreed.level * family.free_variance
    rest = labels - site.offsets - usual
    scalars = [family.saturated(labels), pearson, rest.sum(), rest @ rest]
    if not bins:
        return np.array([*scalars, *(_pairs(scores[0], labels) if family.binary else (0, 0))])
    place = np.clip((scores[0] - usual) / agreed.noise / _REACH / 2 + 0.5, 0, 1)
    at = np.minimum(np.nan_to_num(place) * bins, bins - 1).astype(int)
    histograms = (np.bincount(at, weights, bins) for weights in (None, labels, means))
    return np.concatenate([scalars, [0, 0], *histograms])


def _pairs(scores: Floats, labels: Floats) -> tuple[float, float]:
    """Of an event and a row with none: those in the right order, and all. A tie counts half."""
    events, others = (np.sort(scores[labels == label].round(10)) for label in (1, 0))
    below = (np.searchsorted(others, events, side).sum() for side in ("left", "right"))
    return float(sum(below)) / 2, len(events) * len(others)


def _calibration(counts: Floats, observed: Floats, predicted: Floats) -> list[list[float]]:
    """Rows, mean prediction and mean outcome in tenths of the rows, by their prediction."""
    middles = (np.cumsum(counts) - counts / 2) / max(1, counts.sum())
    groups = np.minimum(middles * _GROUPS, _GROUPS - 1).astype(int)
    rows, *sums = (np.bincount(groups, part).tolist() for part in (counts, predicted, observed))
    return [[n, a / n, b / n] for n, a, b in zip(rows, *sums, strict=True) if n]


def influence(study: "Study", found: Fit, table: Table) -> dict[int, list[float]]:
    """By agent, how far each of the formula's estimates would move without it, in standard errors.

    That is one Newton step, which a site can take from its own part and the totals.
    """
    own = {}
    for agent, part in found.own.items() if len(found.layout.agents) > 1 else ():
        step = newton.solve(found.total.hessian - part.hessian, part.gradient)
        shifts = (found.layout.unscaling @ step / table.errors)[: study.dimension]
        shifts[: bool(found.layout.effects or found.layout.unlisted)] = 0  # no shared intercept
        own[agent] = np.nan_to_num(shifts.round(3)).tolist()
    return own


def doubts(study: "Study", measures: Measures) -> Iterator[str]:
    if (measures.dispersion or 0) > _OVERDISPERSED and not study.settings.robust:
        yield (
            f"the counts are overdispersed: their variance is {measures.dispersion:.3g} times the"
            " model's, so the intervals are too narrow; ask for robust errors"
        )
