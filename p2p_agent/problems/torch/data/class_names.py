"""One numbering of the classes, though each site's `Dataset` has numbered only those it holds."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.errors import InputError, Refusal
from p2p_agent.files.schema import Schema
from p2p_agent.problems.sums import Asking, Texts

if TYPE_CHECKING:
    from p2p_agent.problems.private.sums import MaskedSums

Names = list[str]
"""In the order of their numbers. A number that is not used has an empty one."""

ADVICE = "list all sites' classes in problem.classes"
TOPIC = "a digest of its classes' names"
_BITS = 64


class Profile(Schema):
    classes: list[Names]  # of each part of a site's Dataset that has names


def merged(lists: Sequence[Names]) -> Names:
    """Numbers stay if no two lists contradict each other. Else a list that has all sets them."""
    names = {name for own in lists for name in own if name}
    places = [{*filter(None, place)} for place in zip_longest(*lists)]
    if sum(map(len, places)) == len(names) and all(len(place) < 2 for place in places):
        return [min(place, default=str(at)) for at, place in enumerate(places)]
    whole = Counter(tuple(own) for own in lists if sorted(own) == sorted(names))
    return [*whole.most_common(1)[0][0]] if whole else sorted(names)


def agreed(told: Texts, forgers: int) -> Names:
    """A class counts if more sites have it than can be forgers."""
    sites = []
    for _, text in sorted(told.items()):
        with suppress(ValueError):
            sites.append(Profile.model_validate_json(text).classes)
    holders = Counter(name for lists in sites for name in {n for own in lists for n in own})
    lists = ([name * (holders[name] > forgers) for name in own] for site in sites for own in site)
    return merged([own[: _last_named(own)] for own in lists])


def _last_named(names: Names) -> int:
    return max((at + 1 for at, name in enumerate(names) if name), default=0)


def compare_privately(sums: "MaskedSums", own: Mapping[int, Sequence[Names]]) -> Asking[None]:
    """If all lists are the same, each bit of a digest is set at all sites or at none."""
    from p2p_agent.privacy import ring

    parts = {agent: np.r_[_bits(merged(lists)), 1.0] * bool(lists) for agent, lists in own.items()}
    total = yield from sums.kept(TOPIC, _BITS + 1, parts, ring.VOTES)
    if not np.isin(total, [0, total[-1]]).all():
        raise Refusal(
            f"the sites' Datasets differ in their classes, which [privacy] does not tell; {ADVICE}"
        )
    if any(part[-1] and (part * total[-1] != total).any() for part in parts.values()):  # came late
        raise InputError(f"problem.dataset: its classes differ from the other sites'; {ADVICE}")


def _bits(names: Iterable[str]) -> list[int]:
    digest = hashlib.sha256(json.dumps(names).encode()).digest()
    return [byte & 1 for byte in digest] + [byte >> 7 for byte in digest]
