"""Writes `estimates.bin`, in a node's folder or in a collector's."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from p2p_agent.arrays import Ints, Records
from p2p_agent.data.places import Places
from p2p_agent.files.atomic import replacing
from p2p_agent.problems.field.basis import Basis
from p2p_agent.problems.field.estimates import FILE, FORMAT, Fault, blank_rows, files_in, read_rows
from p2p_agent.problems.field.history import History
from p2p_agent.problems.field.oracle import Sensors
from p2p_agent.problems.field.readings.series import NEVER
from p2p_agent.problems.kind import Recorder
from p2p_agent.problems.model import Model
from p2p_agent.problems.oracle import Problem

_MAX_SAVED_NUMBERS = 5_000_000  # a larger model is read from its folder


class Estimates(Recorder):
    """A resumed run may write a time again; its last row counts."""

    def __init__(self, folder: Path, places: Places, anew: bool) -> None:
        self._path, self._anew, dimension = folder / FILE, anew, Basis(places).dimension
        head = {"format": FORMAT, "dimension": dimension, "places": places.model_dump()}
        self._head, self._layout = f"{json.dumps(head)}\n".encode(), blank_rows(0, dimension).dtype

    def add(self, records: Records) -> None:
        if self._anew or not self._path.exists():
            with replacing(self._path) as file:
                file.write(self._head)
            self._anew = False
        with self._path.open("r+b") as file:
            torn = (
                file.seek(0, 2) - len(self._head)
            ) % records.itemsize  # by a kill or a full disk
            file.seek(-torn, 2)
            file.write(records.tobytes())

    def add_sent(self, data: bytes, agents: Ints, theirs: Path) -> None:
        if len(data) % self._layout.itemsize:
            raise ValueError("malformed")
        rows = np.frombuffer(data, self._layout)
        if not (np.isin(rows["agent"], agents) & np.isin(rows["fault"], [0, *Fault])).all():
            raise ValueError("malformed")
        if not (np.isfinite(rows["time"]).all() and np.isfinite(rows["x"]).all()):
            raise ValueError("non-finite")
        if not (theirs / FILE).exists():  # else they are here already
            self.add(rows)

    def sync(self) -> None:
        with suppress(OSError), self._path.open("rb") as file:  # the checkpoint will fail too
            os.fsync(file.fileno())

    def lacks(self, problem: Problem) -> list[str]:
        assert isinstance(problem, Sensors)
        rows = read_rows(self._path)[1] if self._path.exists() else blank_rows(0, 1)
        lost, last, judge = 0, -NEVER, problem.tracking.faults
        for agent, done in zip(problem.block.agents, judge.times, strict=True):
            held = np.unique(rows["time"][rows["agent"] == agent])
            if done - len(held) > lost:
                lost, last = int(done) - len(held), held.max(initial=-NEVER)
        since = f"after {problem.spell(last)}" if last > -NEVER else "from the first"
        if (until := judge.time.max()) > -NEVER:  # an older checkpoint does not say
            since += f" and up to {problem.spell(until)}"
        text = f"{self._path} has lost {lost:,} of the times that were fitted, {since}"
        return [f"{text}; a new run would fit them again"] * (lost > 0)

    def results(self, finished: bool) -> tuple[Model | None, dict[str, Any]]:
        from p2p_agent.problems.field.model import FieldModel

        if not files_in(self._path.parent):
            return None, {"model": None, "field": {"times": 0, "faults": []}}
        history = History(self._path.parent)
        span = {"times": len(history.times), "first": history.labels[0], "last": history.labels[-1]}
        small = history.read.size * history.basis.dimension <= _MAX_SAVED_NUMBERS
        model = FieldModel.of(history) if finished and small else None
        said = model and {"origin": model.origin}
        return model, {"model": said, "field": span | {"faults": history.spells()}}
