"""The mixing matrix of a graph, and how fast it mixes."""

import numpy as np
from scipy.sparse import csr_array

from p2p_agent.algorithms.neighborhood import metropolis
from p2p_agent.graphs.distances import Graph
from p2p_agent.graphs.lanczos import Estimate, lanczos


def mixing_matrix(graph: Graph) -> csr_array:
    place = {agent: index for index, agent in enumerate(graph)}
    rows = [metropolis(graph, agent) for agent in graph]
    weights = np.array([weight for row in rows for weight in row.values()], np.float64)
    columns = np.array([place[agent] for row in rows for agent in row])
    return csr_array((weights, columns, np.cumsum([0, *map(len, rows)])), shape=(len(rows),) * 2)


def spectral_gap(mixing: csr_array) -> Estimate:
    """1 - |lambda_2|: the share of the agents' disagreement that each round is sure to remove."""
    size = mixing.shape[0]
    return lanczos(
        lambda x: mixing @ x - x.mean(),
        size,
        mixing.nnz + 8 * size,
        lambda lowest, highest: 1 - max(-lowest, highest),
    )
