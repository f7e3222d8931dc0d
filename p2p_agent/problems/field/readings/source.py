"""From tables with a row for each reading, or a column for each sensor, to sensors' readings."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.formats import Dialect, read_table
from p2p_agent.data.places import without_units
from p2p_agent.data.rows import fold, spell
from p2p_agent.errors import InputError
from p2p_agent.problems.field.readings.doubts import doubts
from p2p_agent.problems.field.readings.growing import Chunk, GrowingFile
from p2p_agent.problems.field.readings.series import NEVER, Readings, joined
from p2p_agent.problems.field.readings.times import Calendar
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.data.formats.tables.table import Table
    from p2p_agent.problems.field.kind import FieldKind

log = logging.getLogger(__name__)

_ELSEWHERE, _UNKNOWN = -1, -2  # in place of a row: another node's sensor, or no one's
_TOLD = 10  # faults of a growing file; after that, every thousandth


class Source:
    """`read` gives whole files, and refuses a bad row. `news` follows them, and skips it."""

    def __init__(self, settings: "FieldKind", agents: Sequence[int]) -> None:
        assert settings.places is not None
        self._settings, self._names = settings, settings.places.names
        self._agents, self._row_of = agents, {agent: row for row, agent in enumerate(agents)}
        self._exact = {name: agent for agent, name in enumerate(self._names)}
        self._loose = {fold(spell(name)): agent for name, agent in self._exact.items()}
        self.calendar = Calendar(settings.day_first, settings.time_zone, settings.cell_rules > 1)
        self._files: dict[Path, list[int]] = {}
        for agent in agents:
            self._files.setdefault(settings.file_of(agent), []).append(agent)
        self._growing = [
            GrowingFile(path, settings, len(owners) > 1, partial(self._wide, path), self._skip)
            for path, owners in self._files.items()
            if settings.follow
        ]
        self._repeated: set[tuple[int, float]] = set()  # readings in an hour that comes twice
        self._skipped = 0

    def read(self) -> Readings:
        settings, parts, own = self._settings, [], [self._names[agent] for agent in self._agents]
        for path, owners in self._files.items():
            names = [*settings.time_columns, settings.value, settings.sensor]
            table = without_units(
                read_table(path, names, Dialect.of(settings)), [*names, *self._names]
            )
            parts.append(self._parse(path, *self._piece(table, len(owners) > 1)))
            for doubt in doubts(parts[-1], own, settings, self.calendar.style):
                log.warning("%s: %s", path, doubt)
        readings = joined(parts)
        if silent := sorted(set(range(len(self._agents))).difference(readings.rows.tolist())):
            names = [own[row] for row in silent]
            if len(silent) == len(self._names):
                raise InputError(f"{settings.data}: no reading is from any of {listing(names)}")
            log.warning("%s: no readings from %s, which only relay", settings.data, listing(names))
        return readings

    def _piece(self, table: "Table", shared: bool) -> Chunk:
        settings, times = self._settings, [*map(table.require, self._settings.time_columns)]
        labels = [*map(" ".join, zip(*map(table.text, times), strict=True))]
        sensors: list[str] | None = None
        if wide := self._wide(table.source, table.header or []):
            columns, sensors = [at for at, _ in wide], [name for _, name in wide for _ in labels]
        else:
            if (
                table.find(settings.value) is None
                and table.find(settings.sensor) is None
                and shared
            ):
                raise InputError(
                    f"{table.where}: no column {settings.value!r}, and none with a sensor's name;"
                    f" the columns are {listing(table.names)},"
                    f" and the sensors {listing(self._names)}"
                )
            columns = [table.require(settings.value)]
            if shared or table.find(settings.sensor) is not None:
                sensors = table.text(table.require(settings.sensor))
        values, rows = _numbers(table, columns), len(table)
        return Chunk(
            sensors, labels * len(columns), values, lambda at: table.place(at % rows, times[0])
        )

    def _wide(self, path: Path, header: list[str]) -> list[tuple[int, str]]:
        """In a table with a column for each sensor, those columns and their names. Else none."""
        settings = self._settings
        if {fold(settings.sensor), fold(settings.value)}.intersection(map(fold, header)):
            return []
        times = {*map(fold, settings.time_columns)}
        columns = [(at, name) for at, name in enumerate(header) if fold(name) not in times]
        wide = [(at, name) for at, name in columns if self._row(name, path) != _UNKNOWN]
        if wide and (others := [name for at, name in columns if name and (at, name) not in wide]):
            log.warning("%s: the columns %s are not among the places", path, listing(others))
        return wide

    def news(self) -> Iterator[Readings]:
        for file in self._growing:
            for piece in file.pieces():
                yield self._parse(file.path, *piece)

    def _skip(self, cause: str) -> None:
        self._skipped += 1
        if self._skipped <= _TOLD or self._skipped % 1000 == 0:
            log.warning("%s; skipping it (%d so far)", cause, self._skipped)

    def _parse(
        self,
        path: Path,
        sensors: list[str] | None,
        labels: list[str],
        values: Floats,
        place: Callable[[int], str],
    ) -> Readings:
        if sensors is None:
            rows = np.full(len(labels), self._row_of[self._files[path][0]])
        else:
            found = {name: self._row(name, path) for name in set(sensors)}
            rows = np.array([found[name] for name in sensors], np.int64)
            if unknown := sorted(name for name, row in found.items() if row == _UNKNOWN):
                text = f"{path}: {listing(unknown)} are not among the places"
                if self._growing:
                    self._skip(text)
                else:
                    log.warning("%s, so their readings are left out", text)
        kept = np.flatnonzero((rows >= 0) & (np.abs(values) < NEVER))
        self.calendar.survey(set(labels))
        meanings: dict[str, tuple[float, float]] = {}
        times, lates = np.full((2, len(labels)), np.nan)
        for at in kept.tolist():
            if (label := labels[at]) not in meanings:
                try:
                    meanings[label] = self.calendar.seconds(label)
                except ValueError as error:
                    if not self._growing:
                        raise InputError(f"{place(at)}: {error}") from None
                    self._skip(f"{place(at)}: {error}")
                    continue
            times[at], lates[at] = meanings[label]
        for row in np.unique(rows[times < lates]).tolist():
            self._settle(
                path, row, np.flatnonzero((rows == row) & np.isfinite(times)), times, lates
            )
        return Readings(rows, times, values, np.array(labels, object)).take(np.isfinite(times))

    def _settle(self, path: Path, row: int, own: Ints, times: Floats, lates: Floats) -> None:
        """Of a sensor's readings in the hour that comes twice, the older are in summer time."""
        steps = np.diff(times[own])
        rising, falling = (steps > 0).sum(), (steps < 0).sum()
        if min(rising, falling) > 1 + len(steps) / 10:
            log.warning(
                "%s: the readings of %r are in no order, so in the hour that comes twice the first"
                " is taken for summer time; sort them, or write their offsets from UTC",
                path,
                self._names[self._agents[row]],
            )
        elif falling > rising and not self._growing:
            own = own[::-1]
        for at in own[times[own] < lates[own]].tolist():
            if (row, times[at]) in self._repeated:
                times[at] = lates[at]
            else:
                self._repeated.add((row, times[at]))

    def _row(self, name: str, path: Path) -> int:
        agent = self._exact.get(name.strip(), self._loose.get(fold(spell(name))))
        if agent is None:
            return _UNKNOWN
        ours = agent in self._row_of and self._settings.file_of(agent) == path
        return self._row_of[agent] if ours else _ELSEWHERE


def _numbers(table: "Table", columns: list[int]) -> Floats:
    """One column after the other."""
    from p2p_agent.data.formats.tables.numbers import NotANumber

    try:
        return table.numbers(columns).ravel("F")
    except NotANumber as error:
        raise InputError(f"{error}; if it marks a gap, list it in problem.missing_values") from None
