"""A field that moves through time, of which each sensor has only its own readings."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.places import Places
from p2p_agent.errors import InputError
from p2p_agent.files.schema import digest
from p2p_agent.problems.field.basis import Basis
from p2p_agent.problems.field.kind import FieldSettings
from p2p_agent.problems.field.readings.series import NEVER, Offer, Series
from p2p_agent.problems.field.readings.source import Source
from p2p_agent.problems.oracle import Block, Problem, Tampering


def places_of(settings: FieldSettings, agents: Sequence[int]) -> Places:
    if settings.places is None or list(agents) != list(range(len(settings.places.names))):
        raise InputError(
            "problem.places: should hold a place for each of the agents 0, 1, 2 and so on; the "
            'orchestrator writes it from a [graph] of the kind "positions"'
        )
    return settings.places


class Field(Problem):
    """gradient = (basis . x - reading) basis, at the time in hand; 0 with no reading."""

    def __init__(self, settings: FieldSettings, block: Block) -> None:
        super().__init__()
        places = places_of(settings, list(block.graph))
        basis = self.network = Basis(places)
        self.dimension = basis.dimension
        self.basis, self.ids = basis.at_sensors[list(block.agents)], np.array(block.agents, float)
        self.patience = settings.patience_s if settings.follow else None
        self.recipe = f"at the places {digest([places.model_dump(), settings.follow])}"
        self._source, self._series = Source(settings, block.agents), Series(len(block.agents))
        self.spell = self._source.calendar.spell
        if not settings.follow:
            self._series.add(self._source.read())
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

    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        out[:] = self._gradients(slice(None), Tampering(), x)

    def tampered(self, agents: Sequence[int], tampering: Tampering) -> Callable[[Floats], Floats]:
        return partial(self._gradients, np.searchsorted(self.ids, agents), tampering)

    def _gradients(self, rows: slice | Ints, tampering: Tampering, x: Floats) -> Floats:
        gain = -tampering.gain if tampering.flip else tampering.gain
        basis, readings = self.basis[rows], gain * self.latest.values[rows] + tampering.shift
        return np.where(self.present[rows], np.vecdot(basis, x) - readings, 0)[:, None] * basis
