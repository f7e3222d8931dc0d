"""A field that moves through time, of which each sensor has only its own readings."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.algorithms.algorithm import Parts
from p2p_agent.algorithms.setup import Setup
from p2p_agent.arrays import Floats, Ints, fingerprint
from p2p_agent.files.schema import digest
from p2p_agent.problems.field.basis import Basis
from p2p_agent.problems.field.readings.series import NEVER, Offer, Series
from p2p_agent.problems.field.readings.source import Source
from p2p_agent.problems.field.tracking import Tracking
from p2p_agent.problems.oracle import INTACT, Block, Problem, Tampering

if TYPE_CHECKING:
    from p2p_agent.problems.field.kind import FieldKind


class Sensors(Problem):
    """gradient = (basis . x - reading) basis, at the time in hand; 0 with no reading."""

    def __init__(self, settings: "FieldKind", block: Block, tampering: Tampering) -> None:
        super().__init__(settings, block, tampering)
        places = settings.places_of(block.graph)
        basis = self.network = Basis(places)
        self.dimension = basis.dimension
        self.basis, self.ids = basis.at_sensors[list(block.agents)], np.array(block.agents, float)
        self.patience = settings.patience_s if settings.follow else None
        self.recipe = f"at the places {digest([places.model_dump(), settings.follow])}"
        self._source, self._series = Source(settings, block.agents), Series(len(block.agents))
        self.spell = self._source.calendar.spell
        if not settings.follow:
            self._series.add(readings := self._source.read())
            self.fingerprint = fingerprint(readings[:3])
        self._take(np.full(len(block.agents), -NEVER))

    def seek(self, start: Floats, until: Floats) -> None:
        """Take each sensor's reading for the time from `start` until `until`."""
        self._series.pass_to(until)
        self._look()  # a resumed node has yet to read the time in hand
        self._take(start)

    def _take(self, start: Floats) -> None:
        self.latest, self.fresh = self._series.latest(start)
        self.present = np.isfinite(self.latest.values)

    def offer(self) -> Offer:
        self._look()
        return self._series.offer()

    def _look(self) -> None:
        for readings in self._source.news():
            self._series.add(readings)

    def parts(self, setup: Setup) -> Parts:
        tracking = self.tracking = Tracking(setup, self)
        return Parts(tracking, tracking.faults if setup.settings.clips else None)

    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        out[:] = self.misfit(slice(None), INTACT, x)

    def of(self, agents: Sequence[int], tampering: Tampering = INTACT) -> Problem:
        return _Misread(self, self.block._replace(agents=agents), tampering)

    def misfit(self, rows: slice | Ints, tampering: Tampering, x: Floats) -> Floats:
        gain = -tampering.gain if tampering.flip else tampering.gain
        basis, readings = self.basis[rows], gain * self.latest.values[rows] + tampering.shift
        return np.where(self.present[rows], np.vecdot(basis, x) - readings, 0)[:, None] * basis


class _Misread(Problem):
    """A view of some of the sensors. A problem of their own would lack the others' clock."""

    settings: Sensors

    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        rows = np.searchsorted(self.settings.ids, self.block.agents)
        out[:] = self.settings.misfit(rows, self.tampering, x)
