"""The curvature of the honest agents' losses, from which the theorem's bound follows."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, eye_array

from orchestrator.topology.network import Network
from p2p_agent.arrays import Floats
from p2p_agent.data.sparse import Features, SparseRows
from p2p_agent.graphs.lanczos import Estimate, lanczos
from p2p_agent.oracles.catalog import make_problem
from p2p_agent.problems.field.basis import Basis
from p2p_agent.problems.field.kind import FieldSettings
from p2p_agent.problems.field.oracle import places_of
from p2p_agent.problems.glm.oracle import Learning
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.supervised.weighting import shares
from p2p_agent.settings.problems import (
    LearningSettings,
    PythonSettings,
    QuadraticSettings,
    SensingSettings,
    TorchSettings,
)

_THIN = 64  # rows or columns, up to which an SVD beats iterating
_TOGETHER = 256  # agents whose surroundings are explored at once


@dataclass(frozen=True)
class Conditioning:
    """Bounds that hold at every x. The curvatures are None if unknown, or if no one is honest."""

    dimension: int
    smoothness: float | None = None  # L: the largest curvature of any one honest agent's loss
    mean_smoothness: float | None = None  # the largest curvature of their mean
    convexity: float | None = None  # mu: the smallest curvature of their mean

    @property
    def kappa(self) -> float | None:
        return self._ratio(self.smoothness)

    @property
    def kappa_summed(self) -> float | None:
        return self._ratio(self.mean_smoothness)

    def _ratio(self, largest: float | None) -> float | None:
        if largest is None:
            return None
        return largest / self.convexity if self.convexity else math.inf


def conditioning(network: Network, mixing: csr_array, honest: Sequence[int]) -> Conditioning:
    """This loads the data, so it also finds the mistakes that a run would."""
    graph, settings, seed = network.graph, network.topology.problem, network.topology.seed
    agents = list(graph)
    match settings:
        case PythonSettings():
            return Conditioning(settings.dimension)
        case FieldSettings():
            return Conditioning(Basis(places_of(settings, agents)).dimension)
        case QuadraticSettings():
            return Conditioning(settings.dimension, 1.0, 1.0, 1.0)
        case SensingSettings():
            marks = np.isin(agents, honest).astype(np.float64)
            if settings.columns is None:
                readers = _within_hops(mixing, marks, int(settings.radius))
            else:
                make_problem(settings, Block(graph, agents[:1], seed))
                readers = _within_distance(marks.reshape(-1, settings.columns), settings.radius)
            if not honest:
                return Conditioning(len(agents))
            # The mean Hessian is diagonal: 2 from each honest agent that reads the place.
            hessian = 2 * readers / len(honest)
            return Conditioning(len(agents), 2.0, float(hessian.max()), float(hessian.min()))
        case TorchSettings():
            return Conditioning(make_problem(settings, Block(graph, agents, seed)).dimension)
        case LearningSettings():
            problem = make_problem(settings, Block(graph, agents, seed))
            assert isinstance(problem, Learning)
            honest = [agent for agent in honest if agent not in problem.data.left_out]
            if not honest:
                return Conditioning(problem.dimension)
            share = shares(network.topology, problem.counts) or dict.fromkeys(agents, 1.0)
            mean = sum(share[agent] for agent in honest) / len(honest)
            weights = {agent: share[agent] / mean for agent in honest}
            return _learning(problem, weights, settings.kind == "least-squares")


def _within_distance(marks: Floats, radius: float) -> Floats:
    high, wide = (min(int(radius), side - 1) for side in marks.shape)
    disc = np.hypot(*np.mgrid[-high : high + 1, -wide : wide + 1]) <= radius
    shape = len(marks) + 2 * high, marks.shape[1] + 2 * wide
    convolved = np.fft.irfft2(np.fft.rfft2(marks, shape) * np.fft.rfft2(disc, shape), shape)
    return np.abs(convolved[high : shape[0] - high, wide : shape[1] - wide]).round()


def _within_hops(mixing: csr_array, marks: Floats, hops: int) -> Floats:
    size, links = len(marks), mixing.astype(np.bool_)
    counts = np.empty(size)
    for first in range(0, size, _TOGETHER):
        ball = eye_array(min(_TOGETHER, size - first), size, k=first, dtype=np.bool_).tocsr()
        for _ in range(min(hops, size)):
            ball, before = ball @ links, ball.nnz
            if ball.nnz == before:
                break
        counts[first : first + _TOGETHER] = np.asarray(ball @ marks)
    return counts


def _learning(problem: Learning, honest: Mapping[int, float], quadratic: bool) -> Conditioning:
    """Far from the data a classifier's loss is flat, so there only the regularization curves.

    `honest` gives each honest agent's weight; their mean is 1.
    """
    features, shards = problem.data.features, problem.data.shards
    parts = np.full(len(features), 1 / len(features))
    if shards is not None:
        parts[:] = 0
        for agent in honest:
            parts[shards[agent]] = honest[agent] / (len(honest) * len(shards[agent]))
    each = mean = _moment(features, parts, max).value
    if shards is not None:
        each = max(w * _largest_moment(features[shards[i]]) for i, w in honest.items())
    flattest = 0.0
    if quadratic:
        # Rounding leaves noise where the true value is 0; an unsettled value would be too high.
        lowest = _moment(features, parts, lambda low, high: low if low > 1e-12 * high else 0)
        flattest = lowest.value * lowest.settled
    curvature, ridge = problem.loss.max_curvature, problem.regularization
    return Conditioning(
        problem.dimension,
        curvature * each + ridge * max(honest.values()),
        curvature * mean + ridge,
        flattest + ridge,
    )


def _moment(rows: Features, shares: Floats, of: Callable[[float, float], float]) -> Estimate:
    """An eigenvalue of the rows' weighted second moment."""
    values = rows.matrix.data if isinstance(rows, SparseRows) else rows
    unit = (
        max(values.max(initial=0), -values.min(initial=0)) or 1.0
    )  # so that squares of squares do not overflow
    found = lanczos(
        lambda x: (shares * (rows @ x) / unit) @ rows / unit, rows.shape[1], 2 * rows.size, of
    )
    return Estimate(float(found.value * unit**2), found.settled)


def _largest_moment(rows: Features) -> float:
    if isinstance(rows, np.ndarray) and min(rows.shape) <= _THIN:
        return float(np.linalg.norm(rows, 2) ** 2 / len(rows))
    return _moment(rows, np.full(len(rows), 1 / len(rows)), max).value
