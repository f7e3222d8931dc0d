"""Automatic schedules for agents that know different things.

A threshold of half the median clips nearly everyone, so the network finds a median of its agents.
That is the strongest defence, and right if their losses share a minimizer. Otherwise it serves only
to find the suspects. Then the threshold widens, and the others' mean is found.
"""

from abc import abstractmethod

import numpy as np

from p2p_agent.algorithms.gossip import WARM_UP
from p2p_agent.algorithms.schedules.automatic import NARROW, Gains, Tuner
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation
from p2p_agent.algorithms.steps import Rates
from p2p_agent.arrays import Floats

BEGIN, RAMP = 200, 50  # rounds

# With a share f attacked and unnamed, the error stays in proportion to the honest agents' spread
# while clip * f / (1 - f) is below 1: for 3 medians, up to a quarter of the agents.
_WIDE = NARROW._replace(clip=3.0)
# Sites' gradients never vanish, so v stands out of its noise for good and must not hold the clock
# back. Averaging is momentum too, which makes room for steps beyond 1 / L.
_POOLED = _WIDE._replace(reach=2.0, decay=8.0, max_delay=1.0, min_eta=0.1)


def _progress(t: int) -> float:
    return min(1.0, max(0.0, (t - BEGIN) / RAMP))


class _Widening(Tuner):
    """Goes from `NARROW` to `_goal`, as `_share` goes from 0 to 1.

    Once most agents are content, their median says nothing of how far the others have to go. So
    the threshold also has a floor, in units of the median gradient at the start.
    """

    _goal = _WIDE

    def __init__(
        self, setup: Setup, weights: Floats | None, coverage: float, batches: bool
    ) -> None:
        super().__init__(setup, weights, coverage, batches)
        self._votes.declare(["start"], bounds=[])
        self._narrow = setup.state.number("narrow", 1)

    @abstractmethod
    def _share(self, seen: Observation) -> Floats | float: ...

    def _floor(self, t: int) -> float:
        return BEGIN / max(t, BEGIN)

    @property
    def narrow(self) -> Floats:
        return self._narrow if self._clip == "auto" else self.gamma

    def adapt(self, seen: Observation, v: Floats) -> None:
        if not (votes := self._votes).due:
            return super().adapt(seen, v)
        share = self._share(seen)
        pairs = zip(NARROW, self._goal, strict=True)
        self.gains = Gains(*(narrow ** (1 - share) * wide**share for narrow, wide in pairs))
        np.minimum(self.gamma, NARROW.clip * votes.agreed("size"), out=self._narrow)
        super().adapt(seen, v)
        if seen.t <= WARM_UP:
            votes["start"][:] = votes["size"]
        if self._clip == "auto":
            floor = np.log(share * self._floor(seen.t)) + votes["start"]
            votes.propose("gamma", np.maximum(votes["gamma"], floor))
        return None


class Covering(_Widening):
    """Widens if the median gradient touches less than half of the coordinates.

    Each coordinate is then known to a few, and the median falls before the slowest have arrived.
    """

    def __init__(self, setup: Setup, dimension: int) -> None:
        super().__init__(setup, None, setup.state.width / dimension, batches=False)
        self._votes.declare(["coverage"], bounds=[])
        self._dimension = dimension

    def _share(self, seen: Observation) -> Floats:
        sparse = self._votes.agreed("coverage") < 0.5
        if seen.t < 2 * WARM_UP:
            touched = np.count_nonzero(seen.m, axis=1) / self._dimension
            self._votes.follow("coverage", np.where(touched > 0, touched, np.nan))
        return np.where(sparse, _progress(seen.t), 0.0)


class Pooling(_Widening):
    """For sites with rows of their own. Until it widens, all sites count the same.

    A suspect never counts for more than that. A small site's threshold grows as its weight shrinks,
    so that a rare class may pull as hard as any site.
    """

    pools = True

    def __init__(self, setup: Setup, weights: Floats | None, bounded: bool) -> None:
        super().__init__(setup, weights, coverage=1, batches=True)
        self._staged, self._bounded = self._clip == "auto", bounded
        momentum = self._step == self._clip == self._averaging == "auto"
        self._goal = _POOLED if momentum else _POOLED._replace(reach=1.0)
        self._site_weights = np.ones(setup.state.agents) if weights is None else weights
        self._wide, self._load = -1.0, np.ones(setup.state.agents)

    def begin(self, t: int) -> None:
        super().begin(t)
        if (wide := _progress(t) if self._staged else 1.0) != self._wide:
            self._wide, self._load = wide, self._site_weights**wide

    def _share(self, seen: Observation) -> float:
        return self._wide

    def _floor(self, t: int) -> float:
        """An honest classifier's gradient is bounded, and a rare class keeps it near that bound.

        A regression's first gradients hold the label's mean, and may be far longer than later ones.
        """
        return 1.0 if self._bounded else RAMP / max(t, RAMP)

    def _own_limit(self, steepest: Floats) -> Floats:
        room = 1 / self.eta**self._wide if self._goal is _POOLED else 1
        return super()._own_limit(steepest) * room / self._load

    def rates_for(self, suspects: Floats | None) -> Rates:
        (alpha, gamma, eta), load = self.rates, self._load[:, None]
        if self._staged:
            gamma = gamma / np.clip(load, 1e-9, 1)
            if suspects is not None and suspects.any():
                held = suspects[:, None] > 0
                gamma = np.where(held, self.narrow[:, None], gamma)
                load = np.where(held, np.minimum(load, 1), load)
        return Rates(alpha * load, gamma, eta)
