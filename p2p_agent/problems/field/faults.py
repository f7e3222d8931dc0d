"""Naming the sensors whose readings do not fit the field that the others see."""

from collections.abc import Callable

import numpy as np

from p2p_agent.algorithms.judges.suspects import Suspects
from p2p_agent.algorithms.state import Observation, State
from p2p_agent.arrays import Bools, Floats
from p2p_agent.problems.field.estimates import Fault, describe

# Sizes are in typical residuals, and memories in readings.
_MOST = 12.0  # that one reading counts for
_FAR, _WILD, _NEAR = 3.0, 8.0, 2.5
_HABIT = 2.0
_USUAL_SPACING = 2.0  # places that lie at random reach this
_LEEWAY, _LEVERAGE = 4.0, 0.9  # at most, so that any sensor can be named
_SWING = 0.1  # of the field's own swing: residuals below this matter to no one
_JUMP = 12.0
_STEP = 4.0  # times the residuals before it: a fault is dated from there
_STILL, _MOVED = 0.1, 6.0
_LATELY, _DAY, _LONG, _EVER = 6, 24, 48, 240
_STUCK = 12


class Faults(Suspects):
    """Each sensor weighs its own residual r: its reading less the field at its place. It is

    - *stuck* once its reading has stood still 12 times while the field moved by 6, unless
      at 0, where a sound gauge of rain or light rests;
    - *off* once r averages beyond 3, or |r| beyond 8, until its latest readings come within 2.5;
    - *spiking* from the second time that its reading and r leap by 12, until the leaps stop.

    A station on the coast or on a hill has a residual of its own. So r is counted from the
    sensor's habit, which it learns slowly and only up to 2.

    The others know less of the field at a remote sensor, so what counts as off grows with its
    `spacing`. A sensor that only relays no longer draws the fit toward itself, so its r is
    studentized by the `leverage` that it had.
    """

    def __init__(
        self, state: State, spacing: Floats, leverage: Floats, spell: Callable[[float], str]
    ) -> None:
        super().__init__(state, [])
        self._spell = spell
        self._leeway = np.clip(spacing / _USUAL_SPACING, 1, _LEEWAY)
        self._leeway_unheard = self._leeway / np.sqrt(1 - np.minimum(leverage, _LEVERAGE))

        def number(name: str, start: float = 0) -> Floats:
            return state.number(f"fault {name}", start)

        self.fault, self.time = number("kind"), number("time", np.nan)
        self.onset, self.size = number("onset"), number("size")
        self.typical = number("typical")  # the median |r| over the sensors, in the long run
        self.times, self._count = number("times"), number("count")
        self._mean, self._swing = number("field mean"), number("field swing")
        self._habit, self._offset = number("habit"), number("offset")
        self._far, self._lately, self._calm_at = number("far"), number("lately"), number("calm at")
        self._off, self._bias = number("off"), number("bias")
        self._reading, self._residual = number("reading", np.nan), number("residual", np.nan)
        self._leaps, self._leap, self._leapt_at = (
            number("leaps"),
            number("leap"),
            number("leapt at"),
        )
        self._quiet, self._gap = number("quiet"), number("gap")
        self._held, self._held_at = number("held", np.nan), number("held at")
        self._still, self._low, self._high = number("still"), number("low"), number("high")

    @property
    def score(self) -> Floats:
        score: Floats = np.clip(np.abs(self._bias) / (2 * _FAR), 0.5 * self.named, 1)
        return score

    def review(self, seen: Observation, gamma: Floats) -> None:
        """Between its spikes a sensor is sound, and the threshold takes care of those."""
        self.named[:] = self.fault > 0
        self.ignored = self.named * (self.fault != Fault.SPIKING.value)

    def evidence(self, row: int) -> str:
        if not self.fault[row]:
            return f"By {self._spell(self.time[row])} its readings fit the field again."
        sign = describe(self.fault[row], self.size[row], self.typical[row])
        return f"Since {self._spell(self.onset[row])}: {sign}."

    def weigh(
        self, t: int, time: Floats, field: Floats, r: Floats, median: Floats, on: Bools, new: Bools
    ) -> None:
        """Weigh one time for the sensors that are `on` it. Those with a `new` reading have an r."""
        self.time[:] = time
        self.times += on
        _average(self.typical, median, on / np.clip(self.times, 1, _LONG))
        _average(self._mean, field, weight := on / np.clip(self.times, 1, _EVER))
        _average(self._swing, np.abs(field - self._mean), weight)
        usual = np.maximum(self.typical, _SWING * self._swing)
        unit = np.maximum(usual, median)  # in rough weather every residual grows

        self._count += new
        leeway = np.where(
            np.isin(self.fault, [Fault.STUCK, Fault.OFF]), self._leeway_unheard, self._leeway
        )
        signs = {
            Fault.STUCK: self._stuck(time, field, field + r, unit, new),
            Fault.OFF: self._astray(time, r, leeway * usual, leeway * unit, new),
            Fault.SPIKING: self._spiking(time, field + r, r, unit, new),
        }
        found, onsets, sizes = zip(*signs.values(), strict=True)
        fault = np.select(found, list(signs), 0)
        changed = (fault > 0) != (self.fault > 0)
        np.copyto(self.onset, np.select(found, onsets), where=fault != self.fault)
        self.fault[:], self.size[:], self.since[changed] = fault, np.select(found, sizes), t

    def _stuck(
        self, time: Floats, field: Floats, reading: Floats, unit: Floats, new: Bools
    ) -> tuple[Bools, Floats, Floats]:
        moved = new & ~(np.abs(reading - self._held) <= _STILL * unit)
        self._held[moved], self._held_at[moved], self._still[moved] = reading[moved], time[moved], 0
        self._low[moved] = self._high[moved] = field[moved]
        self._still += new
        np.minimum(self._low, field, out=self._low, where=new)
        np.maximum(self._high, field, out=self._high, where=new)
        span = self._high - self._low
        stuck = (self._still >= _STUCK) & ((span > _MOVED * unit) | (self.fault == Fault.STUCK))
        return stuck & (np.abs(self._held) > _STILL * unit), self._held_at, span

    def _astray(
        self, time: Floats, r: Floats, usual: Floats, unit: Floats, new: Bools
    ) -> tuple[Bools, Floats, Floats]:
        learns = (new & (self.fault == 0)) / np.clip(self._count, _DAY, _EVER)
        _average(self._habit, np.clip(r / unit, -_HABIT, _HABIT), learns)
        away = r - self._habit * usual
        before = np.fmax(np.abs(self._residual), np.abs(self._offset))
        steps = (np.abs(r) > _STEP * before) & (np.abs(away) > _FAR * unit) & (self._off == 0)
        calm = new & ((self._lately < _NEAR / 2) | steps) | (self._count <= 1)
        np.copyto(self._calm_at, time, where=calm)
        _average(self._bias, np.clip(away / unit, -_MOST, _MOST), new / _DAY)
        _average(self._far, np.minimum(np.abs(away) / unit, _MOST), new / _DAY)
        _average(self._lately, np.minimum(np.abs(away) / usual, _MOST), new / _LATELY)
        _average(self._offset, r, new / _LATELY)
        off = (np.abs(self._bias) > _FAR) | (self._far > _WILD) | (self._off > 0)
        off &= self._lately > _NEAR
        recovered = (self._off > 0) & ~off
        self._bias[recovered] /= 2
        self._far[recovered] /= 2
        self._off[:] = off
        return off, self._calm_at, self._offset

    def _spiking(
        self, time: Floats, reading: Floats, r: Floats, unit: Floats, new: Bools
    ) -> tuple[Bools, Floats, Floats]:
        leap = np.abs(r - self._residual)
        leaps = new & (leap > _JUMP * unit) & (np.abs(r) > np.abs(self._residual))
        leaps &= np.abs(reading - self._reading) > leap / 2
        self._reading[new], self._residual[new] = reading[new], r[new]
        self._quiet += new
        first = leaps & (self._leaps == 0)
        _average(self._gap, self._quiet, leaps / 4)
        self._gap[first], self._leapt_at[first] = _DAY / 2, time[first]
        self._leap[leaps], self._quiet[leaps] = leap[leaps], 0
        self._leaps += leaps
        self._leaps[self._quiet > np.clip(5 * self._gap, _DAY, _EVER)] = 0
        return self._leaps > 1, self._leapt_at, self._leap


def _average(mean: Floats, value: Floats, weight: Floats) -> None:
    """Move a running mean. Where the weight is 0, the value may be anything."""
    mean += np.where(weight > 0, weight * (value - mean), 0)
