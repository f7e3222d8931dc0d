"""Judges oracles whose gradient is not the slope of their own loss. No rows can cause that."""

import numpy as np

from p2p_agent.algorithms.gossip import INTERVAL, WARM_UP
from p2p_agent.algorithms.judges.suspects import Judge
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation
from p2p_agent.arrays import Bools, Floats, norms

_RISE = 0.01  # the share of the loss that a test aims to add
_NEAREST, _FARTHEST = 1e-6, 1e-3  # the length of its move, as a share of the iterate's
_ROUNDING = 1e-5  # of a loss in single precision
_KEPT = 0.25  # the least share of the promise
_TRUSTED = 0.4  # the same for a typical agent, below which the test itself is in doubt
_WEIGHT = 0.4  # of the latest test in the score: two failures in a row name an agent


class Slope(Judge):
    """On one sample, whatever the rows are, a short move d along the gradient g raises the loss by

        f(x + d) - f(x) = g . d

    A flipped gradient lowers it. One that is made up or inflated keeps little of its promise.
    Some models alter their gradients on purpose; if most agents fail, none is named for that.
    """

    def __init__(self, setup: Setup) -> None:
        state, self._votes = setup.state, setup.votes
        self._votes.declare(["promise kept"], bounds=[])
        self.score, self._kept = state.number("slope score"), state.number("slope kept", 1)

    def review(self, seen: Observation, named: Floats, gamma: Floats) -> bool:
        if not self._votes.sparse:
            return False
        kept, falls = self._test(seen)
        failed = falls | (kept < _KEPT) & (self._votes.at_best("promise kept") > _TRUSTED)
        self.disproved = failed
        self._votes.follow("promise kept", np.clip(kept, 0.01, 1))
        if seen.t < WARM_UP - INTERVAL:
            return False
        self._kept[failed] = kept[failed]
        self.score += _WEIGHT * (failed + 1e-30 - self.score)  # it would reach 0 by subnormals
        return True

    def _test(self, seen: Observation) -> tuple[Floats, Bools | bool]:
        """The share of its promise that each gradient keeps, and which are proved to be false."""
        x, m = seen.x, seen.m
        loss, length, size = seen.loss, norms(m), norms(x)
        reach = np.clip(_RISE * np.abs(loss) / length, _NEAREST * size, _FARTHEST * size)
        moved = x + np.nan_to_num(reach / length, posinf=0).astype(x.dtype)[:, None] * m
        rise = seen.oracles.losses(moved) - loss
        moved -= x
        promise = np.vecdot(moved, m)
        clear = promise > _ROUNDING * np.maximum(np.abs(loss), 0.1)
        return np.where(clear, rise / promise, np.nan), False

    def evidence(self, row: int) -> str:
        kept, finding = self._kept[row], "Across its gradient, its loss is not level"
        if kept < -0.02:
            finding = "Along its gradient, its loss falls, as if the gradient's sign were flipped"
        elif kept < _KEPT:
            finding = f"Along its gradient, its loss changes by only {abs(kept):.0%} of the promise"
        return f"{finding}. No rows can cause that: check the code that computes it."


class ConvexSlope(Slope):
    """A convex loss lies above its tangent, so no move uphill or across the gradient lowers it.

    That is exact, holds in any unit, and needs no vote. A gradient that is turned from the true
    one fails it on one of two opposite moves across, in a direction drawn anew for each test.
    """

    def _test(self, seen: Observation) -> tuple[Floats, Bools]:
        x, loss, length = seen.x, np.abs(seen.loss), norms(seen.m)
        up = np.nan_to_num(seen.m / length[:, None])
        drawn = np.random.default_rng(seen.t).standard_normal(x.shape[1]) / x.shape[1] ** 0.5
        across = drawn - np.vecdot(drawn, up)[:, None] * up
        size, to_zero = norms(x), np.nan_to_num(loss / length, posinf=0)
        # A gradient that is only rounding would call for a move that drowns the loss in its own.
        h = _NEAREST * np.clip(to_zero, size, np.maximum(size, 1) / _FARTHEST)
        rises = [seen.oracles.losses(x + h[:, None] * d) - seen.loss for d in (up, across, -across)]
        rounding, promise = _NEAREST * (_ROUNDING * loss + h * length), h * length
        falls = np.min(rises, axis=0) < -rounding
        if seen.faulty is not None:
            falls &= ~seen.faulty
        return np.where(promise > rounding, rises[0] / promise, np.nan), falls
