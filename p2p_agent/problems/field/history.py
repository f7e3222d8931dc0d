"""The estimates in a run's or a node's folder, put in order by sensor and time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from p2p_agent.arrays import Floats, Ints, Records
from p2p_agent.data.places import Places
from p2p_agent.errors import InputError
from p2p_agent.files.toml import validate
from p2p_agent.problems.field.basis import Basis
from p2p_agent.problems.field.estimates import FILE, Fault, describe, files_in, read_rows

_SILENT, _SILENT_GAPS = 8, 5  # times, and its usual gaps between readings


class History:
    """The rows stay on the disk. Arrays have an axis for `sensors` first, and for `times` last."""

    def __init__(self, folder: Path) -> None:
        found = [read_rows(path) for path in files_in(folder)]
        self._parts = [rows for _, rows in found if len(rows)]
        if not self._parts:
            raise InputError(f"{folder}: no time of the field has been fitted yet")
        self.places = validate(Places, found[0][0], folder / FILE)
        self.basis = Basis(self.places)
        self.times: Floats = np.unique(np.concatenate([rows["time"] for rows in self._parts]))
        self.sensors: Ints = np.unique(np.concatenate([rows["agent"] for rows in self._parts]))
        if (
            any(places != found[0][0] for places, _ in found)
            or any(rows["x"].shape[1] != self.basis.dimension for rows in self._parts)
            or not 0 <= self.sensors[0] <= self.sensors[-1] < len(self.places.names)
        ):
            raise InputError(f"{folder}: its {FILE} is damaged, or holds more than one run")
        self.read, self.faults = self._spread("read"), np.nan_to_num(self._spread("fault"))
        self.labels = self._labels()

    def _placed(self) -> Iterator[tuple[Records, Ints, Ints]]:
        for rows in self._parts:
            sensor = np.searchsorted(self.sensors, rows["agent"])
            yield rows, sensor, np.searchsorted(self.times, rows["time"])

    def _spread(self, name: str) -> Floats:
        spread = np.full((len(self.sensors), len(self.times)), np.nan)
        for rows, sensor, time in self._placed():
            spread[sensor, time] = rows[name]
        return spread

    def _labels(self) -> list[str]:
        """Each time is spelt as its earliest reading is, by the first sensor that has one then."""
        order = np.where(np.isnan(self._spread("time")), np.inf, np.nan_to_num(self.read, nan=1e99))
        speaker, labels = (
            order.argmin(axis=0),
            np.zeros(len(self.times), self._parts[0]["label"].dtype),
        )
        for rows, sensor, time in self._placed():
            speaks = sensor == speaker[time]
            labels[time[speaks]] = rows["label"][speaks]
        return [label.decode(errors="replace") for label in labels]

    def fits(self, first: int = 0, every: int = 1) -> Floats:
        """By sensor, basis function and time; of the times, those in [first::every]."""
        shape = len(self.sensors), self.basis.dimension, len(self.times[first::every])
        fits = np.full(shape, np.nan)
        for rows, sensor, time in self._placed():
            kept = (time >= first) & ((time - first) % every == 0)
            fits[sensor[kept], :, (time[kept] - first) // every] = rows["x"][kept]
        return fits

    def spells(self) -> list[dict[str, Any]]:
        """Each stretch of time for which a sensor was named, with the evidence at its worst."""
        onset, size, typical = map(self._spread, ("onset", "size", "typical"))
        edges = np.diff(self.faults > 0, axis=1, prepend=False, append=False)
        spells = []
        for (row, first), (_, end) in np.argwhere(edges).reshape(-1, 2, 2).tolist():
            kinds = self.faults[row, first:end]
            usual = kinds == np.bincount(kinds.astype(int)).argmax()
            worst = first + int((np.abs(size[row, first:end]) * usual).argmax())
            began = min(first, int(np.searchsorted(self.times, onset[row, worst])))
            spells.append(
                {
                    "id": int(self.sensors[row]),
                    "sensor": self.places.names[self.sensors[row]],
                    "fault": Fault(int(self.faults[row, worst])).name.lower(),
                    "began": self.labels[began],
                    "named": self.labels[first],
                    "released": self.labels[end] if end < len(self.times) else None,
                    "times": end - first,
                    "evidence": describe(*(a[row, worst] for a in (self.faults, size, typical))),
                }
            )
        return [*spells, *self._silences()]

    def _silences(self) -> Iterator[dict[str, Any]]:
        """Where a sensor has missed many times in a row, and far more than it usually does."""
        for sensor, read in zip(self.sensors.tolist(), self.read, strict=True):
            heard = np.flatnonzero(np.isfinite(read))
            missed = np.diff(heard, append=len(read)) - 1
            usual = 1 + np.median(missed[:-1]) if len(heard) > 1 else 1
            for at in np.flatnonzero(missed >= max(_SILENT, _SILENT_GAPS * usual)).tolist():
                first, end = heard[at] + 1, heard[at] + 1 + missed[at]
                yield {
                    "id": sensor,
                    "sensor": self.places.names[sensor],
                    "fault": "silent",
                    "began": self.labels[first],
                    "named": self.labels[first],
                    "released": self.labels[end] if end < len(read) else None,
                    "times": int(missed[at]),
                    "evidence": f"it gave no reading for {missed[at]:,} times in a row",
                }
