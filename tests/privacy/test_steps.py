"""How many trips across the network a run takes, and that sharing them opens nothing early."""

import msgpack
import numpy as np
import pandas as pd
import pytest

from benchmarks.studies.made_up import hospitals, problem, simulated
from p2p_agent.errors import Refusal, RunError
from p2p_agent.node.private.program import Program
from p2p_agent.privacy import masks
from p2p_agent.problems.private.sums import Shy
from tests.privacy.test_results import described
from tests.privacy.test_sums import COUNT, together

FRAME = hospitals(4, [300, 200, 250, 350, 150])


@pytest.fixture
def topics(monkeypatch):
    """That of each step."""
    seen, program = [], Program.__call__

    def counted(self):
        talk, told = program(self), None
        while True:
            try:
                step = talk.send(told)
            except StopIteration:
                return
            seen.append(step[0])
            told = yield step

    monkeypatch.setattr(Program, "__call__", counted)
    return seen


@pytest.mark.parametrize("by", [None, "arm", "male"])
def test_an_ordinary_description_takes_18_steps(by, topics):
    described(FRAME, by=by, privacy={})
    assert len(topics) == 18


@pytest.mark.parametrize(("offset", "unit"), [(0.1, 0), (1.7e9, 1), (1.7e18, 1e13)])
def test_a_deviation_that_is_small_beside_its_mean_takes_two_more(offset, unit, topics):
    frame = FRAME.assign(when=offset + unit * FRAME["bmi"])
    ours, theirs = described(frame, by="arm", privacy={})[0], described(frame, by="arm")[0]
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7, atol=1e-12)
    assert len(topics) == 20


def test_a_study_checks_the_same_sites_cells_once(topics):
    simulated(FRAME, problem("logistic"), privacy={})
    assert topics.count("small counts") == 4


def ones(sums, agent):
    return sums.total(1, {agent: np.ones(1)}, about="ones")


def verdict(sums, passes=True):
    yield from sums.gather(Shy, {})
    yield from sums.gather(Shy, {})
    if not passes:
        raise Refusal("no")


@pytest.mark.parametrize("passes", [True, False])
def test_shares_that_go_ahead_are_unlocked_only_once_their_check_has_passed(passes, monkeypatch):
    def work(sums, agent):
        try:
            _, rest = yield from sums.ahead(verdict(sums, passes), ones(sums, agent))
        except Refusal:
            return None
        return (yield from rest).tolist()

    monkeypatch.setattr(masks.Masks, "locks", None)  # those that another member knows
    heard = []
    assert together(work, heard) == ([COUNT] if passes else None)
    steps = [(b"faulty" in text, b"\xa4seed" in text) for text in heard[COUNT::COUNT]]
    assert steps == [(True, False), (False, False), *[(False, True)] * passes]


@pytest.mark.parametrize(
    "talk", [lambda sums, a: verdict(sums), lambda sums, a: sums.kept("x", 1, {a: np.ones(1)})]
)
def test_nothing_else_can_go_ahead(talk):
    with pytest.raises(AssertionError, match="not sealed"):
        together(lambda sums, agent: sums.ahead(verdict(sums), talk(sums, agent)))


def test_a_sum_that_opens_beside_a_refusal_is_kept():
    def work(sums, agent):
        with pytest.raises(Refusal):
            yield from sums.beside(verdict(sums, False), sums.kept("x", 1, {agent: np.ones(1)}))
        return "x" in sums.record

    assert together(work)


@pytest.mark.parametrize("text", [b"\xc1", *map(msgpack.packb, [{}, 1, [b""], [1, 2]])])
def test_a_member_with_other_talks_is_named(text):
    def work(sums, agent):
        talk = sums.beside(ones(sums, agent), ones(sums, agent))
        talk.send((yield next(talk)) | {3: text})

    with pytest.raises(RunError, match="agent 3 has answered another question"):
        together(work)
