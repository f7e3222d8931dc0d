"""The schedules of a field that moves: they keep its clock, and show each time to its judge."""

from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.algorithms.gossip import WARM_UP
from p2p_agent.algorithms.schedules.automatic import Schedules
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation
from p2p_agent.arrays import Bools, Floats
from p2p_agent.problems.field.clock import FIRST, Clock, period_of
from p2p_agent.problems.field.estimates import blank_rows
from p2p_agent.problems.field.faults import Faults

if TYPE_CHECKING:
    from p2p_agent.problems.field.oracle import Sensors

_STEP = 0.7  # of the way to its own reading
_CLIP = 1.5  # median residuals
_SHRINK = 0.002
_STRIDE = 0.3
_RANGE = 60.0
_IDLE_S = 1.0


class Tracking(Schedules):
    """Schedules that never decay, and are 0 for a sensor with nothing to fit:

        alpha = 0.7 / |basis|^2      gamma = 1.5 |basis| median |residual|      eta = 1

    The median is found by gossip. Each round also shrinks the bumps a little, which keeps the
    field smooth where no sensor holds it. The readings reach this only as gradients.
    """

    def __init__(self, setup: Setup, sensors: "Sensors") -> None:
        super().__init__(setup)
        state, network, own = setup.state, sensors.network, sensors.ids.astype(int)
        self._sensors, self._period = sensors, period_of(setup.graph)
        self._votes.cautious = True  # the clock is a bound, under any rule
        self._votes.declare(["residual"], bounds=[])
        self._clock = Clock(state, self._votes, sensors.ids, sensors.patience)
        leverages = network.leverages(_SHRINK / _STEP)[own]
        self.faults = Faults(state, network.spacings()[own], leverages, sensors.spell)
        self._judges, self._bumps = setup.settings.clips, network.bumps
        # Bumps would take up a covariate's part of the field, and be slow to give it back.
        self._bumps_from = FIRST // 2 + bool(network.covariates.size)
        self._squares = np.vecdot(sensors.basis, sensors.basis)
        self._unit = _CLIP * np.sqrt(self._squares)
        self.rates = self.rates._replace(eta=1.0)
        self._kept, self._kept_level = state.vector("kept"), state.number("kept residual")
        self._moved = state.number("moved")  # it has worked since it kept those

    def begin(self, t: int) -> None:
        self.steps += 1
        clock, sensors, turns = self._clock, self._sensors, t % self._period == 0
        if turns and t:
            clock.turn()
        if clock.read():
            sensors.seek(clock.start, clock.until)
            self._reads = clock.working & sensors.present
            self._steady = bool(clock.working.all() and clock.worked.min() >= FIRST)
        if turns:
            clock.offer(sensors.offer())
        clock.spread()
        idle = turns and t and sensors.patience and not clock.working.any()
        sensors.pause_s = _IDLE_S if idle else 0

    def adapt(self, seen: Observation, v: Floats) -> None:
        t, x, m, faulty = seen.t, seen.x, seen.m, seen.faulty
        sensors, clock = self._sensors, self._clock
        phase, level = t % self._period, self._votes["residual"]
        if phase == 0 or not self._steady:
            self._rest(x, level, phase == 0)
        self._moved[:] = clock.working
        if phase == 0:
            m[:] = seen.oracles.gradients(x)
        reads = self._reads if faulty is None else self._reads & ~faulty
        residual, median = np.vecdot(m, sensors.basis) / -self._squares, np.exp(level)
        sensors.records = None
        if phase == self._period - 1 and (done := clock.working & (clock.worked >= FIRST)).any():
            self._conclude(t, x, residual, done, reads & sensors.fresh)

        stride, steps = _STRIDE * (reads & (residual != 0)), reads  # a perfect fit abstains
        if not self._steady:  # find the readings' unit, the constant, the covariates, the rest
            age = (clock.worked - 1) * self._period + phase
            stride *= np.maximum(1, 25 * 0.8 ** np.clip(age, 0, WARM_UP))
            steps = reads & (age >= WARM_UP)
            m[age < FIRST // 3 * self._period, 1:] = 0
            m[age < (self._bumps_from - 1) * self._period, sensors.network.slopes] = 0
            m[age < self._bumps_from * self._period, self._bumps] = 0
        level += stride * np.sign(np.abs(residual) - median)
        self._votes.confine("residual", -_RANGE, _RANGE)
        self.alpha[:], self.gamma[:] = _STEP * steps / self._squares, self._unit * median
        x[:, self._bumps] *= 1 - _SHRINK

    def _rest(self, x: Floats, level: Floats, turns: bool) -> None:
        """Undo the mixing of idle rounds, so that no bit depends on when readings arrive."""
        if turns:
            moved = self._moved > 0
            floor = np.log(np.maximum(self.faults.typical, np.exp(-_RANGE)))
            self._kept[moved], self._kept_level[moved] = x[moved], np.maximum(level, floor)[moved]
        back = turns | ~self._clock.working
        x[back], level[back] = self._kept[back], self._kept_level[back]

    def _conclude(self, t: int, x: Floats, residual: Floats, done: Bools, new: Bools) -> None:
        sensors, judge, start = self._sensors, self.faults, self._clock.start
        field, median = np.vecdot(x, sensors.basis), self._votes.agreed("residual")
        judge.weigh(t, start, field, residual, median, done, done & new & self._judges)
        rows = blank_rows(*x.shape)
        rows["agent"], rows["time"], rows["x"] = sensors.ids, start, x
        rows["read"] = np.where(new, sensors.latest.times, np.nan)
        spelt = {time: sensors.spell(time) for time in np.unique(start[done])}
        labels = zip(new, sensors.latest.labels, start, strict=True)
        rows["label"] = [(own if has else spelt.get(at, "")).encode() for has, own, at in labels]
        for name in ("fault", "onset", "size", "typical"):
            rows[name] = getattr(judge, name)
        sensors.records = rows[done]
