"""Problems in which agents take noisy readings of a hidden vector."""

import math
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.algorithms.judges.size import Size
from p2p_agent.algorithms.judges.slope import ConvexSlope
from p2p_agent.algorithms.judges.suspects import Judge
from p2p_agent.algorithms.setup import Setup
from p2p_agent.arrays import Floats
from p2p_agent.errors import InputError
from p2p_agent.graphs.distances import Graph
from p2p_agent.problems.oracle import Block, Problem, Support, Tampering
from p2p_agent.streams import normal_draws

if TYPE_CHECKING:
    from p2p_agent.problems.synthetic.kind import Synthetic


class Measurement(Problem):
    """gradient = curvature * (x - y), for a reading y = truth + noise."""

    def __init__(self, settings: "Synthetic", block: Block, tampering: Tampering) -> None:
        super().__init__(settings, block, tampering)
        self.truth, self.support = settings.hide(block), settings.support(block)
        self.curvature, self.dimension = settings.curvature, len(self.truth)
        self.recipe = f"with first unknown {self.truth[0]:.9g}"
        gain = -tampering.gain if tampering.flip else tampering.gain
        self._mean = np.atleast_2d(gain * self.restrict(self.truth) + tampering.shift)
        std = gain * math.sqrt(settings.noise_variance)
        self._noise = normal_draws(block.streams(), self.width, std) if std else None

    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        np.subtract(x, self._mean, out=out)
        if self._noise is not None:
            out -= self._noise.at(t)
        if self.curvature != 1:
            out *= self.curvature

    def losses(self, t: int, x: Floats) -> Floats:
        self.gradients(t, x, out := np.empty_like(x))
        read = out if self.support is None else out * self.support.mask
        losses: Floats = np.vecdot(read, read) / (2 * self.curvature)
        return losses

    def judges(self, setup: Setup) -> list[Judge]:
        return [Size(setup), ConvexSlope(setup)] if setup.settings.tunes else [Size(setup)]


def within_distance(block: Block, radius: float, columns: int) -> Support:
    rows, spare = divmod(len(block.graph), columns)
    if spare:
        raise InputError(
            f"problem.columns: {len(block.graph)} agents do not fill rows of {columns}"
        )
    high, wide = min(int(radius), rows - 1), min(int(radius), columns - 1)
    down, right = np.mgrid[-high : high + 1, -wide : wide + 1]
    near = np.hypot(down, right) <= radius
    places = np.searchsorted(list(block.graph), block.agents)[:, None]
    row, column = places // columns + down[near], places % columns + right[near]
    inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    seen = [line[keep].tolist() for line, keep in zip(row * columns + column, inside, strict=True)]
    return _padded(seen, min(int(near.sum()), len(block.graph)))


def within_hops(block: Block, hops: int) -> Support:
    place = {agent: index for index, agent in enumerate(block.graph)}
    width = 0
    for agent in block.graph:
        width = max(width, len(_ball(block.graph, agent, hops)))
        if width == len(place):
            break
    seen = [sorted(map(place.__getitem__, _ball(block.graph, i, hops))) for i in block.agents]
    return _padded(seen, width)


def _ball(graph: Graph, center: int, hops: int) -> set[int]:
    ball, rim = {center}, {center}
    while hops and rim and len(ball) < len(graph):
        rim = set().union(*(graph[agent] for agent in rim)) - ball
        ball |= rim
        hops -= 1
    return ball


def _padded(seen: list[list[int]], width: int) -> Support:
    columns, mask = np.empty((len(seen), width), np.int64), np.zeros((len(seen), width))
    for row, places in enumerate(seen):
        columns[row] = places[0]
        columns[row, -len(places) :] = places
        mask[row, -len(places) :] = 1
    return Support(columns, mask)
