"""Is a site's outcome coded the other way round, or a column of its own in another unit?

Honest sites differ in their level of risk and in how strongly the outcome follows the terms, and
by how much is learned from the sites themselves. So being old, young, sick or small is no evidence.
A site is named only if its rows would be far more like the others' with their outcome reversed.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.problems.glm.cox import Stratum
from p2p_agent.problems.glm.families import FAMILIES
from p2p_agent.problems.glm.site import Site
from p2p_agent.problems.glm.study.columns.coding import Doubt

_SHARES = np.array([0, 0.02, 0.05, 0.1, 0.2])  # of the sites that may be reversed
_SHARE_PRIOR = np.array([0.6, 0.1, 0.1, 0.1, 0.1])
_ABOUT_THE_MIDDLE = 0.1  # how often a measurement is reversed so, for each time it is negated
_ALWAYS = 1000  # a Bayes factor that names a site, however many others there are
_UNUSUAL, _WIDER = 0.02, 3.0  # so many honest sites lie so many times as far out
_SLOPES_DIFFER = 0.3  # at least, as a share of the usual slope
_LEVELS_DIFFER = 0.6  # at least, in log odds or in deviations of the outcome
_ANYWHERE = 2.0  # the deviation of the level of reversed counts
_SPREADS = 1.4 ** np.arange(20)  # times that; each is less likely in proportion
# By how much the model must miss a doubted site: in those units, in its own standard errors out
# there, and in deviance. The less an honest site could raise the doubt, the less it takes.
_MISFITS = {"scale": (1.0, 2.0, 15.0), "unit": (1.0, 0.0, 15.0), "variation": (0.0, 0.0, 4.0)}
_SLOPE_STEP, _LEVEL_STEP = 1 / 8, 1 / 4  # under half of what honest sites differ by anyway
_LOST = 10.0  # the standard error of a score of which a fit knows nothing
_UNKNOWN = 1e12  # the variance of what a site's rows cannot tell


class Population(NamedTuple):
    """A grid of the means and deviations that a mark may have among honest sites."""

    means: Floats
    deviations: Floats

    @classmethod
    def of(cls, means: Floats, least: Floats | float) -> "Population":
        deviations = np.multiply.outer(least * np.ones(len(means)), _SPREADS)
        return cls(np.repeat(means, deviations.shape[1]), deviations.ravel())

    def likelihood(self, estimate: float, variance: float) -> Floats:
        """Its logarithm, at each point of the grid."""
        usual, unusual = (
            math.log(share) - np.log(spread) / 2 - (estimate - self.means) ** 2 / (2 * spread)
            for share, width in [(1 - _UNUSUAL, 1), (_UNUSUAL, _WIDER)]
            for spread in [(width * self.deviations) ** 2 + variance]
        )
        return np.asarray(np.logaddexp(usual, unusual))


_SIZES = np.geomspace(0.02, 20, 32)
_SLOPES = Population.of(np.r_[-_SIZES, _SIZES], _SLOPES_DIFFER * np.r_[_SIZES, _SIZES])
_LEVELS = Population.of(np.linspace(-4, 4, 21), _LEVELS_DIFFER)
# Reversed, a stratum's events and its censoring change places. So their slopes share one grid.
_HAZARDS = Population.of(np.linspace(-3, 3, 31), _SLOPES_DIFFER)
_MARKS = (_SLOPES, _LEVELS, _HAZARDS, _HAZARDS)
_PRIOR = np.concatenate([np.resize(-np.log(_SPREADS), len(one.means)) for one in _MARKS])
ENTRIES, SHARES = len(_PRIOR), len(_SHARES)

Mark = tuple[float, float]
"""An estimate, and its variance."""


class Case:
    """One site's marks under a model: as its rows are, and with their outcome reversed."""

    def __init__(self, site: Site, x: Floats, noise: float, coarse: bool = False) -> None:
        """Exact marks could be worked out from a sum of parts, so under masks that is `coarse`."""
        family, effects = site.family, site.effects(x)[0]
        both = site, site if family.counts else replace(site, labels=family.binary - site.labels)
        slopes = [_slope(one, effects) for one in both]
        levels = [_level(one, effects, noise) for one in both]
        self._site, self._follows = site, slopes[0][0] / math.sqrt(slopes[0][1])
        told = self._likelihoods = _likelihoods(site, slopes, levels)
        if coarse:
            told = _likelihoods(site, _coarse(slopes, _SLOPE_STEP), _coarse(levels, _LEVEL_STEP))
        either = (
            np.logaddexp(given + math.log(1 - _SHARES[-1]), reverse + math.log(_SHARES[-1]))
            for given, reverse in told
        )
        # Summed over the sites, this is the log-likelihood of each point of the grids.
        self.part = np.concatenate([one - one.max() for one in either])

    def log_factor(self, others: Floats) -> float:
        """Bayes' factor for the reversed outcome, given the sum of the other sites' parts."""
        ends = np.cumsum([len(population.means) for population in _MARKS])[:-1]
        slope, level, *hazards = (
            float(np.logaddexp.reduce(weights + reverse) - np.logaddexp.reduce(weights + given))
            for weights, (given, reverse) in zip(
                np.split(others + _PRIOR, ends), self._likelihoods, strict=True
            )
        )
        if self._site.family.free_variance:  # a score may also be reversed about its middle
            level = float(np.logaddexp(level, math.log(_ABOUT_THE_MIDDLE)))
        return float(np.nan_to_num(slope + level + sum(hazards)))

    def evidence(self, log_factor: float, others: Floats) -> str:
        """If it is more likely reversed than not. `others` is the sum of the others' `support`."""
        weights = _SHARE_PRIOR * np.exp(others - others.max())
        share = float(weights @ _SHARES / weights.sum())
        if log_factor <= math.log(1 - share) - math.log(max(share, 1 / _ALWAYS)):
            return ""
        site, times = self._site, float(f"{math.exp(min(log_factor, math.log(1e6))):.1g}")
        mean, over = site.labels.mean(), "over " * (times == 1e6)
        level = (
            f"{mean:.0%} of its rows are events"
            if site.family.binary
            else f"its mean is {mean:.4g}"
        )
        return (
            f"Its outcome looks reversed: its rows would then be {over}{times:,.0f}"
            f" times as likely, beside the other sites'. As it is, {level}, and it follows their"
            f" model with z = {self._follows:+.1f}. Check how it codes the outcome."
        )


def _likelihoods(site: Site, slopes: list[Mark], levels: list[Mark]) -> list[list[Floats]]:
    """On each grid: of the marks as they are, and reversed."""
    unknown = [(0.0, _UNKNOWN)] * 2
    marks = [slopes, levels, unknown, unknown]
    if isinstance(site, Stratum):
        marks = [unknown, levels, slopes, slopes[::-1]]
    found = [
        [population.likelihood(*mark) for mark in pair]
        for population, pair in zip(_MARKS, marks, strict=True)
    ]
    if site.family.counts:  # taken from some top, they hardly follow the terms, and lie anywhere
        (slope, error), (level, variance) = slopes[0], levels[0]
        flat = Population(0 * _SLOPES.means, _SLOPES_DIFFER * np.abs(_SLOPES.means))
        found[0][1] = flat.likelihood(slope, error)
        found[1][1] = _LEVELS.likelihood(level, variance + _ANYWHERE**2)
    return found


def _coarse(marks: list[Mark], least: float) -> list[Mark]:
    """The standard error goes to a power of 2, and the estimate to a multiple of half of that."""
    errors = [2.0 ** round(math.log2(max(variance**0.5, least))) for _, variance in marks]
    return [(round(2 * m / e) * e / 2, e**2) for (m, _), e in zip(marks, errors, strict=True)]


def support(log_factor: float) -> Floats:
    """A site's log-likelihood for each share of reversed sites. One such makes another likelier."""
    return np.asarray(np.log1p(_SHARES * math.expm1(min(log_factor, 100))))


def _null_scores(site: Site) -> Floats:
    """Those of a model with the site's own level, and no term."""
    offsets = site.offsets + np.zeros(len(site))
    return (offsets + site.family.level(offsets, site.labels))[None]


def _dispersion(site: Site, scores: Floats) -> float:
    family = site.family
    if family.binary:
        return 1.0
    squares = (site.labels - family.mean(scores)) ** 2 / family.curvature(scores)
    pearson = float(squares.sum()) / max(1, len(site) - 1)
    return pearson if family.free_variance else max(1.0, pearson)


def _slope(site: Site, effects: Floats) -> Mark:
    """How the outcome follows the model's scores within the site: one Newton step from 0."""
    scores, centered = _null_scores(site), effects - effects.mean()
    _, gradient, hessian = site.with_features(np.c_[centered, np.ones(len(site))]).point(scores)
    share = hessian[0, 1] / hessian[1, 1] if hessian[1, 1] > 1e-9 else 0.0
    information, dispersion = hessian[0, 0] - share * hessian[0, 1], _dispersion(site, scores)
    varies = np.ptp(effects) > 1e-9 * np.abs(effects).max()
    if not (varies and 1 / _UNKNOWN < information / max(dispersion, 1e-300) < _UNKNOWN):
        return 0.0, _UNKNOWN
    return float((share * gradient[1] - gradient[0]) / information), float(dispersion / information)


def _level(site: Site, effects: Floats, noise: float) -> Mark:
    """How far the outcome's mean lies above the model's. A stratum has only its share of events."""
    family, scores = site.family, effects + site.offsets
    if isinstance(site, Stratum):
        family, scores = FAMILIES["logistic"], np.zeros(1)
    own = np.array(family.level(np.zeros(1), site.labels))
    level = np.clip(family.level(scores, site.labels) / noise, -1e3, 1e3)
    return float(np.nan_to_num(level)), 1 / float(len(site) * family.curvature(own))


def misfits(
    site: Site,
    x: Floats,
    spread: Floats,
    noise: float,
    own_level: bool,
    doubt: Doubt,
    blurred: bool,
) -> bool:
    """Whether the other sites' model misses its rows, and does worse than one with no term.

    A `blurred` fit may have a coefficient near 0 by chance, and then excuses no other unit.
    """
    scores, null = site.scores(x), _null_scores(site)
    features = np.concatenate([block for _, block in site.blocks()])
    if isinstance(site, Stratum) or own_level:
        scores, features = scores + (null - scores).mean(), features - features.mean(axis=0)
    miss = math.sqrt(np.mean((scores - null) ** 2)) / noise
    error = math.sqrt(abs(np.vecdot(features @ spread, features).mean()))
    if blurred and doubt.of == "unit" and error > _LOST:
        return True
    excess = 2 * (site.loss(scores) - site.loss(null)) / noise**2
    least_miss, least_errors, least_excess = _MISFITS[doubt.of]
    return not (miss <= max(least_miss, least_errors * error) or excess <= least_excess)
