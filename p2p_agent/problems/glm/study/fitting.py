"""The maximum-likelihood fit of some sites' rows, and why there may be none."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.errors import Refusal
from p2p_agent.problems.glm import newton
from p2p_agent.problems.glm.site import Oracles, Point
from p2p_agent.problems.sums import Asking, Sums, max_entries
from p2p_agent.quoting import in_words

if TYPE_CHECKING:
    from p2p_agent.problems.glm.study.oracle import Study

_SINGULAR = 1e-12
_INVOLVED = 0.01  # of the largest entry of a direction


class NoTable(Refusal):
    """The rows do not determine the coefficients."""


class Layout:
    """Which parameters a fit has. With site effects, the other sites' intercepts come last."""

    def __init__(
        self,
        study: "Study",
        agents: Sequence[int],
        effects: Mapping[int, str],
        withheld: bool = False,
    ) -> None:
        """`effects` has the term of each site that has an intercept of its own.

        If those are `withheld`, each site fits its own, and the first parameter is idle.
        """
        agreed, width, self.withheld = study.agreed, study.dimension, withheld
        self.unlisted = (len(agents) - 1) * withheld  # parameters
        self.agents, self.effects = agents, [*effects]
        self.terms = [*agreed.columns, *[*effects.values()][1:]]
        self.size = len(self.terms)
        self._intercepts = dict(zip(self.effects[1:], range(width, self.size), strict=True))
        self.unscaling = np.eye(self.size)  # from the parameters to the coefficients
        self.unscaling[:width, :width] = agreed.unscaling(study.intercept)
        self.unscaling[width:, 0] = -1
        self._sizes, self._width = np.r_[agreed.deviations, np.ones(self.size - width)], width

    def of(self, agent: int) -> Ints:
        """Where a site's own iterate lies among the parameters."""
        return np.append(self._intercepts.get(agent, 0), np.arange(1, self._width))

    def spread(self, agent: int, point: Point, rows: int) -> Point:
        """A site's mean loss, as a sum and in all the parameters."""
        at, gradient, hessian = self.of(agent), np.zeros(self.size), np.zeros([self.size] * 2)
        gradient[at], hessian[np.ix_(at, at)] = rows * point.gradient, rows * point.hessian
        return Point(rows * point.loss, gradient, hessian)

    def involved(self, direction: Floats) -> list[str]:
        """The terms that change most along a direction. The intercept goes along with any."""
        changes = dict(
            zip(self.terms, np.abs(self.unscaling @ direction) * self._sizes, strict=True)
        )
        intercept = changes.pop("Intercept", 0)
        most = max(changes.values(), default=0)
        if most <= 1e-6 * intercept:
            return ["Intercept"]
        return [term for term, change in changes.items() if change > _INVOLVED * most]


@dataclass(frozen=True)
class Fit:
    layout: Layout
    oracles: Oracles
    x: Floats
    total: Point
    own: Mapping[int, Point]  # the hosted sites' parts of that


def fit(
    study: "Study", oracles: Oracles, sums: Sums, layout: Layout, events: int, tested: bool
) -> Asking[Fit]:
    """It starts from a model with no terms, so the table owes nothing to the rounds' noise."""
    size, family, own = layout.size, study.family, dict[int, Point]()
    most = math.isqrt(2 * max_entries(len(study.block.graph))) - 3
    if size > (most := min(most, newton.MAX_DIMENSION)):
        raise NoTable(f"{size:,} terms are over the limit of {most} for so many sites")
    sites = {agent: site for agent, site in oracles.sites.items() if agent in layout.agents}
    parts = {}
    for agent, site in sites.items():
        parts[agent] = np.zeros(2 * size)
        level = family.level(site.offsets + np.zeros(1), site.labels) * study.intercept
        parts[agent][layout.of(agent)[0] + np.array([0, size])] = site.weight * level, site.weight
    about = "its count of rows, and the level of its outcome"
    levels, rows = (yield from sums.total(2 * size, parts, about=about)).reshape(2, size)
    first = True

    def evaluate(x: Floats) -> Asking[Point]:
        nonlocal first
        points, faults = oracles.points({agent: x[layout.of(agent)] for agent in sites}, tested)
        own.update({a: layout.spread(a, points[a], len(site)) for a, site in sites.items()})
        flat = {agent: point.flat() for agent, point in own.items()}
        total = Point.of((yield from newton.summed(sums, Point.entries(size), flat, faults)), size)
        total.hessian[0, 0] += rows.sum() * layout.withheld
        if first and np.isfinite(total.hessian).all():
            _check_rank(total.hessian, layout, events, study)
        first = False
        return total

    def variance(loss: float) -> float:
        least = 1e-14 * study.agreed.noise**2
        return max(2 * loss / rows.sum(), least) if family.free_variance else 1.0

    found = yield from newton.minimize(evaluate, levels / np.maximum(rows, 1), variance)
    if family.free_variance and variance(found.point.loss) == variance(0):
        raise NoTable(f"{in_words(layout.terms)} fit the outcome exactly, which leaves no error")
    if found.ending == "converged":
        return Fit(layout, oracles, found.x, found.point, own)
    terms = in_words(layout.involved(found.step) if found.step.any() else layout.terms)
    if found.ending == "flat":
        raise NoTable(
            f"separation: {terms} can tell some rows' outcome with certainty, so the estimate has"
            " no finite value; merge rare levels, or remove the term"
        )
    raise NoTable(f"Newton's steps do not converge in {terms}; look for extreme values there")


def _check_rank(hessian: Floats, layout: Layout, events: int, study: "Study") -> None:
    values, vectors = np.linalg.eigh(hessian)
    usual = max(values[-1], events * (not study.intercept))
    if not (null := vectors[:, values <= _SINGULAR * usual]).size:
        return
    terms = [*dict.fromkeys(term for direction in null.T for term in layout.involved(direction))]
    terms.sort(key=layout.terms.index)
    names, count = in_words(terms), null.shape[1]
    if not layout.effects and len(terms) == count:
        within = " within any site" * (study.settings.kind == "cox" or layout.withheld)
        raise NoTable(
            f"{names} never var{'ies' if count == 1 else 'y'}{within}, as with an empty level or"
            " cell; merge levels, or remove the term"
        )
    raise NoTable(
        f"collinear terms: of {names}, some follow from the others; remove {count} of them"
        + ", such as one that is constant within each site" * bool(layout.effects)
    )
