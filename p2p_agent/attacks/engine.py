"""An engine some of whose agents send forgeries in place of their values."""

from collections.abc import Sequence
from typing import Any

from p2p_agent.algorithms.neighborhood import Edge, Neighborhood
from p2p_agent.algorithms.settings import Descent
from p2p_agent.arrays import Floats, is_sound
from p2p_agent.attacks.messages import Forgery
from p2p_agent.engine import Engine, Oracle


class _TwoFaced(Neighborhood):
    """The last rows of `values` hold a message for each of these edges."""

    def __init__(self, edges: Sequence[Edge], *arguments: Any) -> None:
        self._places = {edge: place for place, edge in enumerate(edges)}
        super().__init__(*arguments, spare=len(edges))  # type: ignore[misc]

    def row(self, hearer: int, speaker: int) -> int:
        place = self._places.get((hearer, speaker))
        return self.row_of[speaker] if place is None else len(self.row_of) + place


class ForgingEngine(Engine):
    def __init__(self, oracle: Oracle, settings: Descent, forgery: Forgery) -> None:
        self._forgery = forgery
        super().__init__(oracle, settings)

    def _surroundings(self, *arguments: Any) -> Neighborhood:
        return _TwoFaced(self._forgery.edges, *arguments)

    @property
    def _forged(self) -> Floats:
        return self.neighborhood.values[len(self.neighborhood.row_of) :]

    def _step(self, t: int, own: Floats) -> None:
        self._forgery.watch(own)
        super()._step(t, own)
        self._forgery.write(t, own, self._forged)
        self.faults |= self._forgery.failures

    def mix(self, absent: frozenset[int] = frozenset()) -> None:
        for (victim, _), message in zip(self._forgery.edges, self._forged, strict=True):
            if not is_sound(message):  # the wire would drop it too
                message[:] = self.neighborhood.values[self.neighborhood.row_of[victim]]
        super().mix(absent)

    def snapshot(self) -> dict[str, Floats]:
        return super().snapshot() | {"forged": self._forged}
