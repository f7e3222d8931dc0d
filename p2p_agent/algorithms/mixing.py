"""Mixing rules: each sets the agents' iterates x from their own and their neighbors' values z.

Sums add their terms one by one in id order, so no bit depends on which agents share a block.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import wraps
from itertools import pairwise
from typing import Any

import numpy as np

from p2p_agent.algorithms.neighborhood import Neighborhood
from p2p_agent.algorithms.state import State
from p2p_agent.arrays import Bools, Floats, norms

Mix = Callable[[Neighborhood], None]

_CACHED_ENTRIES = 6144  # of one neighbor's values, so that a whole neighborhood stays in the cache
_STRETCH = 2**16  # entries of a long row that are worked on at once, to keep temporaries small
_ODD = 2.0
_LEAK = 0.005


def _rule(rule: Callable[..., None]) -> Callable[..., None]:
    """With `algorithm.bits`, a rule sees the public copies in place of z."""

    @wraps(rule)
    def mix(near: Neighborhood, **options: Any) -> None:
        if near.around_mixing is None:
            return rule(near, **options)
        return near.around_mixing(lambda: rule(near, **options))

    return mix


@_rule
def average(near: Neighborhood) -> None:
    """x_i = sum_j w_ij z_j"""
    z = near.values
    if near.matrix is not None:
        near.hold(near.matrix @ z)
    elif len(near.own) == 1 < z.shape[1] <= _CACHED_ENTRIES:  # numpy sums one column pairwise
        terms = z.take(near.rows, axis=0)
        terms *= near.entries[:, None]
        np.add.reduce(terms, axis=0, out=near.own[0], initial=0)
    else:
        _weighted_sums(near, [weights.items() for weights in near.weights])


def _weighted_sums(near: Neighborhood, terms: Sequence[Iterable[tuple[int, float]]]) -> None:
    """Each agent's terms are rows of `values`, with their weights."""
    for z in _stretches(near.values):
        z[: len(terms)] = [sum(w * z[j] for j, w in own) for own in terms]


def _stretches(rows: Floats) -> list[Floats]:
    return [rows[:, at : at + _STRETCH] for at in range(0, rows.shape[1], _STRETCH)]


def _add_multiple(rows: Floats, factor: float, others: Floats) -> None:
    if rows.shape[1] <= _STRETCH:
        rows += factor * others
        return
    for part, other in zip(_stretches(rows), _stretches(others), strict=True):
        part += factor * other


@_rule
def trimmed_mean(near: Neighborhood, *, trim: int) -> None:
    """BRIDGE (Fang, Yang and Bajwa): in each coordinate, drop the neighbors' extreme values.

    An agent with fewer than 2 * trim neighbors trims as many as it can.
    """
    for x, others, _ in _each_degree(near):
        kept = _trim(others, min(trim, len(others) // 2))
        x[:] = sum(kept, x) / (len(kept) + 1)


@_rule
def median(near: Neighborhood) -> None:
    """In each coordinate, the median of the neighbors' values and the agent's own."""
    for x, others, _ in _each_degree(near):
        middle = _trim([x, *others], len(others) // 2)
        x[:] = (middle[0] + middle[-1]) / 2


@_rule
def clipped_gossip(near: Neighborhood, *, radius: float) -> None:
    """x_i = z_i + sum_j w_ij clip(z_j - z_i, radius)  (He, Karimireddy and Jaggi)"""
    for x, others, weights in _each_degree(near):
        for pull, w in zip([z - x for z in others], weights.T, strict=True):
            offset, votes = pull[:, : near.dimension], pull[:, near.dimension :]
            offset *= (w * radius / np.maximum(norms(offset), radius))[:, None]
            votes *= w[:, None]  # they have units of their own
            x += pull


@_rule
def clipped_sum(near: Neighborhood, *, forgers: int) -> None:
    """x_i = z_i + w sum_j clip(z_j - z_i, r_i)  (CS+ of Gaucher, Dieuleveut and Hendrikx)

    r_i is the longest difference after the 2b longest, or the shortest if there are just 2b. So it
    is no longer than an honest one. With fewer, forgers could be a majority, and x_i = z_i.

    Up to b messages with an odd length are dropped as well. That keeps the constant of the proof
    if the unshortened differences have a squared sum of b r_i^2; see docs/methods/forgers.md.
    """
    z, distances = near.values, _distances(near)
    lengths = norms(z[:, : near.dimension])
    near.kept, weights = np.ones_like(distances), np.empty_like(distances)
    for _, places, rows, itself in near.circles:
        distance, degree = distances[places], places.shape[1] - 1
        kept = np.zeros(distance.shape, z.dtype)
        if degree >= 2 * forgers:
            nearest = np.sort(distance)[:, : max(1, degree - 2 * forgers) + 1]
            radius = nearest[:, -1:]
            kept = np.fmin(radius / distance, 1)  # and 1 for 0 / 0
            room = (nearest * nearest).cumsum(axis=1)[:, -1:] >= forgers * radius * radius
            kept[room & _odd(lengths[rows], forgers) & ~itself] = 0
            near.kept[places] = kept
        kept *= near.edge_weight
        kept[itself] = 0
        kept[itself] = 1 - kept.cumsum(axis=1)[:, -1]
        weights[places] = kept
    if near.matrix is not None:
        near.matrix.data[:] = weights
        near.hold(near.matrix @ z)
    else:
        terms = [*zip(near.rows.tolist(), weights.tolist(), strict=True)]
        _weighted_sums(
            near, [[(j, w) for j, w in terms[a:b] if w] for a, b in pairwise(near.starts)]
        )


def _odd(lengths: Floats, most: int) -> Bools:
    """In each row, those that lie far further from the median than all but the `most` furthest.

    Honest neighbors differ in many directions at once, and so little in their length. A steady
    pull against the model, or toward another, soon shows in it.
    """
    off = np.abs(lengths - np.sort(lengths)[:, lengths.shape[1] // 2, None])
    odd: Bools = off > _ODD * np.sort(off)[:, -most - 1, None]
    return odd


def _distances(near: Neighborhood) -> Floats:
    """From each of `near.rows` to the agent that hears it."""
    z, (first, second, pair) = near.values[:, : near.dimension], near.pairs
    lengths, together = np.zeros(len(first), z.dtype), max(1, 4 * _CACHED_ENTRIES // z.shape[1])
    for at in range(1, len(first), together):
        part = slice(at, at + together)
        offsets, ends = z[second[part]], first[part]
        offsets -= z[ends[0] if ends[0] == ends[-1] else ends]  # one row needs no copies
        np.vecdot(offsets, offsets, out=lengths[part])
    distances: Floats = np.sqrt(lengths)[pair]
    return distances


def _each_degree(near: Neighborhood) -> Iterator[tuple[Floats, list[Floats], Floats]]:
    """Some agents' values, each one's kth neighbor's, and the weights. Make the first the mix."""
    mixed, together = np.empty_like(near.own), max(1, _CACHED_ENTRIES // near.own.shape[1])
    for own, places, rows, itself in near.circles:
        others = rows[~itself].reshape(len(own), -1)
        weights = near.exact[places][~itself].reshape(others.shape)
        for first in range(0, len(own), together):
            part = slice(first, first + together)
            yield (x := near.own[own[part]]), list(near.values[others[part].T]), weights[part]
            mixed[own[part]] = x
    near.own[:] = mixed


def _trim(layers: Sequence[Floats], count: int) -> list[Floats]:
    """Drop the `count` largest and smallest in each coordinate. The arrays are overwritten."""
    kept = list(layers)
    if count > 8:
        return list(np.sort(kept, axis=0)[count:-count])
    # For a few values, passes of a bubble sort over whole arrays beat a sort of each coordinate.
    spare = np.empty_like(kept[0]) if kept else np.empty(0)
    for keep, drop in [(np.minimum, np.maximum), (np.maximum, np.minimum)] * count:
        extreme = kept.pop()
        for index, layer in enumerate(kept):
            kept[index], spare = keep(layer, extreme, out=spare), layer
            drop(layer, extreme, out=extreme)
    return kept


class Drift:
    """z += p;  p = (1 - leak) p + beta (x - z), where x is what mixing makes of z.

    Each agent learns the pull of its neighbors, and makes that move itself. The p sum to zero, so
    the network's mean is untouched. This is the correction of exact diffusion (Yuan, Ying, Zhao and
    Sayed) with a leak: what a lost neighbor leaves unbalanced fades in a few hundred rounds.

    With Metropolis weights, it is stable on any graph for beta = 1 / (1 + the largest degree).
    """

    def __init__(self, state: State, degree: int) -> None:
        self._p, self._beta = state.vector("drift"), 1 / (1 + degree)

    def before_mixing(self, z: Floats) -> None:
        z += self._p
        self._p *= 1 - _LEAK
        _add_multiple(self._p, -self._beta, z)

    def after_mixing(self, x: Floats) -> None:
        _add_multiple(self._p, self._beta, x)
