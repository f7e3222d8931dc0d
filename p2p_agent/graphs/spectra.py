"""Extreme eigenvalues from products with a vector, so that no square matrix is ever dense."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse import csr_array, diags_array

from p2p_agent.arrays import Floats
from p2p_agent.graphs.distances import Graph

_WORK = 4e9  # multiplications: a few seconds
_TOLERANCE = 1e-4


class Estimate(NamedTuple):
    value: float
    settled: bool


def lanczos(
    product: Callable[[Floats], Floats], size: int, cost: int, of: Callable[[float, float], float]
) -> Estimate:
    """`of(lowest, highest)` eigenvalue of a symmetric operator; `cost` is that of one product.

    Unsettled estimates of both lie inside the spectrum. ARPACK's restarts stall on a long ring, and
    a factorization fills in on a random graph; the plain recurrence does neither.
    """
    vector = np.random.default_rng(0).standard_normal(size)
    vector /= np.linalg.norm(vector)
    previous, value, due = np.zeros(size), np.nan, 8
    diagonal: list[float] = []
    beside = [0.0]
    while True:
        following = product(vector) - beside[-1] * previous
        diagonal.append(float(following @ vector))
        following -= diagonal[-1] * vector
        norm = float(np.linalg.norm(following))
        exhausted = not norm > 1e-12 * (abs(diagonal[-1]) + beside[-1])
        if exhausted or len(diagonal) == due:
            lowest, highest = (
                eigvalsh_tridiagonal(diagonal, beside[1:], select="i", select_range=(i, i))[0]
                for i in (0, len(diagonal) - 1)
            )
            before, value, due = value, of(float(lowest), float(highest)), 2 * due
            settled = exhausted or abs(value - before) <= _TOLERANCE * abs(value)
            if settled or (due > 32 and due * max(cost, 50_000) > _WORK):
                return Estimate(value, settled)
        beside.append(norm)
        previous, vector = vector, following / norm


def laplacian(graph: Graph, agents: Sequence[int]) -> csr_array:
    """That of the edges among these agents."""
    place = {agent: at for at, agent in enumerate(agents)}
    ends = np.array([(place[i], place[j]) for i in agents for j in graph[i] if j in place], int)
    links = csr_array((np.ones(len(ends)), ends.reshape(-1, 2).T), shape=(len(agents),) * 2)
    return csr_array(diags_array(links.sum(axis=1)) - links)


def connectivity(graph: Graph) -> float:
    """The second eigenvalue. The first is moved out of the way, to above all the others."""
    if len(graph) < 2:
        return 0.0
    matrix, above = laplacian(graph, [*graph]), 2 * max(map(len, graph.values()))
    cost = matrix.nnz + 8 * len(graph)
    return lanczos(lambda x: matrix @ x + above * x.mean(), len(graph), cost, min).value
