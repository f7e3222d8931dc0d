"""The names of columns and levels that occur at any site, with no word on which site has them."""

import hashlib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

import msgpack
import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.rows import Column, fold
from p2p_agent.data.screening.identifiers import identifying
from p2p_agent.errors import InputError, Refusal
from p2p_agent.privacy import ring
from p2p_agent.problems.private.sums import MaskedSums
from p2p_agent.problems.sums import Asking

Word = tuple[int, str]
"""Which list it belongs to, and its text."""

MAX_WORD_BYTES = 240
FEW_VALUES = 3  # numbers that take so few at every site count as levels
_ENTRIES, _CHECK = 64, 8  # in a slot; bytes of them that tell a word from a sum of several
_TABLES, _SLOTS = 3, (32, 128, 512, 2048, 8192, 32768, 65536)  # in each try
_COUNTERS, _BUCKETS = 4, 512


def refuse_names(source: object, column: Column, rows: Ints, remedy: str) -> None:
    if why := identifying(column, rows):
        raise InputError(
            f"{source}, column {column.name!r}: {why}. Under [privacy] it may not be used, and"
            f" nothing of it has been sent; {remedy}"
        )


def may_be_few(values: Floats) -> bool:
    """A quick look at the first of some numbers."""
    return len(np.unique(values[:100][~np.isnan(values[:100])])) <= FEW_VALUES


def _packed(word: Word) -> bytes:
    if len(word[1].encode()) > MAX_WORD_BYTES:
        raise InputError(f"{word[1]!r:.60}... is over the limit of {MAX_WORD_BYTES} bytes")
    data = msgpack.packb(word).ljust(ring.WORD.itemsize * _ENTRIES - _CHECK, b"\0")
    return data + hashlib.sha256(data).digest()[:_CHECK]


def _places(data: bytes, tables: int, slots: int) -> tuple[Ints, Ints]:
    drawn = np.frombuffer(hashlib.sha256(slots.to_bytes(4) + data).digest(), ring.WORD)
    return np.arange(tables), drawn[:tables].astype(np.int64) % slots


def union(sums: MaskedSums, own: Mapping[int, Collection[Word]], about: str) -> Asking[list[Word]]:
    """Each site adds its words to a few slots of an invertible Bloom table, which the sum keeps."""
    found = set[Word]()
    for attempt, slots in enumerate(_SLOTS):
        parts = {}
        for agent, words in own.items():
            table = np.zeros((_TABLES, slots, 1 + _ENTRIES))
            for data in map(_packed, {*words} - found):
                table[_places(data, _TABLES, slots)] += np.r_[1, np.frombuffer(data, ring.WORD)]
            parts[agent] = table.ravel()
        topic = about + f", try {attempt + 1}" * bool(attempt)
        total = yield from sums.kept(topic, _TABLES * slots * (1 + _ENTRIES), parts, ring.WHOLE)
        found.update(_peeled(table := total.reshape(_TABLES, -1, 1 + _ENTRIES)))
        if not table.any():
            return sorted(found)
    raise Refusal(f"{about}: there are too many")


def _peeled(table: Floats) -> Iterator[Word]:
    """Take out each word that has a slot to itself, which may leave another alone in one."""
    queue = [*zip(*np.nonzero(table[:, :, 0]), strict=True)]
    while queue:
        slot = table[queue.pop()].copy()
        data = (slot[1:] // max(slot[0], 1) % 2**32).astype(ring.WORD).tobytes()
        if slot[0] > 0 and hashlib.sha256(data[:-_CHECK]).digest()[:_CHECK] == data[-_CHECK:]:
            table[places := _places(data, *table.shape[:2])] -= slot
            queue += zip(*places, strict=True)
            (unpacker := msgpack.Unpacker()).feed(data)
            group, text = unpacker.unpack()
            yield int(group), str(text)


def columns(
    sums: MaskedSums, headers: Mapping[int, Sequence[str]]
) -> Asking[tuple[list[str], list[str]]]:
    """All sites' columns, in their usual order and in one spelling; and those that some lack."""
    return (yield from placed(sums, headers, (yield from named(sums, headers))))


def named(sums: MaskedSums, headers: Mapping[int, Sequence[str]]) -> Asking[list[str]]:
    own = {agent: [(0, name) for name in header] for agent, header in headers.items()}
    found = yield from union(sums, own, "its columns' names")
    return [*{fold(name): name for _, name in found}.values()]


def placed(
    sums: MaskedSums, headers: Mapping[int, Sequence[str]], names: Sequence[str]
) -> Asking[tuple[list[str], list[str]]]:
    spelt = [*map(fold, names)]
    parts = {}
    for agent, header in headers.items():
        places = {fold(name): at for at, name in enumerate(header)}
        parts[agent] = np.r_[
            [key in places for key in spelt], [places.get(k, 0) for k in spelt], 1.0
        ]
    total = yield from sums.kept("where its columns stand", 2 * len(spelt) + 1, parts, ring.WHOLE)
    holders, sum_of_places = total[:-1].reshape(2, -1)
    order = np.argsort(sum_of_places / holders, kind="stable")
    return [names[at] for at in order], [names[at] for at in order if holders[at] < total[-1]]


def levels(
    sums: MaskedSums, terms: Sequence[str], own: Mapping[int, Mapping[str, Mapping[str, int]]]
) -> Asking[tuple[dict[str, list[str]], list[str]]]:
    """From each site's rows by term and level: the levels, and the terms that have rarer ones.

    A site names a level of which it has `min_count` rows itself. It names the others of a term only
    once a check on their hashes has shown that all sites together have so many of each.
    """
    least = sums.limits.min_count
    counts = {
        agent: Counter({(terms.index(t), w): n for t in held for w, n in held[t].items()})
        for agent, held in own.items()
    }
    usual = {agent: [w for w, n in held.items() if n >= least] for agent, held in counts.items()}
    known = yield from union(sums, usual, "the names of levels of which it has enough rows")
    rest = {agent: held.keys() - {*known} for agent, held in counts.items()}
    holds = {agent: np.isin(range(len(terms)), [at for at, _ in rest[agent]]) for agent in rest}
    parts = {agent: flags.astype(float) for agent, flags in holds.items()}
    more = yield from sums.kept("which terms have further levels", len(terms), parts, ring.VOTES)
    rare, doubted = list[int](), np.flatnonzero(more).tolist()
    if doubted:
        buckets = {agent: np.zeros((len(doubted), _COUNTERS, _BUCKETS), np.int64) for agent in rest}
        for agent, word in ((a, word) for a in rest for word in rest[a] if word[0] in doubted):
            places = _places(_packed(word), _COUNTERS, _BUCKETS)
            buckets[agent][doubted.index(word[0])][places] += counts[agent][word]
        groups = np.repeat(doubted, _COUNTERS * _BUCKETS)
        flat = {agent: table.ravel() for agent, table in buckets.items()}
        about = "whether one of the further levels has too few rows"
        rare = yield from sums.small(flat, np.full(len(groups), least), groups, about, once=True)
    if passed := {*doubted} - {*rare}:
        further = {agent: [word for word in rest[agent] if word[0] in passed] for agent in rest}
        known += yield from union(
            sums, further, "the names of further levels that have enough rows"
        )
    for agent, at in ((agent, at) for agent in rest for at in rare):
        if words := sorted(word for group, word in rest[agent] if group == at):
            evidence = f"of {terms[at]}, it has few rows with {', '.join(map(repr, words[:12]))}."
            sums.confide(agent, evidence, "")
    found = {term: [word for group, word in known if group == at] for at, term in enumerate(terms)}
    return found, [terms[at] for at in rare]
