"""A site holds the size of its numbers against the other sites', whose votes bear no names."""

from collections.abc import Collection, Mapping

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.screening.moments import Moments
from p2p_agent.files.schema import Schema
from p2p_agent.privacy import ring
from p2p_agent.problems.private.sums import MaskedSums
from p2p_agent.problems.sums import Asking

_BINS, _COARSE, _FINE = 64, 4.0, 0.25  # their widths, in natural logarithms
_USUAL_ROWS = 30  # another site is taken to have at least so many


class OffScale(Schema):
    """A site owns to it."""


def beside_the_others(
    sums: MaskedSums, columns: int, own: Mapping[int, Floats]
) -> Asking[dict[int, Floats]]:
    """For each site's `Moments`, a table for `units`: its own, then some like the other sites'.

    A site votes on a column if it has `min_count` values there, and `min_sites` sites do.
    """
    marks = {agent: _marks(Moments(*moments)) for agent, moments in own.items()}
    able = {a: Moments(*moments).nonzero >= sums.limits.min_count for a, moments in own.items()}
    parts = {agent: flags.astype(float) for agent, flags in able.items()}
    voters = yield from sums.kept("which columns hold enough numbers", columns, parts, ring.VOTES)
    voting = {agent: np.tile(able[agent] & (voters >= sums.limits.min_sites), 3) for agent in own}

    middles = np.zeros(3 * columns)
    for width, title in [(_COARSE, "a coarse"), (_FINE, "a finer")]:
        low = middles - _BINS * width / 2
        bins = {a: np.clip((own - low) // width, 0, _BINS - 1) for a, own in marks.items()}
        votes = {a: (bins[a][:, None] == np.arange(_BINS)) & voting[a][:, None] for a in bins}
        parts = {agent: vote.ravel().astype(float) for agent, vote in votes.items()}
        topic = f"{title} vote on the size of each column's numbers"
        total = yield from sums.kept(topic, 3 * columns * _BINS, parts, ring.VOTES)
        counts = total.reshape(-1, _BINS)
        middles = low + width * (0.5 + _median_bin(counts))

    tables = {}
    for agent, moments in own.items():
        others = np.maximum(counts - votes[agent], 0)[:columns].cumsum(axis=1)
        ranks = np.arange(int(others.max(initial=0)))[:, None]
        levels = low[:columns] + _FINE * (0.5 + (others <= ranks[:, :, None]).sum(axis=2))
        _, size, spread = np.exp(middles.reshape(3, columns))
        ours, there = Moments(*moments), ranks < others[:, -1]
        growth = there * np.maximum(1, _USUAL_ROWS / np.maximum(ours.nonzero, 1))
        present, nonzero = (growth * np.maximum(n, 1) for n in (ours.present, ours.nonzero))
        theirs = Moments(present, 0 * there, present * size**2, nonzero, levels, there * spread)
        about_0 = ours._replace(mean=0 * ours.mean, squares=_squares(ours))
        tables[agent] = np.concatenate([[about_0], np.array(theirs).transpose(1, 0, 2)])
    return tables


def owned_to(sums: MaskedSums, own: Collection[int]) -> Asking[list[int]]:
    """The sites that have found their own values to be on another scale."""
    about = "its values are on another scale than the other sites'"
    return [*(yield from sums.gather(OffScale, dict.fromkeys(own, OffScale()), about))]


def unheeded(sums: MaskedSums, odd: Collection[int]) -> Collection[int]:
    """They have no say in the scaling, if enough sites are left for a total."""
    return odd if len(sums.present) - len(odd) >= sums.limits.min_sites else ()


def rows_of(table: Floats) -> Ints:
    return np.asarray(table[:, 0].max(axis=1, initial=0), np.int64)


def _squares(moments: Moments) -> Floats:
    return np.asarray(moments.squares + moments.present * moments.mean**2)


def _marks(moments: Moments) -> Floats:
    """The logarithms of each column's geometric mean, root mean square and spread."""
    size = np.sqrt(_squares(moments) / np.maximum(moments.present, 1))
    return np.append(moments.level, np.log(np.maximum([size, moments.spread], 1e-50)))


def _median_bin(counts: Floats) -> Floats:
    below = counts.cumsum(axis=1)
    return np.asarray((2 * below < below[:, -1:]).sum(axis=1), float)
