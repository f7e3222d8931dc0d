"""Some sensors' readings in the order of time, and where each sensor is among them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2p_agent.arrays import Bools, Floats, Ints

NEVER = 1e30  # later than any time, yet small enough to send
_GAPS = 5  # the latest gaps between its readings tell a sensor's interval
_EARLY = 0.75  # of its interval: a sensor expects no new reading before


class Readings(NamedTuple):
    """Parallel arrays. `rows` says whose each reading is, by the sensor's row in a block."""

    rows: Ints
    times: Floats
    values: Floats
    labels: NDArray[np.object_]  # the times as they were spelt

    def take(self, which: Ints | Bools) -> "Readings":
        return Readings(self.rows[which], self.times[which], self.values[which], self.labels[which])


def joined(parts: Iterable[Readings]) -> Readings:
    none = Readings(np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0, object))
    return Readings(*map(np.concatenate, zip(none, *parts, strict=True)))


class Offer(NamedTuple):
    """What each sensor has yet to give."""

    first: Floats  # the time of its next reading, or NEVER
    end: Floats  # a time that begins with that reading should end here
    last: Floats  # the time of its last reading


class Series:
    """Each sensor's readings lie between two blank ones, at -NEVER and NEVER."""

    def __init__(self, sensors: int) -> None:
        self._sensors = sensors
        self._until = np.full(sensors, -NEVER)
        self._hold(joined([]))

    def __len__(self) -> int:
        return len(self._all.rows) - 2 * self._sensors

    def add(self, new: Readings) -> None:
        """Take in readings, and forget the old ones that no longer matter."""
        held = self._all
        recent = np.arange(len(held.rows)) >= self._next[held.rows] - _GAPS - 1
        self._hold(joined([held.take(recent & (np.abs(held.times) < NEVER)), new]))

    def _hold(self, readings: Readings) -> None:
        blanks = Readings(
            np.arange(self._sensors).repeat(2),
            np.tile([-NEVER, NEVER], self._sensors),
            np.full(2 * self._sensors, np.nan),
            np.full(2 * self._sensors, "", object),
        )
        rows, times, _, _ = self._all = _in_order(joined([readings, blanks]))
        self._firsts, self._ends = np.flatnonzero(times == -NEVER), np.flatnonzero(times == NEVER)
        past = np.bincount(rows[times < self._until[rows]], minlength=self._sensors)
        self._next = self._firsts + np.maximum(past, 1)

    def pass_to(self, until: Floats) -> None:
        """Count each sensor's readings before `until` as given."""
        self._until = np.maximum(self._until, until)
        while (behind := self._all.times[self._next] < self._until).any():
            self._next += behind

    def latest(self, start: Floats) -> tuple[Readings, Bools]:
        """Each sensor's last given reading, and whether it was taken since `start`.

        An older one still stands for the sensor's interval. After that its value is NaN.
        """
        at = self._next - 1
        readings = self._all.take(at)
        fresh = readings.times >= start
        readings.values[~fresh & ~(start - readings.times < 0.99 * self._interval(at))] = np.nan
        return readings, fresh

    def offer(self) -> Offer:
        times, at = self._all.times, self._next
        second = times[np.minimum(at + 1, self._ends)]
        end = np.fmin(second, times[at] + _EARLY * self._interval(at))
        return Offer(times[at], end, times[self._ends - 1])

    def _interval(self, at: Ints) -> Floats:
        """The median of the gaps that lead up to these readings, or NaN if there is none."""
        window = np.maximum(at - _GAPS, self._firsts + 1)[:, None] + np.arange(_GAPS + 1)
        gaps = np.diff(self._all.times[np.minimum(window, self._ends[:, None])])
        gaps[window[:, 1:] >= self._ends[:, None]] = np.nan
        middle = np.maximum(np.isfinite(gaps).sum(axis=1) - 1, 0) // 2
        medians: Floats = np.sort(gaps)[np.arange(self._sensors), middle]
        return medians


def _in_order(readings: Readings) -> Readings:
    """Sorted by sensor and time. A sensor's different values for one time become their mean."""
    readings = readings.take(np.lexsort((readings.values, readings.times, readings.rows)))
    moved = np.r_[True, (np.diff(readings.rows) != 0) | (np.diff(readings.times) != 0)]
    distinct = moved | np.r_[True, np.diff(readings.values) != 0]
    firsts = np.flatnonzero(moved[distinct])
    values = readings.values[distinct]
    means = np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))
    return readings.take(moved)._replace(values=means)
