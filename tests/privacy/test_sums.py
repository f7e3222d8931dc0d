"""The parts of a masked sum, with five members in one process."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.studies.made_up import Unread
from p2p_agent.errors import InputError, Refusal
from p2p_agent.files.toml import validate
from p2p_agent.node.private.program import new_session
from p2p_agent.privacy import ring, session
from p2p_agent.privacy.record import Entries, Record
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.private import words
from p2p_agent.problems.private.sums import MaskedSums
from p2p_agent.settings.peers import Peers

COUNT = 5
ENTRIES = [
    {"id": i, "address": f"ipc:///{i}", "neighbors": [(i + 1) % COUNT, (i - 1) % COUNT]}
    for i in range(COUNT)
]
CONTENT = {"rounds": 1, "problem": {"kind": "describe"}, "privacy": {}, "peers": ENTRIES}
PEERS = validate(Peers, CONTENT, Path("made up"))


def together(work, heard=None):
    """What `work(sums, agent)` gives, which must be the same at every member."""

    def program(agent):
        session = new_session(PEERS, [agent], None, Record(Entries(), lambda *_: None))
        yield from session.roll_call()
        sums = MaskedSums(Block(PEERS.graph, [agent], 0), session, {}, Unread())
        found.append((yield from work(sums, agent)))
        yield "", {}

    found, told = [], None
    talks = [*map(program, range(COUNT))]
    while not found:
        told = {m: text for talk in talks for m, text in talk.send(told)[1].items()}
        if heard is not None:
            heard += told.values()
    assert [repr(one) for one in found] == [repr(found[0])] * COUNT
    return found[0]


@given(st.lists(st.floats(-1e35, 1e35), min_size=1, max_size=20))
def test_a_total_is_the_exact_sum_rounded_once_or_twice(numbers):
    [total] = ring.WIDE.decode(ring.pack(ring.WIDE.encode(np.array(numbers)[:, None])))
    assert total == pytest.approx(float(sum(map(Fraction, numbers))), rel=1e-15, abs=1e-37)


@pytest.mark.parametrize(
    "kind", [ring.VOTES, ring.WHOLE, ring.WIDE, *map(ring.for_iterates, (4, 8))]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_numbers_of_the_most_sites_do_not_wrap(kind, sign):
    parts = np.full((1000, 1), sign * np.floor(0.999999 * kind.largest))
    assert kind.decode(ring.pack(kind.encode(parts))) == pytest.approx(parts.sum())
    with pytest.raises(OverflowError):
        kind.encode(1.001 * parts)


@pytest.mark.parametrize("bad", [1e36, -np.inf, np.nan])
def test_an_overflow_is_detected_and_hides_the_other_sites_sum(bad):
    def work(sums, agent, **options):
        return sums.total(2, {agent: np.array([bad if agent == 2 else 1, 1])}, about="x", **options)

    with pytest.raises(Refusal, match="not finite or is over"):
        together(work)
    assert np.isnan(together(lambda *given: work(*given, finite=False))).all()

    def raw(sums, agent):
        with pytest.raises(Refusal):
            yield from sums.kept("x", 1, {agent: np.array([bad if agent == 2 else 1])})
        return ring.WIDE.decode(sums.record.entries.answers["x"].data)

    assert abs(together(raw)[0]) > 1e20


@pytest.mark.parametrize("seed", range(5))
def test_the_check_finds_just_the_groups_with_a_small_count(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.choice([0, 0.3, 2, 400], 300), (COUNT, 300))
    least, groups = rng.integers(1, 9, 300), rng.integers(150, size=300)
    found = together(lambda sums, agent: sums.small({agent: counts[agent]}, least, groups, "x"))
    total = counts.sum(axis=0)
    assert found == sorted({*groups[(total > 0) & (total < least)].tolist()}) != []


def test_the_total_that_the_check_opens_is_padded(monkeypatch):
    opened, unlock = [], session._opened
    monkeypatch.setattr(session, "_opened", lambda *a: opened.append(unlock(*a)) or opened[-1])
    ones = np.ones(50, np.int64)
    together(lambda sums, agent: sums.small({agent: ones * (agent == 3)}, 5 * ones, ones, "x"))
    assert np.abs(ring.WHOLE.decode(opened[0].data)).min() > 1e9


@pytest.mark.parametrize("size", [0, 3, 700])
def test_the_union_has_every_word_and_no_message_shows_one(size):
    every, heard = [(at % 3, f"wörd number {at}" * (1 + at % 9)) for at in range(size)], []
    found = together(lambda sums, a: words.union(sums, {a: every[a::3] + every[:2]}, "x"), heard)
    assert found == sorted(every) and not any(b"rd number" in text for text in heard)


def test_a_word_over_the_limit_is_refused_at_its_site():
    with pytest.raises(InputError, match="over the limit of 240 bytes"):
        together(lambda sums, agent: words.union(sums, {agent: [(0, "é" * 121)]}, "x"))


def test_a_level_is_named_only_if_all_sites_together_have_enough_of_it():
    def work(sums, agent):
        lone = {"usual": 9, "secret": 2} if agent < 2 else {"usual": 9}
        held = {"spread": {"usual": 9, "thin": 1}, "lone": lone}
        return words.levels(sums, [*held], {agent: held})

    found, rare = together(work)
    assert (found, rare) == ({"spread": ["usual", "thin"], "lone": ["usual"]}, ["lone"])
