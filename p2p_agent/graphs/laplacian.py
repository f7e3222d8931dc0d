"""The Laplacian of a graph, whose second eigenvalue says how well it is connected."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array

from p2p_agent.graphs.distances import Graph
from p2p_agent.graphs.lanczos import lanczos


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
