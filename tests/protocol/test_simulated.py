import pytest

from p2p_agent.node import checkpoints
from p2p_agent.protocol.barrier import Barrier
from p2p_agent.protocol.dispatch import Dispatch
from p2p_agent.protocol.meeting import Meeting
from p2p_agent.protocol.neighbors import Neighbors
from tests.protocol import schedules


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_fault_schedules_keep_the_invariants(first):
    kinds = {
        schedules.simulate(seed).transcript[-1].split()[-1] for seed in range(first, first + 50)
    }
    assert "finished" in kinds


@pytest.mark.parametrize("seed", [384244, 680956])
def test_a_node_that_cannot_leap_lets_those_that_have_finished_leave(seed):
    assert any("has left before we caught up" in x for x in schedules.simulate(seed).transcript)


def test_a_seed_replays_the_same_run():
    first, second = (schedules.healing(9) for _ in range(2))
    assert first.transcript == second.transcript
    assert first.result().tobytes() == second.result().tobytes()


def without_requests(monkeypatch):
    greet = Barrier._greet
    monkeypatch.setattr(Barrier, "_greet", lambda self, link, now, *_: greet(self, link, now))


def without_dropping(monkeypatch):
    monkeypatch.setattr(Neighbors, "is_silent", lambda *_: False)


def without_agreeing(monkeypatch):
    monkeypatch.setattr(Meeting, "choice", property(lambda self: self.newest))


def without_heartbeats(monkeypatch):
    tick = Barrier.tick

    def mute_while_computing(self, now):
        tick(self, now)
        if self.started and not self._posted and not self.outcome:
            self.outbox.clear()

    monkeypatch.setattr(Barrier, "tick", mute_while_computing)
    monkeypatch.setattr("tests.protocol.world.World.gradient_time", lambda _: 3)


def going_back_to_any_checkpoint(monkeypatch):
    monkeypatch.setattr(checkpoints, "whole_since", lambda *_: 0)


def without_pieces(monkeypatch):
    monkeypatch.setattr("tests.protocol.world.Neighbors", lambda *a, early: Neighbors(*a))


def answering_every_request(monkeypatch):
    answer = Dispatch.answer

    def at_once(self, link, request, now, pause_s):
        answer(self, link, request._replace(echo=now + 1), now, pause_s)

    monkeypatch.setattr(Dispatch, "answer", at_once)


@pytest.mark.parametrize(
    ("sabotage", "schedule", "complaint"),
    [
        (without_requests, schedules.bad_links, "hangs"),
        (without_dropping, schedules.deaths, "hangs"),
        (without_agreeing, schedules.blackout, "differs"),
        (without_heartbeats, schedules.bad_links, "healthy neighbor was dropped"),
        (going_back_to_any_checkpoint, schedules.stop_near_rejoin, "checkpoint was lost"),
        (without_pieces, schedules.slow_links, "healthy neighbor was dropped"),
        (answering_every_request, schedules.slow_links, "resend storm"),
    ],
)
def test_control_the_simulator_notices_a_missing_defence(
    monkeypatch, sabotage, schedule, complaint
):
    sabotage(monkeypatch)
    monkeypatch.setattr("tests.protocol.world.MAX_SECONDS", 60)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(200):
            schedule(seed)
