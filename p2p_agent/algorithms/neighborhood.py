"""What a block of agents has to mix: its own values, its neighbors', and the weights."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from p2p_agent.arrays import DOUBLE, Bools, Floats, Ints, Precision
from p2p_agent.graphs.distances import Graph

Edge = tuple[int, int]
"""An agent, and a neighbor that it hears."""


class Circles(NamedTuple):
    """The agents of one degree, and for each a line with all that it mixes."""

    own: Ints
    places: Ints  # in `Neighborhood.rows`
    rows: Ints
    itself: Bools


def metropolis(graph: Graph, agent: int, absent: Collection[int] = ()) -> dict[int, float]:
    """One row of W, in id order: w_ij = 1 / (1 + max(degree_i, degree_j)), and w_ii the rest.

    An absent neighbor's weight goes to the agent's own, which keeps W symmetric among the others.
    """
    degree = len(graph[agent])
    row = {j: 1 / (1 + max(degree, len(graph[j]))) for j in graph[agent] if j not in absent}
    row[agent] = 1 - reduce(add, row.values(), 0.0)  # `sum` rounds otherwise from Python 3.12 on
    return dict(sorted(row.items()))


class Neighborhood:
    """`values` has a row for each agent and each neighbor: an iterate, and then its votes."""

    kept: Floats  # CS+ leaves here how much it kept of each of `rows`
    around_mixing: Callable[[Callable[[], None]], None] | None = None  # see `Copies`

    def __init__(
        self,
        graph: Graph,
        agents: Sequence[int],
        dimension: int,
        votes: int = 0,
        precision: Precision = DOUBLE,
        spare: int = 0,
    ) -> None:
        self._graph, self._agents, self.dimension = graph, agents, dimension
        others = sorted({j for agent in agents for j in graph[agent]}.difference(agents))
        self.row_of = {agent: row for row, agent in enumerate([*agents, *others])}
        self.hold(np.zeros((len(self.row_of) + spare, dimension + votes), precision))
        self.exclude(frozenset())

    def row(self, hearer: int, speaker: int) -> int:
        """Where the message is that one agent has from another."""
        return self.row_of[speaker]

    def hold(self, values: Floats) -> None:
        self.values, self.own = values, values[: len(self._agents)]

    def exclude(self, absent: frozenset[int]) -> None:
        """Go without these neighbors from now on."""
        self.absent = absent
        heard = {i: metropolis(self._graph, i, absent) for i in self._agents}
        self.weights = [  # for each agent: by row of `values`, in id order
            {self.row(i, j): weight for j, weight in heard[i].items()} for i in self._agents
        ]
        self.edges = [(i, j) for i in self._agents for j in heard[i]]  # for each of `rows`
        self.rows = np.array([row for weights in self.weights for row in weights])
        self.exact = np.array([weight for row in self.weights for weight in row.values()])
        self.entries = self.exact.astype(self.values.dtype)  # of W, for each of `rows`
        self.starts = np.cumsum([0, *map(len, self.weights)])  # of each agent's part of `rows`
        self.matrix = self._sparse()
        for derived in ("circles", "pairs"):
            vars(self).pop(derived, None)

    @cached_property
    def circles(self) -> list[Circles]:
        sizes, circles = np.diff(self.starts), []
        for size in set(sizes.tolist()):
            own = np.flatnonzero(sizes == size)
            places = self.starts[own, None] + np.arange(size)
            circles.append(Circles(own, places, rows := self.rows[places], rows == own[:, None]))
        return circles

    @cached_property
    def pairs(self) -> tuple[Ints, Ints, Ints]:
        """The rows at the ends of each edge, once for both ways; and each of `rows`' pair.

        The first pair stands for every agent and itself.
        """
        own = np.repeat(np.arange(len(self._agents)), np.diff(self.starts))
        ends = np.sort([own, self.rows], axis=0) * (own != self.rows)
        (first, second), pair = np.unique(ends, axis=1, return_inverse=True)
        return first, second, pair.ravel()

    @cached_property
    def edge_weight(self) -> float:
        """One weight for all edges: no eigenvalue of the graph's Laplacian is above its inverse."""
        return 1 / max(1, min(len(self._graph), 2 * max(map(len, self._graph.values()))))

    def _sparse(self) -> Any:
        """W as a sparse matrix over `values`, or None where a plain loop must do.

        A lone agent is spared the import. Some builds round a * b + c once, and so to other bits.
        """
        if len(self._agents) == 1:
            return None
        from scipy.sparse import csr_array

        near_one, size = 1 + 2.0**-30, len(self.values)
        if (csr_array([[-1, near_one]]) @ np.repeat([[1], [near_one]], 37, 1) != 2.0**-29).any():
            return None
        starts = np.pad(self.starts, (0, size - len(self._agents)), "edge")
        return csr_array((self.entries.copy(), self.rows, starts), shape=(size, size))
