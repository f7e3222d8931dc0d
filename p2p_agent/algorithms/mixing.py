"""Metropolis weights, and the weighted sum over each agent's neighborhood."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.settings.run import Graph

if TYPE_CHECKING:
    from p2p_agent.algorithms.sparse import SparseProduct


def metropolis(graph: Graph, agent: int, absent: Collection[int] = ()) -> dict[int, float]:
    """One row of W, in id order: w_ij = 1 / (1 + max(degree_i, degree_j)), and w_ii the rest.

    An absent neighbor's weight goes to the agent's own, which keeps W symmetric among the others.
    """
    degree = len(graph[agent])
    row = {j: 1 / (1 + max(degree, len(graph[j]))) for j in graph[agent] if j not in absent}
    row[agent] = 1 - sum(row.values())
    return dict(sorted(row.items()))


def _fuses(weighted_sum: Callable[[Floats, Floats], Any]) -> bool:
    """Whether this build of a library rounds a * b + c once, as some do on ARM."""
    near_one = 1 + 2.0**-30
    sums = weighted_sum(np.array([-1, near_one]), np.array([[1] * 37, [near_one] * 37]))
    return bool((sums != 2.0**-29).any())


class Neighborhood:
    """The values of a block's agents and of their neighbors, one row each.

    Every sum adds its terms one by one in id order, with no fused multiply-add, so its bits do
    not depend on which agents share the block.
    """

    def __init__(self, graph: Graph, agents: Sequence[int], width: int) -> None:
        self._graph, self._agents = graph, agents
        others = sorted({j for agent in agents for j in graph[agent]}.difference(agents))
        before = sum(other < agents[0] for other in others)
        order = [*others[:before], *agents, *others[before:]]
        self.row_of = {agent: row for row, agent in enumerate(order)}
        self._own = slice(before, before + len(agents))
        self.values: Floats = np.zeros((len(order), width))
        self.own = self.values[self._own]
        self._product: SparseProduct | None = None
        self.exclude(frozenset())

    def rewrite(self) -> Floats:
        """`own`, for a caller who will change it."""
        if self._product:
            self._product.early = None
        return self.own

    @property
    def anticipates(self) -> bool:
        return self._product is not None and self._product.is_split

    def anticipate(self) -> None:
        """Do the part of `average` that need not wait for the neighbors' rows."""
        if self._product:
            self._product.anticipate(self.values)

    def exclude(self, absent: frozenset[int]) -> None:
        """Go without these neighbors from now on."""
        self.absent = absent
        self.weights = [metropolis(self._graph, agent, absent) for agent in self._agents]
        self.__dict__.pop("by_degree", None)
        self.average = self._averager()

    @cached_property
    def by_degree(self) -> list[tuple[Ints, Ints, Floats]]:
        """For each degree: the agents' places in `own`, their neighbors' rows, their weights."""
        groups: dict[int, list[tuple[int, list[int], list[float]]]] = {}
        for place, (agent, weights) in enumerate(zip(self._agents, self.weights, strict=True)):
            others = [j for j in weights if j != agent]
            entry = place, [self.row_of[j] for j in others], [weights[j] for j in others]
            groups.setdefault(len(others), []).append(entry)
        return [
            (np.array(places), np.array(rows, np.int64), np.array(weights))
            for places, rows, weights in (zip(*group, strict=True) for group in groups.values())
        ]

    def _averager(self) -> Callable[[], None]:
        """The fastest way to set x_i = sum_j w_ij z_j that keeps the bits."""
        if len(self._agents) == 1:
            (weights,), values, x = self.weights, self.values, self.own[0]
            if self.absent or len(x) == 1 or _fuses(partial(np.einsum, "j,jd->d")):
                return self._term_by_term
            row, mixed = np.array([*weights.values()]), np.empty_like(x)

            def weighted_sum() -> None:
                x[:] = np.einsum("j,jd->d", row, values, out=mixed)

            return weighted_sum

        from p2p_agent.algorithms import sparse  # slow to import, and a lone agent does without

        if _fuses(sparse.weighted_sum):
            return self._term_by_term
        rows = {
            self.row_of[agent]: {self.row_of[j]: weight for j, weight in row.items()}
            for agent, row in zip(self._agents, self.weights, strict=True)
        }
        product = self._product = sparse.SparseProduct(rows, self.values.shape)

        def swap() -> None:
            self.values = product(self.values)
            self.own = self.values[self._own]

        return swap

    def _term_by_term(self) -> None:
        mixed = np.zeros_like(self.own)
        for x, weights in zip(mixed, self.weights, strict=True):
            for j, weight in weights.items():
                x += weight * self.values[self.row_of[j]]
        self.own[:] = mixed
