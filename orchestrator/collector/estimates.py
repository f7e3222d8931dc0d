"""Keeps the estimates of a field that nodes on other machines send."""

from pathlib import Path

import numpy as np

from orchestrator.folder import node_files
from p2p_agent.arrays import Ints
from p2p_agent.data.places import Places
from p2p_agent.files.results import writing
from p2p_agent.problems.field.estimates import FILE, Fault, Writer, blank_rows
from p2p_agent.protocol.wire import Rejected


class Estimates:
    def __init__(self, folder: Path, dimension: int, places: Places) -> None:
        self._folder, self._layout = folder, blank_rows(0, dimension).dtype
        self._writer = Writer(folder, dimension, places.model_dump(), anew=False)

    def add(self, station: int, owned: Ints, data: bytes) -> None:
        if len(data) % self._layout.itemsize:
            raise Rejected("malformed")
        rows = np.frombuffer(data, self._layout)
        if not (np.isin(rows["agent"], owned) & np.isin(rows["fault"], [0, *Fault])).all():
            raise Rejected("malformed")
        if not (np.isfinite(rows["time"]).all() and np.isfinite(rows["x"]).all()):
            raise Rejected("non-finite")
        if not (node_files(self._folder, station).out / FILE).exists():  # else it is here already
            with writing(self._folder):
                self._writer.add(rows)
