"""Warnings of columns that sites have filled in different ways. Sites go by their names."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

from p2p_agent.data.rows import fold
from p2p_agent.quoting import in_words, listing

Words = Mapping[str, Mapping[str, Collection[str]]]
"""By site and column, the categories that occur."""

_NAMED = 5


def among(sites: Sequence[str]) -> str:
    return in_words(sites, _NAMED)


def empty(gaps: Mapping[str, tuple[int, Mapping[str, int]]]) -> Iterator[str]:
    """`gaps` has each site's rows, and how many of them lack each column."""
    for column in dict.fromkeys(column for _, own in gaps.values() for column in own):
        if sites := [site for site, (rows, own) in gaps.items() if own.get(column) == rows > 0]:
            yield f"{among(sites)}: column {column!r} is empty in every row"


def unshared(words: Words) -> Iterator[str]:
    """One value for each site, such as its region, is no fault."""
    for column in dict.fromkeys(column for own in words.values() for column in own):
        held = {site: {*own[column]} for site, own in words.items() if own.get(column)}
        holders = Counter(word for own in held.values() for word in own)
        apart = [site for site, own in held.items() if all(holders[word] == 1 for word in own)]
        varies = any(len(own) > 1 for own in held.values())
        if apart and varies and len(held) > 1:
            others = sorted(holders.keys() - held[apart[0]])
            yield (
                f"{among(apart)}: no category of column {column!r} occurs at another site, as "
                f"{listing(sorted(held[apart[0]]), 4)} beside {listing(others, 4)}; if they mean "
                "the same, spell them alike"
            )


def near_twins(words: Words) -> Iterator[str]:
    """Categories that differ only in case, spacing or punctuation."""
    first: dict[tuple[str, str], tuple[str, str]] = {}
    warned = set()
    for site, own in words.items():
        for column, word in [(name, one) for name in own for one in sorted(own[name])]:
            bare = re.sub(r"[ ,;:]|\.(?!\d)|(?<=[^\W\d])-(?=[^\W\d])", "", fold(word))
            where, twin = first.setdefault((column, bare), (site, word))
            if twin != word and column not in warned:
                warned.add(column)
                there = f" at {where}" * (where != site)
                yield (
                    f"column {column!r}: {twin!r}{there} and {word!r} at {site} count as two "
                    "categories; if they are one, spell it one way"
                )
