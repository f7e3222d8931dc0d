"""A round for a field that moves: a clock, schedules that never decay, and a judge of sensors."""

from typing import Protocol, runtime_checkable

import numpy as np

from p2p_agent.algorithms import mixing
from p2p_agent.algorithms.algorithm import Rules
from p2p_agent.algorithms.gossip import WARM_UP, Gossip
from p2p_agent.algorithms.neighborhood import Neighborhood
from p2p_agent.algorithms.settings import Descent, Schedule
from p2p_agent.algorithms.state import Observation, State
from p2p_agent.algorithms.steps import Rates
from p2p_agent.arrays import Bools, Floats
from p2p_agent.errors import InputError
from p2p_agent.problems.field.basis import Basis
from p2p_agent.problems.field.clock import FIRST, Clock
from p2p_agent.problems.field.estimates import Rows, blank_rows, describe
from p2p_agent.problems.field.faults import Faults
from p2p_agent.problems.field.readings.series import Offer, Readings

_STEP = 0.7  # of the way to its own reading
_CLIP = 1.5  # median residuals
_SHRINK = 0.002
_STRIDE = 0.3
_RANGE = 60.0
_IDLE_S = 1.0


@runtime_checkable
class Sensors(Protocol):
    """What a tracker may know of its problem. The readings reach it only as gradients."""

    ids: Floats
    basis: Floats  # a row for each sensor: the field at its place is basis . x
    network: Basis  # of all the sensors, whose places everyone knows
    patience: int | None
    latest: Readings
    fresh: Bools
    present: Bools

    def seek(self, start: Floats, until: Floats) -> None: ...
    def offer(self) -> Offer: ...
    def spell(self, time: float) -> str: ...


def check_tracks(settings: Descent) -> None:
    if any(isinstance(schedule, Schedule) for schedule in settings.schedules):
        raise InputError("algorithm: a field sets its own schedules; leave them out")
    if settings.forgers:
        raise InputError("algorithm.forgers: a field's clock cannot withstand forged messages")


class Tracker:
    """Stands in for `Algorithm`, with the same step and mixing rules and other schedules:

        alpha = 0.7 / |basis|^2      gamma = 1.5 |basis| median |residual|      eta = 1

    The median is voted on as in `voting`. Each round also shrinks the bumps a little, which keeps
    the field smooth where no sensor holds it.
    """

    def __init__(
        self, settings: Descent, rules: Rules, state: State, sensors: Sensors, period: int
    ) -> None:
        check_tracks(settings)
        self.state, self._rules, self._sensors, self._period = state, rules, sensors, period
        clips, self._quarantines = settings.schedules.clip is not None, settings.quarantines
        self.defends = clips or rules.mix is not mixing.average
        self.votes = Gossip(state, cautious=True)
        self.votes.declare(["residual"], bounds=[])
        self._clock = Clock(state, self.votes, sensors.ids, sensors.patience)
        network, own = sensors.network, sensors.ids.astype(int)
        self._judge = Faults(
            state, network.spacings()[own], network.leverages(_SHRINK / _STEP)[own]
        )
        self._judges, self._bumps = clips, network.bumps
        # Bumps would take up a covariate's part of the field, and be slow to give it back.
        self._bumps_from = FIRST // 2 + bool(network.covariates.size)
        self._squares = np.vecdot(sensors.basis, sensors.basis)
        self._clip = _CLIP * np.sqrt(self._squares)
        self._alpha, self._gamma = state.number("alpha"), state.number("gamma", 1)
        self._rates = Rates(self._alpha[:, None], self._gamma[:, None], 1.0)
        self.threshold = self._gamma if clips else None
        self._v, self._length = state.vector("estimator"), state.number("norm")
        self._kept, self._kept_level = state.vector("kept"), state.number("kept residual")
        self._moved = state.number("moved")  # it has worked since it kept those
        self.estimates: Rows | None = None  # of the time that this round has finished
        self.pause_s = 0.0  # before the next round

    def begin(self, t: int, votes: Floats) -> None:
        clock, sensors, turns = self._clock, self._sensors, t % self._period == 0
        self.votes.open(t, votes)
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
        self.pause_s = _IDLE_S if idle else 0

    def step(self, seen: Observation) -> None:
        t, x, m, faulty = seen.t, seen.x, seen.m, seen.faulty
        sensors, clock = self._sensors, self._clock
        phase, level = t % self._period, self.votes["residual"]
        if phase == 0 or not self._steady:
            self._rest(x, level, phase == 0)
        self._moved[:] = clock.working
        if phase == 0:
            m = seen.oracles.gradients(x)
        reads = self._reads if faulty is None else self._reads & ~faulty
        residual, median = np.vecdot(m, sensors.basis) / -self._squares, np.exp(level)
        self.estimates = None
        if phase == self._period - 1 and (done := clock.working & (clock.worked >= FIRST)).any():
            self._conclude(t, x, residual, done, reads & sensors.fresh)

        stride, steps = _STRIDE * (reads & (residual != 0)), reads  # a perfect fit abstains
        if not self._steady:  # find the readings' unit, the constant, the covariates, the bumps
            age = (clock.worked - 1) * self._period + phase
            stride *= np.maximum(1, 25 * 0.8 ** np.clip(age, 0, WARM_UP))
            steps = reads & (age >= WARM_UP)
            m[age < FIRST // 3 * self._period, 1:] = 0
            m[age < self._bumps_from * self._period, self._bumps] = 0
        level += stride * np.sign(np.abs(residual) - median)
        self.votes.confine("residual", -_RANGE, _RANGE)
        if self._quarantines:
            steps = steps & ~self._judge.useless
        self._alpha[:], self._gamma[:] = _STEP * steps / self._squares, self._clip * median
        x[:, self._bumps] *= 1 - _SHRINK
        self._length[:] = self._rules.step(x, self._v, m, self._rates)

    def _rest(self, x: Floats, level: Floats, turns: bool) -> None:
        """Undo the mixing of idle rounds, so that no bit depends on when readings arrive."""
        if turns:
            moved = self._moved > 0
            floor = np.log(np.maximum(self._judge.typical, np.exp(-_RANGE)))
            self._kept[moved], self._kept_level[moved] = x[moved], np.maximum(level, floor)[moved]
        back = turns | ~self._clock.working
        x[back], level[back] = self._kept[back], self._kept_level[back]

    def _conclude(self, t: int, x: Floats, residual: Floats, done: Bools, new: Bools) -> None:
        sensors, judge, start = self._sensors, self._judge, self._clock.start
        field, median = np.vecdot(x, sensors.basis), self.votes.agreed("residual")
        judge.review(t, start, field, residual, median, done, done & new & self._judges)
        rows = blank_rows(*x.shape)
        rows["agent"], rows["time"], rows["x"] = sensors.ids, start, x
        rows["read"] = np.where(new, sensors.latest.times, np.nan)
        spelt = {time: sensors.spell(time) for time in np.unique(start[done])}
        labels = zip(new, sensors.latest.labels, start, strict=True)
        rows["label"] = [(own if has else spelt.get(at, "")).encode() for has, own, at in labels]
        for name in ("fault", "onset", "size", "typical"):
            rows[name] = getattr(judge, name)
        self.estimates = rows[done]

    def mix(self, near: Neighborhood) -> None:
        self.votes.mix(near, self._rules.mix)

    def readings(self) -> dict[str, Floats]:
        readings = {"norm": self._length.copy(), "step": self._alpha.copy()}
        if not self._judges:
            return readings
        return readings | {
            "threshold": self._gamma.copy(),
            "score": self._judge.score.round(6),
            "suspect": self._judge.named.astype(float),
            "since": self._judge.since.copy(),
            "quarantined": (self._quarantines & self._judge.useless).astype(float),
        }

    def evidence(self, row: int) -> str:
        judge, spell = self._judge, self._sensors.spell
        if not judge.named[row]:
            return f"By {spell(self._clock.start[row])} its readings fit the field again."
        sign = describe(judge.fault[row], judge.size[row], judge.typical[row])
        return f"Since {spell(judge.onset[row])}: {sign}."
