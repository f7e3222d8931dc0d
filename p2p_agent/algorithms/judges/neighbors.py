"""Which neighbors' messages an agent keeps having to shorten."""

import numpy as np

from p2p_agent.algorithms.neighborhood import Edge, Neighborhood
from p2p_agent.algorithms.state import State

_REST = 3  # rounds between reviews
_MEMORY = 16  # reviews
_NAME, _RELEASE = 0.75, 0.5


class Shortening:
    """Names an edge once its messages lose over three quarters of their pull, on a recent average.

    CS+ shortens 2b messages in every round, forged or not, so only deep cuts say anything.
    """

    def __init__(self, state: State, near: Neighborhood) -> None:
        self._edges = near.edges  # as yet with no one absent
        self._place = {edge: at for at, edge in enumerate(self._edges)}
        self._present, self._places = self._edges, np.arange(len(self._edges))
        self._cut = state.declare("cut", (len(self._edges),))
        self._named = state.declare("shortened", (len(self._edges),))
        self._mixings = state.declare("mixings", (1,))

    def review(self, near: Neighborhood) -> None:
        self._mixings += 1
        if self._mixings[0] % _REST:
            return
        if near.edges is not self._present:
            self._present = near.edges
            self._places = np.array([self._place[edge] for edge in near.edges])
        cut = self._cut[self._places]
        self._cut[self._places] = cut + (1 - near.kept + 1e-30 - cut) / _MEMORY  # no subnormals
        self._named[:] = self._cut > np.where(self._named, _RELEASE, _NAME)

    @property
    def named(self) -> list[Edge]:
        return [self._edges[at] for at in np.flatnonzero(self._named)]
