"""Judges oracles whose gradient is not the slope of their own loss. It needs no convexity."""

import numpy as np

from p2p_agent.algorithms.gossip import INTERVAL, WARM_UP, Gossip
from p2p_agent.algorithms.judges.suspects import REST, Judge
from p2p_agent.algorithms.state import Observation, State
from p2p_agent.arrays import Bools, Floats, norms

LONG_REST = 3 * REST  # rounds between reviews of a neural network, which are costly
PROMISE = "promise kept"  # the vote that `broken_promises` needs
_RISE = 0.01  # the share of the loss that a test aims to add
_NEAREST, _FARTHEST = 1e-6, 1e-3  # the length of its move, as a share of the iterate's
_ROUNDING = 1e-5  # of a loss in single precision
_KEPT = 0.25  # the least share of the promise
_TRUSTED = 0.4  # the same for a typical agent, below which the test itself is in doubt
_WEIGHT = 0.4  # of the latest test in the score: two failures in a row name an agent


def measures_loss(t: int) -> bool:
    return t % (INTERVAL if t <= WARM_UP else LONG_REST) == 0


def broken_promises(seen: Observation, votes: Gossip) -> tuple[Floats, Bools]:
    """The share of its promise that each gradient keeps, and which keep too little."""
    x, m = seen.x, seen.m
    loss, length, size = seen.loss, norms(m), norms(x)
    reach = np.clip(_RISE * np.abs(loss) / length, _NEAREST * size, _FARTHEST * size)
    moved = x + np.nan_to_num(reach / length, posinf=0).astype(x.dtype)[:, None] * m
    rise = seen.oracles.losses(moved) - loss
    moved -= x
    promise = np.vecdot(moved, m)
    clear = promise > _ROUNDING * np.maximum(np.abs(loss), 0.1)
    kept = np.where(clear, rise / promise, np.nan)
    failed = (kept < _KEPT) & (votes.agreed(PROMISE) > _TRUSTED)
    votes.follow(PROMISE, np.clip(kept, 0.01, 1))
    return kept, failed


class Slope(Judge):
    """On one sample, whatever the rows are, a short move d along the gradient g raises the loss by

        f(x + d) - f(x) = g . d

    A flipped gradient lowers it. One that is made up or inflated keeps little of its promise.
    Some models alter their gradients on purpose; if most agents fail, none is named.
    """

    def __init__(self, state: State, votes: Gossip) -> None:
        self._votes = votes
        votes.declare([PROMISE], bounds=[])
        self.score, self._kept = state.number("slope score"), state.number("slope kept", 1)

    def review(self, seen: Observation, named: Floats, gamma: Floats) -> bool:
        if not measures_loss(seen.t):
            return False
        kept, failed = broken_promises(seen, self._votes)
        if seen.t < WARM_UP - INTERVAL:
            return False
        self._kept[failed] = kept[failed]
        self.score += _WEIGHT * (failed + 1e-30 - self.score)  # it would reach 0 by subnormals
        return True

    def evidence(self, row: int) -> str:
        kept = self._kept[row]
        finding = f"its loss changes by only {abs(kept):.0%} of what the gradient promises"
        if kept < -0.02:
            finding = "its loss falls, as if the gradient's sign were flipped"
        return (
            f"Along its gradient, {finding}. No rows can cause that: check the code that "
            "computes it."
        )
