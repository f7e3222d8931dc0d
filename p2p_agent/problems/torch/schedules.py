"""Automatic schedules for neural networks, whose curvature adapts to whatever step is taken."""

from collections.abc import Sequence

import numpy as np

from p2p_agent.algorithms.gossip import WARM_UP
from p2p_agent.algorithms.schedules.automatic import Schedules
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation
from p2p_agent.algorithms.steps import Rates
from p2p_agent.arrays import Floats, norms

Layers = Sequence[tuple[slice, float]]
"""Each layer's place in an iterate, and the least size that it counts as."""

_PACE = 0.5
_RISE, _FALL = 50, 150  # rounds
_POLYAK = 0.4
_CLIP = 2.0
_AVERAGING = 0.1
_UNCLIPPED = 0.3  # the other rules step along a gradient, which is longer than its running mean
_TRIAL = 250  # rounds in which suspects are found, before large sites get their full weight


class Relative(Schedules):
    """A typical step changes the layers by a share of their size, whatever the loss's unit.

        alpha = min(pace / q, 0.4 n p)  q = sqrt(sum over the layers of |v_l|^2 / |x_l|^2)
        gamma = 2 r                     r = |v|
        eta = 0.1                       p = loss / |m|^2

    Among n agents, noise adds about alpha |m|^2 / 4n to the loss. Polyak's step p keeps that to a
    tenth of it. This is the bound that holds in fine-tuning, where the layers need hardly change.

    p, q and r are medians over the agents (see `gossip`). q counts as at least half of its peak, or
    steps would stay long when the rows are fitted. The pace rises for some rounds, then falls like
    1 / sqrt(t). It does not depend on the last round, so a run can be extended.
    """

    pools = True

    def __init__(self, setup: Setup, weights: Floats | None, layers: Layers) -> None:
        super().__init__(setup, weights)
        self._layers, self._agents = layers, len(setup.graph)
        self._votes.declare(["size", "relative size", "polyak"], bounds=["alpha", "gamma"])
        self._peak = setup.state.number("peak relative size", -np.inf)  # as a level
        self._load: Floats | float = 1.0

    def begin(self, t: int) -> None:
        super().begin(t)
        if self._averaging == "auto":  # an agent that joins late starts with a plain mean
            self.eta.fill(max(_AVERAGING, 1 / self.steps[0]))
        if self._votes.due and self._clip == "auto":
            self.gamma[:] = self._votes.agreed("gamma")
        if self._weights is not None:
            self._load = self._weights ** min(1.0, (t / _TRIAL) ** 2 + 1e-9)

    def adapt(self, seen: Observation, v: Floats) -> None:
        votes, t = self._votes, seen.t
        if t < WARM_UP or votes.sparse:
            # A loss of the user's that is not positive says nothing of what is left to gain.
            polyak = np.where(seen.loss <= 0, np.inf, seen.loss / np.vecdot(seen.m, seen.m))
            (votes.vote if t < WARM_UP else votes.follow)("polyak", polyak)
        if not (votes.due or t < WARM_UP):
            return
        direction = v if self.steps[0] > 1 else seen.m
        size, relative = norms(direction), self._relative(direction, seen.x)
        pace = _PACE * min(1.0, (t + 1) / _RISE) / np.sqrt(1 + t / _FALL)
        most = _POLYAK * self._agents
        if self._clip is None:
            pace, most = _UNCLIPPED * pace, _UNCLIPPED * most
        alpha = votes.agreed("alpha")
        if t < WARM_UP:  # the medians are not yet found, so each agent takes a step of that length
            alpha = np.where(relative > 0, pace / np.fmax(relative, self._latest(seen)), 0)
            alpha = np.fmin(alpha, most * polyak)
            if self._clip == "auto":
                self.gamma[:] = np.where(size > 0, size, 1)
        if self._step == "auto":
            self.alpha[:] = alpha
            if self._clip not in (None, "auto") and t >= WARM_UP:  # keep a typical step's length
                self.alpha *= np.maximum(1, votes.agreed("size") / self.gamma)
        if votes.due:
            level = votes["relative size"]
            if t >= WARM_UP:
                np.maximum(self._peak, level, out=self._peak)
            paced = np.log(pace) - np.maximum(level, self._peak - np.log(2))
            votes.propose("alpha", np.minimum(paced, np.log(most) + votes["polyak"]))
            votes.propose("gamma", np.log(_CLIP) + votes["size"])
            silent = size == 0 if seen.faulty is None else seen.faulty | (size == 0)
            votes.vote("size", np.where(silent, np.nan, size))
            votes.vote("relative size", np.where(silent, np.nan, relative))

    def _latest(self, seen: Observation) -> Floats | float:
        return self._relative(seen.m, seen.x) if self._clip is None else 0.0

    def _relative(self, v: Floats, x: Floats) -> Floats:
        total = np.zeros(len(x))
        for part, least in self._layers:
            size = np.maximum(np.vecdot(x[:, part], x[:, part]), least**2)
            total += np.vecdot(v[:, part], v[:, part]) / size
        return np.sqrt(total)

    def rates_for(self, suspects: Floats | None) -> Rates:
        load = self._load
        if suspects is not None:
            load = np.where(suspects[:, None] > 0, np.minimum(load, 1), load)
        return self.rates._replace(alpha=self.rates.alpha * load)
