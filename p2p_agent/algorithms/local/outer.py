"""Automatic schedules for changes, which the optimizer has given the right unit already."""

import numpy as np

from p2p_agent.algorithms.local.tally import Tally
from p2p_agent.algorithms.schedules.automatic import Schedules
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation
from p2p_agent.algorithms.steps import Rates
from p2p_agent.arrays import Floats, norms

_MOST_GAIN = 4.0
_CLIP = 1.5
_WARY = 5.0
_HEAVIEST = 0.6  # of a neighborhood
_NO_LIMIT = 1e18
_TRIAL = 250, 10  # steps and rounds in which suspects are found, before large sites count in full


class Outer(Schedules):
    """alpha = sqrt(n), eta = 1 / alpha, and gamma = 1.5 times the median length of the changes.

    The mean of n changes has 1 / sqrt(n) of one's noise, so the network can go that much further
    than a site alone. It does so by momentum: a change counts once at first, and more as later ones
    agree with it. A lone agent follows its optimizer exactly, and so does a rule with no averaging.

    Until the first votes have come, only an optimizer that bounds its own steps may move the model.
    Liars can be a majority in a small neighborhood, so there the lower quartile bounds gamma too.
    """

    def __init__(self, setup: Setup, weights: Floats | None) -> None:
        super().__init__(setup, weights)
        votes = setup.votes
        assert setup.optimizer and isinstance(votes, Tally)
        self._first = _NO_LIMIT if setup.optimizer.bounded else 1 / _NO_LIMIT
        agents, near = len(setup.graph), 1 + min(map(len, setup.graph.values()))
        self._tally, self._alone, self._load = votes, agents == 1, np.ones(1)
        self._gain = min(_MOST_GAIN, agents**0.5) if setup.settings.clips else 1.0
        self.pools = 1 < near < agents  # under masks there are no neighbors, and all are near
        if self.pools and self._weights is not None:  # or a large site would overshoot on its own
            self._weights = np.minimum(self._weights, _HEAVIEST * near)
        self._trial = max(_TRIAL[0] / setup.settings.local_steps, _TRIAL[1])
        if self._clip == "auto":
            votes.declare(["change"], bounds=[])

    def begin(self, t: int) -> None:
        super().begin(t)
        if self._averaging == "auto":
            self.eta.fill(1 / self._gain)
        if self._step == "auto":
            self.alpha.fill(self._gain)
        if self._clip == "auto":
            level = self._tally.quantile("change", 0.5)
            if self.pools:
                level = np.minimum(level, np.log(_WARY) + self._tally.quantile("change", 0.25))
            self.gamma[:] = np.nan_to_num(_CLIP * np.exp(level), nan=self._first)
        if self._alone and self._clip == "auto":
            self.gamma.fill(_NO_LIMIT)
        self.rates = Rates(self.alpha[:, None], self.gamma[:, None], self.eta[:, None])
        if self._weights is not None:
            self._load = self._weights ** min(1.0, (t / self._trial) ** 2 + 1e-9)

    def adapt(self, seen: Observation, v: Floats) -> None:
        if self._clip == "auto":
            length = norms(seen.m)
            self._tally.vote("change", np.where(length > 0, length, np.nan))

    def rates_for(self, suspects: Floats | None) -> Rates:
        load = self._load
        if suspects is not None:
            load = np.where(suspects[:, None] > 0, np.minimum(load, 1), load)
        return self.rates._replace(alpha=self.rates.alpha * load)
