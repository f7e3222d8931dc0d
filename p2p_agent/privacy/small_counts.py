"""Which groups of cells hold a count that is above 0 and too small, with no count shown.

Three members have a part. The first two add a secret pad each to the masked sum of a count n. So
the first comes to hold n + t, where t is the second's pad. For each small j they put n + t - j and
t through the same random map, a new one for each j, and shuffle the results within their group. The
third sees only which pairs are equal. Any two of the three together would learn n.
"""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from p2p_agent.arrays import Ints
from p2p_agent.errors import Refusal
from p2p_agent.files.schema import Schema
from p2p_agent.privacy import ring
from p2p_agent.privacy.masks import noise
from p2p_agent.privacy.session import Session, Talk

MAX_COMPARISONS = 2**24
_PRIME = 2**31 - 1  # above any sum of capped counts


class Tags(Schema):
    data: bytes


class Small(Schema):
    groups: list[int]


def _words(digits: ring.Digits) -> NDArray[np.uint64]:
    low, high = digits.astype(np.uint64)
    return np.asarray(low + (high << np.uint64(32)))


def small_groups(
    session: Session, counts: Ints, least: Ints, groups: Ints, among: Collection[int]
) -> Talk[list[int]]:
    """For each cell: the count at this node, the least that is enough, and its group."""
    if (size := int((least - 1).sum())) > MAX_COMPARISONS:
        raise Refusal(f"{len(counts):,} cells are too many to check; remove terms, or merge levels")
    if not size:
        return []
    own, (first, second, judge) = session.member, (session.roster * 3)[:3]
    pads = {role: noise((2, len(counts))) for role in (0, 1) if own == (first, second)[role]}
    digits = sum(pads.values(), ring.WHOLE.encode(np.minimum(counts, least)[None].astype(float)))
    padded = _words(ring.unpack((yield from session.add("small counts", digits, among)).data, 2))

    label, cells = session.label("tags"), np.repeat(np.arange(len(counts)), least - 1)
    tags = []
    for role, pad in pads.items():
        held = _words(pad)[cells]
        if role == 0:
            small = 1 + np.arange(size) - np.searchsorted(cells, cells)
            held = padded[cells] - held - small.astype(np.uint64)
        drawn = session.masks.shared((second, first)[role], label, (6, size))
        factor, shift, order = map(_words, drawn.reshape(3, 2, size))
        mapped = ((1 + factor % (_PRIME - 1)) * (held % _PRIME) + shift % _PRIME) % _PRIME
        cover = session.masks.shared(judge, label + bytes([role]), (1, size))[0]
        tags.append(mapped[np.lexsort((order, groups[cells]))].astype(ring.WORD) ^ cover)
    told = yield from session.tell("small counts", Tags(data=b"".join(t.tobytes() for t in tags)))

    found = []
    if own == judge:
        data = b"".join(told[member].data for member in dict.fromkeys([first, second]))
        if len(data) != 2 * size * ring.WORD.itemsize:
            raise session.astray(first)
        one, other = (
            tag ^ session.masks.shared((first, second)[role], label + bytes([role]), (1, size))[0]
            for role, tag in enumerate(np.frombuffer(data, ring.WORD).reshape(2, size))
        )
        found = np.unique(np.sort(groups[cells])[one == other]).tolist()
    verdict = (yield from session.tell("small counts", Small(groups=found)))[judge].groups
    if not {*verdict} <= {*groups.tolist()}:
        raise session.astray(judge)
    return verdict
