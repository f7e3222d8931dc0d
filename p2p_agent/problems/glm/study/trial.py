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

_ODDS = 100  # for the reversed outcome, at which a site is named
_REVERSED = 0.1  # the share of such sites that the others' spread allows for
_UNUSUAL, _WIDER = 0.05, 3.0  # so many honest sites lie so many times as far out
_SLOPES_DIFFER = 0.3  # at least, as a share of the usual slope
_LEVELS_DIFFER = 0.6  # at least, in log odds or in deviations of the outcome
_UNKNOWN = 1e12  # the variance of what a site's rows cannot tell
_MISS, _MISFIT = 1.0, 15.0  # in the same units; and in deviance


class Population(NamedTuple):
    """A grid of the means and deviations that a mark may have among honest sites."""

    means: Floats
    deviations: Floats

    @classmethod
    def of(cls, means: Floats, least: Floats | float) -> "Population":
        deviations = np.multiply.outer(least * np.ones(len(means)), 1.4 ** np.arange(20))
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
_CENSORING = Population.of(np.linspace(-2, 2, 21), _SLOPES_DIFFER)
_MARKS = (_SLOPES, _LEVELS, _CENSORING)
ENTRIES = sum(len(population.means) for population in _MARKS)

Mark = tuple[float, float]
"""An estimate, and its variance."""


class Case:
    """One site's marks under a model: as its rows are, and with their outcome reversed."""

    def __init__(self, site: Site, x: Floats, noise: float) -> None:
        family, effects = site.family, site.effects(x)[0]
        slope = _slope(site, effects)
        other = replace(site, labels=family.binary - site.labels)
        unknown = 0.0, _UNKNOWN
        if isinstance(site, Stratum):  # reversed, it tells of who is censored
            censoring = _slope(other, effects)
            given = [slope, _level(site, effects, noise), censoring]
            mirrored = [censoring, _level(other, effects, noise), slope]
        elif family.counts:
            given, mirrored = [slope, unknown, unknown], [(-slope[0], slope[1]), unknown, unknown]
        else:
            given = [slope, _level(site, effects, noise), unknown]
            mirrored = [(-slope[0], slope[1]), _level(other, effects, noise), unknown]
        self._site, self._follows = site, slope[0] / math.sqrt(slope[1])
        self._likelihoods = [
            (population.likelihood(*as_given), population.likelihood(*reverse))
            for population, as_given, reverse in zip(_MARKS, given, mirrored, strict=True)
        ]

    @property
    def part(self) -> Floats:
        """Summed over the sites, this is the log-likelihood of each point of the grids."""
        either = (
            np.logaddexp(given + math.log(1 - _REVERSED), reverse + math.log(_REVERSED))
            for given, reverse in self._likelihoods
        )
        return np.concatenate([one - one.max() for one in either])

    def log_odds(self, total: Floats) -> float:
        """Bayes' factor for the reversed outcome, given all the other sites."""
        ends = np.cumsum([len(population.means) for population in _MARKS])[:-1]
        slope, level, censoring = (
            float(np.logaddexp.reduce(others + reverse) - np.logaddexp.reduce(others + given))
            for others, (given, reverse) in zip(
                np.split(total - self.part, ends), self._likelihoods, strict=True
            )
        )
        if self._site.family.free_variance:  # a score may also be reversed about its middle
            level = float(np.logaddexp(level, 0)) - math.log(2)
        return slope + level + censoring

    def evidence(self, total: Floats) -> str:
        if not (odds := self.log_odds(total)) > math.log(_ODDS):
            return ""
        site, times = self._site, float(f"{math.exp(min(odds, math.log(1e6))):.1g}")
        mean = site.labels.mean()
        level = (
            f"{mean:.0%} of its rows are events"
            if site.family.binary
            else f"its mean is {mean:.4g}"
        )
        over = "over " * (times == 1e6)
        return (
            f"Its outcome looks reversed: its rows would then be {over}{times:,.0f}"
            f" times as likely, beside the other sites'. As it is, {level}, and it follows their"
            f" model with z = {self._follows:+.1f}. Check how it codes the outcome."
        )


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


def misfits(site: Site, x: Floats, noise: float, own_level: bool) -> bool:
    """Whether the other sites' model misses its rows widely, and does worse than no model."""
    scores, null = site.scores(x), _null_scores(site)
    if isinstance(site, Stratum) or own_level:
        scores += (null - scores).mean()
    miss = math.sqrt(np.mean((scores - null) ** 2)) / noise
    return not (miss <= _MISS or 2 * (site.loss(scores) - site.loss(null)) <= _MISFIT * noise**2)
