"""The schedules alpha, gamma and eta: as written in the settings, or chosen by the agents."""

from typing import NamedTuple

import numpy as np

from p2p_agent.algorithms.gossip import INTERVAL, WARM_UP
from p2p_agent.algorithms.schedules.curvature import Curvature
from p2p_agent.algorithms.settings import Schedule
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation
from p2p_agent.algorithms.steps import Rates
from p2p_agent.arrays import Floats, norms

_AVERAGING = 5.0
_SIGNAL = 2.0  # v is signal once it is this many times as long as noise would make it
_STALE = 10.0  # v this many times as long as the gradients is left over from a burst of lies
_SCATTER_MEMORY = 8  # votes
_MEDIANS = ["size", "steepest", "flattest", "delay"]


class Gains(NamedTuple):
    """The constants in `Tuner`'s equations."""

    clip: Floats | float
    reach: Floats | float
    decay: Floats | float
    max_delay: Floats | float
    min_eta: Floats | float


NARROW = Gains(clip=0.5, reach=1.0, decay=16.0, max_delay=50.0, min_eta=1e-12)


class Schedules:
    """Those that are written out. In a round, call `begin`, ask the oracles, then `adapt`."""

    pools = False  # whether it seeks the mean of agents whose losses differ

    def __init__(self, setup: Setup, weights: Floats | None = None) -> None:
        """`weights` are each agent's share of the objective, times their number."""
        settings, state, self._votes, *_ = setup
        self._weights = None if weights is None else weights[:, None]
        self._offset = settings.offset
        self._step, self._clip, self._averaging = settings.schedules
        self.alpha, self.gamma = state.number("alpha"), state.number("gamma", 1)
        self.eta, self.steps = state.number("eta", 1), state.declare("steps", (1,))
        self.rates = Rates(self.alpha[:, None], self.gamma[:, None], self.eta[:, None])

    def begin(self, t: int) -> None:
        (alpha, gamma, eta), steps = self.rates, self.steps.item()
        if type(self._step) is Schedule:
            self.alpha.fill(alpha := self._step.at(t, self._offset))
        if type(self._clip) is Schedule:
            self.gamma.fill(gamma := self._clip.at(t, self._offset))
        if type(self._averaging) is Schedule:
            self.eta.fill(eta := min(1.0, self._averaging.at(t, self._offset)) if steps else 1.0)
        self.rates, self.steps[0] = Rates(alpha, gamma, eta), steps + 1

    def adapt(self, seen: Observation, v: Floats) -> None:
        """v is the running mean of the gradients, with weight eta."""

    @property
    def narrow(self) -> Floats:
        """The threshold as it would be, had it never been widened."""
        return self.gamma

    def rates_for(self, suspects: Floats | None) -> Rates:
        """This round's rates, with each agent's weight in its step."""
        if self._weights is None:
            return self.rates
        return self.rates._replace(alpha=self.rates.alpha * self._weights)


class Tuner(Schedules):
    """Automatic schedules, from four medians over the agents (see `gossip`):

        gamma = clip r                                r: the length of v
        alpha = min(reach / L, decay / (mu tau))      L, mu: curvature, at most and along the path
        eta = max(5 / (tau + 5), min_eta)             tau = t / delay: a clock

    Averaging and shorter steps cure noise only, so the delay grows while v stands out of its
    noise. It has a limit, so the schedules decay whatever the oracles say.

    If a gradient covers a share of the coordinates, the network's mu is that share of an agent's.
    """

    def __init__(
        self,
        setup: Setup,
        weights: Floats | None = None,
        coverage: float = 1,
        batches: bool = False,
    ) -> None:
        """The median curvature of small `batches` is far below the mean, so it asks for large."""
        super().__init__(setup, weights)
        state, self.gains, self._enlarges = setup.state, NARROW, batches
        self._coverage = 1 if self._clip is None else coverage
        self._votes.declare(_MEDIANS, bounds=["alpha", "gamma"])
        self._variance = state.number("variance")
        self._first = state.number("first")  # the gradient's length at the start
        self._measured = state.declare("measured", (state.agents, len(_MEDIANS)), np.nan)
        self._curvature = Curvature(state) if "auto" in (self._step, self._clip) else None

    def begin(self, t: int) -> None:
        super().begin(t)
        if self._votes.due and self._clip == "auto":
            self.gamma[:] = self._votes.agreed("gamma")

    def adapt(self, seen: Observation, v: Floats) -> None:
        if self._votes.due:
            self._measure(seen, v)
            clock = max(1, seen.t - WARM_UP) / np.maximum(self._votes.agreed("delay"), 1)
            self._follow(clock)
            self._vote(clock)
        if seen.t < WARM_UP and self._curvature:
            self.alpha.fill(0)
            self.rates = self.rates._replace(alpha=self.alpha[:, None])

    def _measure(self, seen: Observation, v: Floats) -> None:
        agreed, (size, steepest, flattest, delay) = self._votes.agreed, self._measured.T
        if self._curvature and self._curvature.due(seen.t):
            closer = seen.enlarged() if self._enlarges else seen
            steepest[:] = self._curvature.steepest(closer, agreed("steepest"))
            flattest[:] = self._curvature.along_path(closer) if seen.t > WARM_UP else steepest
        length, latest = norms(v), norms(seen.m)
        if self.steps[0] <= INTERVAL:
            self._first[:] = length = latest
        idle = (length == 0) & np.isnan(steepest)  # it has no loss, and only relays
        size[:] = np.where(idle, np.nan, length)
        scatter = norms(seen.m - v)
        if self._enlarges:  # most small batches lie near the mean, and a few far from it
            self._variance += (np.minimum(scatter**2, 1e200) - self._variance) / _SCATTER_MEMORY
            scatter = np.sqrt(self._variance)
        noise = scatter * np.sqrt(self.eta / 2)
        delay[:] = agreed("delay") * length / (_SIGNAL * noise)
        delay[length > self._first] = 0  # worse off than at the start: slow down
        if seen.faulty is not None:
            self._measured[seen.faulty] = np.nan
        if self._averaging == "auto":
            v[length > _STALE * np.maximum(latest, agreed("size"))] = 0

    def _follow(self, clock: Floats) -> None:
        agreed, (_, steepest, _, _) = self._votes.agreed, self._measured.T
        if self._averaging == "auto":  # an agent that joins late starts with a plain mean
            least = np.maximum(1 / self.steps[0], self.gains.min_eta)
            np.maximum(_AVERAGING / (clock + _AVERAGING), least, out=self.eta)
        if self._step == "auto":
            np.fmin(agreed("alpha"), self._own_limit(steepest), out=self.alpha)
            # With another threshold, or none, keep the length that a typical step would have.
            if self._clip is None:
                self.alpha *= NARROW.clip
            elif self._clip != "auto":
                share = NARROW.clip / self.gains.clip
                self.alpha *= np.maximum(1, agreed("gamma") * share / self.gamma)

    def _own_limit(self, steepest: Floats) -> Floats:
        """An agent with a steeper loss than most holds back its own step."""
        return 1.5 / steepest

    def _vote(self, clock: Floats) -> None:
        """Propose the next alpha and gamma from levels that are mixed, and only then vote."""
        votes, gains = self._votes, self.gains
        slowest = self._coverage * votes.agreed("flattest") * clock / gains.decay
        votes.propose("alpha", -np.log(np.maximum(votes.agreed("steepest") / gains.reach, slowest)))
        votes.propose("gamma", np.log(gains.clip * votes.agreed("size")))
        for name, measured in zip(_MEDIANS, self._measured.T, strict=True):
            votes.vote(name, measured)
        # Levels must not run on where they no longer matter, or they come back too late.
        votes.confine("delay", -0.5, np.log(gains.max_delay))
        votes.confine("flattest", votes["steepest"] - 14, votes["steepest"] + 1)
