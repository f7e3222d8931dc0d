"""The schedules alpha, gamma and eta: as written in the settings, or chosen by the agents."""

import math

import numpy as np

from p2p_agent.algorithms import curvature, voting
from p2p_agent.algorithms.rule import Answer, Ask
from p2p_agent.algorithms.voting import INTERVAL, WARM_UP, norms
from p2p_agent.arrays import Floats
from p2p_agent.settings.algorithms import ClipVrgSettings, Descent, Schedule, Tunable

_CLIP = 0.5
_STEP = 16.0
_AVERAGING = 5.0
_MAX_DELAY = 50.0
_SIGNAL = 2.0  # v is signal once it is this many times as long as noise would make it
_STALE = 10.0  # v this many times as long as the gradients is left over from a burst of lies
_SIZE, _STEEPEST, _FLATTEST, _DELAY = range(4)


class Tuner:
    """Automatic schedules, from four medians over the agents (see `voting`):

        gamma = r / 2                         r: the length of v
        alpha = min(1 / L, 16 / (mu tau))     L, mu: curvature, at most and along the path
        eta = 5 / (tau + 5)                   tau = t / delay: a clock

    Averaging and shorter steps cure noise only, so the delay grows while v stands out of its
    noise. It stays between 1 and 50: the schedules decay whatever the oracles say.

    If a gradient covers a share of the coordinates, the network's mu is that share of an agent's.
    """

    def __init__(
        self, settings: Descent, state: dict[str, Floats], agents: int, width: int
    ) -> None:
        self._offset, self._step = settings.offset, settings.step
        self._clip: Tunable | None = None
        self._averaging: Tunable | None = "auto" if settings.step == "auto" else None
        if isinstance(settings, ClipVrgSettings):
            self._clip, self._averaging = settings.clip, settings.averaging
        self._waits = "auto" in (self._step, self._clip)
        self.levels, self.bounds = (4, 2) if self._waits or self._averaging == "auto" else (0, 0)
        self.alpha = state["alpha"] = np.zeros(agents)
        self.gamma = state["gamma"] = np.ones(agents)
        self.eta = state["eta"] = np.ones(agents)  # kept up only if there are levels
        self.steps = state["steps"] = np.zeros(1)
        self.coverage = state["coverage"] = np.ones(1)  # share of the iterate that a gradient has
        self._threshold = None if self._clip is None else self.gamma
        pairs = [(self._step, self.alpha), (self._clip, self.gamma)]
        self._written = [(s, values) for s, values in pairs if isinstance(s, Schedule)]
        self.blend: tuple[float, float] | None = None  # 1 - eta and eta, if all agents share them
        self._first = state["first"] = np.zeros(agents)  # the gradient's length at the start
        self._measured = state["measured"] = np.full((agents, self.levels), np.nan)
        self._curvature = curvature.Curvature(state, agents, width) if self._waits else None

    def ask(self, t: int, x: Floats, v: Floats, shared: Floats, ask: Ask) -> Answer:
        """Set this round's schedules, and return the oracles' answer at x.

        `shared` holds the levels and then the bounds, as they travel after the iterate.
        """
        self._follow_written(t)
        if self.levels and voting.due(t):
            numbers = voting.value(shared)
            agreed, (alpha, gamma) = numbers[:, : self.levels], numbers[:, self.levels :].T
            if self._clip == "auto":
                self.gamma[:] = gamma
            answer = self._measure(t, x, v, agreed, ask)
            clock = self._vote(t, agreed, shared)
            self._follow_agreed(alpha, gamma, clock)
        else:
            answer = ask(x, self._threshold)
        if t < WARM_UP and self._waits:
            self.alpha.fill(0)
        if t % 256 == 0:
            v[np.abs(v) < 1e-150] = 0  # these are on their way to slow, subnormal numbers
        return answer

    def _follow_written(self, t: int) -> None:
        for schedule, values in self._written:
            values.fill(schedule.at(t, self._offset))
        steps = self.steps.item()
        if type(self._averaging) is Schedule:
            eta = min(1.0, self._averaging.at(t, self._offset)) if steps else 1.0
            if self.levels:
                self.eta.fill(eta)
            self.blend = 1 - eta, eta
        self.steps.fill(steps + 1)

    def _measure(self, t: int, x: Floats, v: Floats, agreed: Floats, ask: Ask) -> Answer:
        m, faulty = ask(x, self._threshold)
        measured = self._measured
        if self._curvature and curvature.due(t):

            def gradient(point: Floats) -> Floats:
                return ask(point, self._threshold).gradients

            m = m.copy()
            steepest = self._curvature.steepest(x, m, gradient, agreed[:, _STEEPEST])
            flattest = self._curvature.along_path(x, m, gradient) if t > WARM_UP else steepest
            measured[:, _STEEPEST], measured[:, _FLATTEST] = steepest, flattest
        size, latest = norms(v), norms(m)
        if self.steps[0] <= INTERVAL:
            self._first[:] = size = latest
        idle = (size == 0) & np.isnan(measured[:, _STEEPEST])  # it has no loss, and only relays
        measured[:, _SIZE] = np.where(idle, np.nan, size)
        noise = norms(m - v) * np.sqrt(self.eta / 2)
        measured[:, _DELAY] = agreed[:, _DELAY] * size / (_SIGNAL * noise)
        measured[size > self._first, _DELAY] = 0  # worse off than at the start: slow down
        if faulty is not None:
            measured[faulty] = np.nan
        if self._averaging == "auto":
            v[size > _STALE * np.maximum(latest, agreed[:, _SIZE])] = 0
        return Answer(m, faulty)

    def _vote(self, t: int, agreed: Floats, shared: Floats) -> Floats:
        """Propose the next alpha and gamma from levels that are mixed, then vote. Returns tau."""
        size, steepest, flattest, delay = agreed.T
        clock: Floats = max(1, t - WARM_UP) / np.maximum(delay, 1)
        shared[:, -2] = -np.log(np.maximum(steepest, self.coverage * flattest * clock / _STEP))
        shared[:, -1] = np.log(_CLIP * size)
        voting.vote(t, shared[:, : self.levels], agreed, self._measured)
        # Levels must not run on where they no longer matter, or they come back too late.
        voting.confine(shared[:, _DELAY], -0.5, math.log(_MAX_DELAY))
        voting.confine(shared[:, _FLATTEST], shared[:, _STEEPEST] - 14, shared[:, _STEEPEST] + 1)
        return clock

    def _follow_agreed(self, alpha: Floats, gamma: Floats, clock: Floats) -> None:
        if self._averaging == "auto":  # an agent that joins late starts with a plain mean
            np.maximum(_AVERAGING / (clock + _AVERAGING), 1 / self.steps[0], out=self.eta)
        if self._step == "auto":  # an agent with a steeper loss than most holds back its own step
            np.fmin(alpha, 1.5 / self._measured[:, _STEEPEST], out=self.alpha)
            # With another threshold, or none, keep the length that a typical step would have.
            if self._clip is None:
                self.alpha *= _CLIP
            elif self._clip != "auto":
                self.alpha *= np.maximum(1, gamma / self.gamma)
