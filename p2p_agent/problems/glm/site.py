"""All the rows of one site: their loss, its derivatives, and the tests that no rows can fail."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from p2p_agent.arrays import Floats, Ints, chunks
from p2p_agent.data.sparse import Features, dense
from p2p_agent.problems.glm.families import Family
from p2p_agent.problems.oracle import Closing

FEW = 10  # rows, which may well be all alike
_MOVE = 1e-6  # of the slope test, as a share of the iterate's length
_ROUNDING = 1e-11  # of a loss, with much to spare
_CHECK = "No rows can cause that: check the code that computes it."
NOT_ONE = f"Its oracle has features in which the intercept is not 1. {_CHECK}"


class Point(NamedTuple):
    """A loss and its derivatives at one place."""

    loss: float
    gradient: Floats
    hessian: Floats

    @staticmethod
    def entries(size: int) -> int:
        return 1 + size + size * (size + 1) // 2

    def flat(self) -> Floats:
        return np.concatenate([[self.loss], self.gradient, lower(self.hessian)])

    @classmethod
    def of(cls, flat: Floats, size: int) -> Self:
        return cls(float(flat[0]), flat[1 : 1 + size], symmetric(flat[1 + size :], size))


def lower(matrix: Floats) -> Floats:
    return matrix[np.tril_indices(len(matrix))]


def symmetric(entries: Floats | Sequence[float], size: int) -> Floats:
    """The matrix whose `lower` triangle this is."""
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = matrix.T[np.tril_indices(size)] = entries
    return matrix


@dataclass(frozen=True)
class Site:
    """Losses are sums over the rows. Scores are of shape (outputs, rows)."""

    family: Family
    features: Features
    labels: Floats
    offsets: Floats | float = 0.0
    rows: Ints | None = None  # of `features`, unless it has them all
    outputs: int = 1
    gain: float = 1.0
    shift: float = 0.0
    weights: Floats | None = None  # of the rows, in the loss and its derivatives

    def __len__(self) -> int:
        return len(self.labels)

    def weigh(self, each: Floats) -> Floats:
        return each if self.weights is None else each * self.weights

    @property
    def weight(self) -> float:
        return len(self) if self.weights is None else float(self.weights.sum())

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        for part in chunks(len(self), self.outputs * self.features.shape[1]):
            block = dense(self.features[part if self.rows is None else self.rows[part]])
            yield part, self.gain * block + self.shift if self.gain != 1 or self.shift else block

    def effects(self, x: Floats) -> Floats:
        """The scores without their offsets."""
        weights, effects = x.reshape(self.outputs, -1), np.empty((self.outputs, len(self)))
        for part, block in self.blocks():
            effects[:, part] = weights @ block.T
        return effects

    def scores(self, x: Floats) -> Floats:
        return self.effects(x) + self.offsets

    def loss(self, scores: Floats) -> float:
        return float(self.weigh(self.family.loss(scores, self.labels[None])).sum())

    def point(self, scores: Floats) -> Point:
        slopes = self.weigh(self.family.slope(scores, self.labels[None]))
        size = self.features.shape[1]
        gradient, hessian = np.zeros((self.outputs, size)), np.zeros([self.outputs * size] * 2)
        for part, block in self.blocks():
            gradient += slopes[:, part] @ block
            block = block if self.weights is None else block * np.sqrt(self.weights[part, None])
            hessian += self.family.hessian(block, scores[:, part])
        return Point(self.loss(scores), gradient.ravel(), hessian)

    def scatter(self, scores: Floats) -> Floats:
        """The sum of the outer products of the rows' gradients: the middle of the sandwich."""
        slopes = self.family.slope(scores, self.labels[None])[0]
        each = (block * slopes[part, None] for part, block in self.blocks())
        return sum((rows.T @ rows for rows in each), np.zeros([self.features.shape[1]] * 2))

    def with_features(self, features: Floats) -> Self:
        return replace(self, features=features, rows=None, gain=1.0, shift=0.0)

    def patterns(self) -> int:
        """How many distinct rows of features it has, up to one more than `FEW`."""
        direction = np.random.default_rng(0).standard_normal(self.outputs * self.features.shape[1])
        return min(FEW + 1, len(np.unique(self.effects(direction)[0].round(9))))

    def impossible(self, intercept: int | None) -> str:
        """What the oracle's rows hold that no file could, if anything."""
        low, high = self.family.bounds
        if not ((low <= self.labels) & (self.labels <= high)).all():
            return f"Its oracle has labels below {low:g} or above {high:g}. {_CHECK}"
        if intercept is None:
            return ""
        ones = self.effects(unit_intercept(self.outputs, self.features.shape[1], intercept))
        return "" if np.allclose(ones, 1) else NOT_ONE


def unit_intercept(outputs: int, features: int, at: int) -> Floats:
    return np.tile(np.eye(1, features, at % features)[0], outputs)


class Oracles:
    """The hosted sites, asked through their oracles as in the rounds, but on all their rows."""

    def __init__(self, closing: Closing, agents: Sequence[int], penalty: float = 0) -> None:
        self.sites: dict[int, Site] = dict(zip(agents, closing.all_rows(), strict=True))
        self._deliver, self._penalty, self._shape = closing.deliver, penalty, closing.x.shape

    def changed(self, change: Callable[[Site], Site]) -> Self:
        other = copy.copy(self)
        other.sites = {agent: change(site) for agent, site in self.sites.items()}
        return other

    def points(
        self, at: Mapping[int, Floats], tested: bool
    ) -> tuple[dict[int, Point], dict[int, str]]:
        """Each site's mean loss, with any penalty; and the evidence against those that fail."""
        x, gradients, found = np.zeros(self._shape), np.zeros(self._shape), {}
        same: dict[tuple[int, bytes], tuple[Point, tuple[Floats, float, float]]] = {}
        for row, (agent, site) in enumerate(self.sites.items()):
            if agent in at:
                if (key := (id(site), at[agent].tobytes())) not in same:  # agents may share rows
                    same[key] = self._examine(site, at[agent])
                found[agent] = same[key]
                x[row], gradients[row] = at[agent], same[key][0].gradient
        failures, points, faults = self._deliver(x, gradients), {}, {}
        for row, agent in enumerate(self.sites):
            if agent in at:
                point, (direction, least, most) = found[agent]
                points[agent] = point._replace(gradient=gradients[row])
                slope = gradients[row] @ direction
                if not tested or not np.isfinite(point.flat()).all():  # that is the step's fault
                    continue
                if row in failures or not np.isfinite(slope):
                    why = failures.get(row, "NaN, infinite or overflowing")
                    faults[agent] = f"Its oracle gave no usable gradient: {why}."
                elif not least <= slope <= most:
                    faults[agent] = f"Its gradient is not the slope of its loss. {_CHECK}"
        return points, faults

    def _examine(self, site: Site, x: Floats) -> tuple[Point, tuple[Floats, float, float]]:
        """A convex loss has a slope between its backward and its forward difference."""
        scores, rows, penalty = site.scores(x), len(site), self._penalty
        loss, gradient, hessian = site.point(scores)
        point = Point(
            loss / rows + penalty / 2 * float(x @ x),
            gradient / rows + penalty * x,
            hessian / rows + penalty * np.eye(len(x)),
        )
        direction = np.random.default_rng(len(x)).standard_normal(len(x)) / len(x) ** 0.5
        length, curvature = float(np.linalg.norm(x)), float(np.trace(point.hessian))
        natural = np.sqrt(abs(point.loss) / curvature) if curvature > 0 else 1.0
        h, change = _MOVE * (max(length, natural) or 1.0), site.effects(direction)
        behind, ahead = (
            site.loss(scores + d * change) / rows + penalty / 2 * np.sum((x + d * direction) ** 2)
            for d in (-h, h)
        )
        # Scores are rounded in proportion to their size, and large terms of a loss may cancel.
        terms = np.abs(scores).max() * np.abs(site.labels).mean() + (not site.family.free_variance)
        slack = _ROUNDING * (abs(point.loss) + terms / 1e3)
        return point, (
            direction,
            (point.loss - behind - slack) / h,
            (ahead - point.loss + slack) / h,
        )
