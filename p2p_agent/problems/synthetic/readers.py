"""How many marked agents are near each place, without listing any agent's surroundings."""

import numpy as np
from scipy.sparse import eye_array

from p2p_agent.arrays import Floats
from p2p_agent.graphs.distances import Graph
from p2p_agent.graphs.spectra import laplacian

_TOGETHER = 256  # agents whose surroundings are explored at once


def within_distance(marks: Floats, radius: float) -> Floats:
    high, wide = (min(int(radius), side - 1) for side in marks.shape)
    disc = np.hypot(*np.mgrid[-high : high + 1, -wide : wide + 1]) <= radius
    shape = len(marks) + 2 * high, marks.shape[1] + 2 * wide
    convolved = np.fft.irfft2(np.fft.rfft2(marks, shape) * np.fft.rfft2(disc, shape), shape)
    return np.abs(convolved[high : shape[0] - high, wide : shape[1] - wide]).round()


def within_hops(graph: Graph, marks: Floats, hops: int) -> Floats:
    size = len(marks)
    links = (laplacian(graph, [*graph]) + eye_array(size)).astype(np.bool_)
    counts = np.empty(size)
    for first in range(0, size, _TOGETHER):
        ball = eye_array(min(_TOGETHER, size - first), size, k=first, dtype=np.bool_).tocsr()
        for _ in range(min(hops, size)):
            ball, before = ball @ links, ball.nnz
            if ball.nnz == before:
                break
        counts[first : first + _TOGETHER] = np.asarray(ball @ marks)
    return counts
