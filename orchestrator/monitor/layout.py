"""Where to draw each agent, in time and memory linear in the graph."""

from collections.abc import Sequence

import numpy as np

from orchestrator.monitor.reading.members import Member
from p2p_agent.arrays import Floats, Ints

_PIVOTS = 24
_SPREADING_STEPS = 40
_MAX_SPREADING_WORK = 200_000  # agents x steps


def edges(members: Sequence[Member]) -> Ints:
    """Each edge once, as a pair of places in `members`."""
    place = {member.id: index for index, member in enumerate(members)}
    pairs = [
        (index, place[other])
        for index, member in enumerate(members)
        for other in member.neighbors
        if place.get(other, -1) > index
    ]
    return np.array(pairs, np.int64).reshape(-1, 2)


def positions(members: Sequence[Member], pairs: Ints) -> Floats:
    """Points in the unit square, centered: the file's own, a circle for a ring, or by distance."""
    count = len(members)
    if not count:
        return np.empty((0, 2))
    if all(member.position for member in members):
        return _fitted(np.array([member.position for member in members]))
    if count < 4 or np.count_nonzero(pairs[:, 1] - pairs[:, 0] == 1) >= 0.7 * count:
        angles = 2 * np.pi * np.arange(count) / count
        return _fitted(np.column_stack([np.sin(angles), -np.cos(angles)]))
    return _fitted(_spread(_fitted(_by_distance(count, pairs))))


def _fitted(points: Floats) -> Floats:
    low, high = points.min(axis=0), points.max(axis=0)
    fitted: Floats = (points - (low + high) / 2) / ((high - low).max() or 1) + 0.5
    return fitted


def _by_distance(count: int, pairs: Ints) -> Floats:
    """Pivot MDS: the two main directions of the hop counts to a few agents far apart."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    one, other = pairs.T.astype(np.int32)  # scipy 1.13's graph routines take no wider index
    graph = csr_array((np.ones(len(pairs)), (one, other)), shape=(count, count))
    hops = np.empty((min(_PIVOTS, count), count))
    for row in range(len(hops)):
        pivot = int(hops[:row].min(axis=0).argmax()) if row else 0
        hops[row] = np.minimum(dijkstra(graph, directed=False, indices=[pivot])[0], count)
    centered = hops**2
    centered -= centered.mean(axis=0)
    centered -= centered.mean(axis=1, keepdims=True)
    points: Floats = centered.T @ np.linalg.eigh(centered @ centered.T)[1][:, :-3:-1]
    return points


def _spread(points: Floats) -> Floats:
    """Push apart agents that would hide each other, such as the leaves of a star."""
    from scipy.spatial import KDTree

    room = 0.6 / np.sqrt(len(points))
    points = points + np.random.default_rng(0).normal(0, room / 10, points.shape)
    for _ in range(min(_SPREADING_STEPS, _MAX_SPREADING_WORK // len(points))):
        nearest = np.asarray(KDTree(points).query(points, k=4)[1])[:, 1:]
        away = points[:, None] - points[nearest]
        lengths = np.linalg.norm(away, axis=2, keepdims=True) + 1e-12
        points += (away / lengths * np.maximum(0, room - lengths)).sum(axis=1) / 2
    return points
