"""The curvature of the honest sites' losses, from which the theorem's bound follows."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.sparse import Features, SparseRows
from p2p_agent.graphs.lanczos import Estimate, lanczos
from p2p_agent.problems.glm.oracle import Linear
from p2p_agent.problems.objective import CONVEX, Condition, Conditioning

_THIN = 64  # rows or columns, up to which an SVD beats iterating
_FLAT = Condition(False, "Strong convexity needs problem.regularization above 0 here.")
_STEEP = Condition(False, "The loss is convex, but not smooth: its curvature has no bound.")


def conditioning(
    problem: Linear, shares: Mapping[int, float] | None, honest: Sequence[int]
) -> Conditioning:
    """Far from the data a classifier's loss is flat, so there only the regularization curves."""
    features, shards = problem.data.features, problem.data.shards
    (least, most), ridge = problem.family.curvatures, problem.settings.regularization
    conditions = {"convexity": _STEEP, "minimizer": problem.settings.minimizer(len(honest))}
    if most == math.inf:
        return Conditioning(conditions)
    usual = sum(shares[agent] for agent in honest) / len(honest) if shares else 1
    weights = {agent: shares[agent] / usual if shares else 1.0 for agent in honest}
    parts = np.full(len(features), 1 / len(features) * (shards is None))
    for agent, weight in weights.items():
        if shards is not None:
            parts[shards[agent]] = weight / (len(honest) * len(shards[agent]))
    each = mean = _moment(features, parts, max).value
    if shards is not None:
        each = max(w * _largest_moment(features[shards[i]]) for i, w in weights.items())
    flattest = ridge
    if least:
        # Rounding leaves noise where the true value is 0; an unsettled value would be too high.
        lowest = _moment(features, parts, lambda low, high: low if low > 1e-12 * high else 0)
        flattest += least * lowest.value * lowest.settled
    conditions["convexity"] = CONVEX if flattest > 0 else _FLAT
    steepest = most * each + ridge * max(weights.values())
    return Conditioning(conditions, steepest, most * mean + ridge, flattest)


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
