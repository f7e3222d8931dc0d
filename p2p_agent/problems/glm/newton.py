"""Newton's method for a convex loss that is known only through sums over the sites."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.problems.glm.site import Point
from p2p_agent.problems.sums import Asking, Sums

MAX_DIMENSION = 500
MAX_SUMS = 100
_CLOSE = 1e-12  # of the decrement, which in a study is a squared distance in standard errors
_FLAT = 1e-7  # below this, a decrement that falls slowly shows that there is no minimum
_SLOWLY = 0.2  # where the loss flattens out exponentially, it falls to 1/e at each step
_ROUNDING = 1e-12


class Minimum(NamedTuple):
    x: Floats
    point: Point  # at most one negligible step before x
    step: Floats  # the last
    ending: Literal["converged", "flat", "stuck"]


def solve(hessian: Floats, gradient: Floats) -> Floats:
    """It makes no move where the loss does not curve."""
    scale = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1))
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    kept = vectors[:, (curved := values > 1e-14 * values[-1])]
    return np.asarray(kept @ ((gradient / scale) @ kept / values[curved]) / scale)


def summed(
    sums: Sums, entries: int, parts: Mapping[int, Floats], faults: Mapping[int, str]
) -> Asking[Floats]:
    """A step that overflows is halved, so the total need not be finite."""
    about = "its loss, gradient and Hessian, for one of Newton's steps"
    return sums.total(entries, parts, faults, about=about, finite=False)


def minimize(
    evaluate: Callable[[Floats], Asking[Point]], x: Floats, unit: Callable[[float], float]
) -> Asking[Minimum]:
    """A step is halved until the loss does not rise. `unit(loss)` is a change that matters."""
    point, before, step, share = (yield from evaluate(x)), np.inf, np.zeros_like(x), 0.0
    for _ in range(MAX_SUMS):
        if not share:
            if not np.isfinite(point.flat()).all():
                break
            step, share = -solve(point.hessian, point.gradient), 1.0
            decrement, scale = float(-step @ point.gradient), unit(point.loss)
            if _SLOWLY * before < decrement < _FLAT * scale:
                return Minimum(x, point, step, "flat")
            if decrement <= _CLOSE * scale:
                return Minimum(x + step, point, step, "converged")
            before = decrement
        tried = yield from evaluate(x + share * step)
        # Near the minimum, the fall of the loss is lost in its rounding.
        falls = tried.loss <= point.loss + _ROUNDING * abs(point.loss) or before < 1e-4 * scale
        if falls and np.isfinite(tried.flat()).all():
            x, point, share = x + share * step, tried, 0.0
        else:
            share /= 2
    return Minimum(x, point, step, "stuck")
