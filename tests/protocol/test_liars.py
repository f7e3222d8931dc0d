"""Neighbors that lie in the protocol, with `algorithm.forgers` and, as controls, without."""

import numpy as np
import pytest

from p2p_agent.protocol.events import Outcome
from p2p_agent.protocol.trust import Trust
from p2p_agent.protocol.wary import Wary
from tests.protocol import schedules
from tests.protocol.liars import LIES
from tests.protocol.test_messages import barrier_of

SLOW_STEPS_S = [0.15, 0.2, 0.25, 0.3, 1.2]


def quiet_world(rounds, lies, forgers, seed=1, **network):
    world = schedules.make_world(seed, rounds, lies=lies, forgers=forgers, **network)
    world.loss, world.repeats, world.max_delay = 0, 0, 0.001
    return world


@pytest.mark.parametrize("lie", LIES)
def test_no_lie_ends_or_hangs_the_others(lie):
    schedules.lying(1 + LIES.index(lie), lies=[lie])


@pytest.mark.parametrize(
    ("lie", "complaint"),
    [
        ("diverged", "ended the run"),
        ("stopped", "ended the run"),
        ("ahead", "a leap took forged values"),
        ("other-checkpoints", "hangs"),
        ("never-settled", "hangs"),
        ("no-values", "hangs"),
        ("non-finite", "hangs"),
        ("never-done", "hangs"),
    ],
)
def test_control_without_forgers_one_liar_does_harm(monkeypatch, lie, complaint):
    monkeypatch.setattr("tests.protocol.world.MAX_SECONDS", 15)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(1, 20):
            schedules.lying(seed, lies=[lie], forgers=0)


@pytest.mark.parametrize("forged", [1e9, -1e9])
def test_a_leap_stays_among_each_agents_honest_neighbors_and_itself(forged):
    own = np.zeros((3, 1))
    told = {j: np.array([z]) for j, z in {5: 1.0, 6: 2.0, 7: forged}.items()}
    Wary(barrier_of(0).neighbors, 1, 0).adopt(own, [[5, 6, 7], [6, 7], [7]], told)
    assert own.ravel().tolist() == ([2, 2, 2] if forged > 0 else [1, 0, 0.5])


def test_control_a_leap_to_one_neighbors_values_is_noticed(monkeypatch):
    def adopt(self, own, _, told):
        own[:] = told[max(told)]

    monkeypatch.setattr(Wary, "adopt", adopt)
    with pytest.raises(AssertionError, match="a leap took forged values"):
        for seed in range(1, 50):
            schedules.lying(seed, lies=["ahead"])


def test_answers_just_before_each_deadline_cost_a_few_timeouts_in_all():
    seconds = {}
    for forgers in (0, 1):
        world = quiet_world(40, ["just-in-time"], forgers)
        schedules.after_round(world, 40, lambda w=world, b=forgers: seconds.update({b: w.now}))
        for liar in world.may_lose:  # or the control would wait for its goodbye
            schedules.after_round(world, 40, lambda liar=liar: setattr(liar, "_links", []))
        world.run()
    assert seconds[0] > 40 * 0.9 and seconds[1] < 40 * 0.1 + 3 * 3  # three edges


def test_the_neighbors_of_one_that_sends_no_values_wait_for_it_together_and_ever_more_rarely():
    world = quiet_world(300, ["no-values"], forgers=1, silence_timeout_s=5)
    world.gradient_time = lambda: 0.2
    finished_at = []
    schedules.after_round(world, 300, lambda: finished_at.append(world.now))
    world.run()
    assert 2 < (finished_at[0] - 300 * 0.2) / 5 < 5  # its credit, and two pardons
    assert (world.now - finished_at[0]) / 5 < 1.2  # the last call


def test_a_neighbor_that_spends_all_its_credit_in_each_round_gets_no_more():
    neighbors, now, step_s, silence_s = barrier_of(0).neighbors, 0.0, 0.02, 10
    waits, (link,) = Wary(neighbors, 9, now), neighbors.links
    for _ in range(1000):
        now += step_s
        waits.stepped(now)
        waits.reinstate(link)  # as when its values keep pace
        while not waits.wait_for([link], now):
            now += 0.07
    assert now == pytest.approx(1000 * (3 * step_s + silence_s / 100) + 2 * silence_s, abs=0.3)


def with_a_slow_node(step_s, on_silence):
    """Five honest nodes on a complete graph. Four soon stop waiting for the fifth."""
    world = quiet_world(40, [], forgers=1, complete=5, on_silence=on_silence)
    world.gradient_time = lambda: 0.02
    slow = world.nodes[-1]
    stepped = slow.stepped
    slow.stepped = lambda: slow.later(step_s, stepped)
    world.run()
    assert not any("has left" in line for line in world.transcript), "it was left behind"
    return slow.core


@pytest.mark.parametrize("on_silence", ["continue", "stop"])
@pytest.mark.parametrize("step_s", SLOW_STEPS_S)
def test_an_honest_node_that_is_late_at_the_end_still_finishes(step_s, on_silence):
    core = with_a_slow_node(step_s, on_silence)
    assert core.skipped and (core.barrier.outcome, core.lost) == (Outcome.FINISHED, [])


@pytest.mark.parametrize(
    ("defence", "complaint"),
    [("ended", "left behind"), ("may_leave", "healthy neighbor was dropped")],
)
def test_control_it_takes_those_that_have_finished_for_lost(monkeypatch, defence, complaint):
    monkeypatch.setattr(Wary, defence, getattr(Trust, defence))
    with pytest.raises(AssertionError, match=complaint):
        for step_s in SLOW_STEPS_S:
            with_a_slow_node(step_s, "continue")


@pytest.mark.parametrize("lie", ["diverged", "stopped"])
def test_more_neighbors_than_may_lie_are_believed(lie):
    world = quiet_world(12, [lie, lie], forgers=1)
    world.run()
    assert {node.core.barrier.outcome for node in world.nodes} == {Outcome(lie)}


@pytest.mark.parametrize("seed", range(1, 7))
def test_among_honest_nodes_on_bad_links_forgers_changes_no_bit(seed):
    world = schedules.make_world(seed, 12, forgers=1, silence_timeout_s=10)
    world.loss = min(world.loss, 0.05)  # with much more, a link is as slow as a forger
    world.run()
    schedules.assert_unharmed(world)
