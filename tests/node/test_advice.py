"""Which keys a run on slow links is told to set."""

import pytest

from orchestrator.topology.network import load_network
from p2p_agent.node.waiting import stopwatch
from p2p_agent.node.waiting.advice import on_slow_links
from p2p_agent.node.waiting.stopwatch import Stopwatch, Times
from p2p_agent.problems.kind import Kind
from tests.harness import topology

NARROW = Times(timed_rounds=10, timed_s=10, barrier_s=9, transfer_s=8.5, delay_s=0.05)
LONG = Times(timed_rounds=100, timed_s=5.9, barrier_s=5, transfer_s=0, delay_s=0.05)


def advice(*nodes, agents=4, **changes):
    graph = {"kind": "complete", "agents": agents}
    network = load_network(topology(graph=graph, rounds=1000), {})
    peers = network.peers([[i] for i in range(agents)], [f"ipc:///{i}" for i in range(agents)])
    tables = {
        name: getattr(peers, name).changed(**keys) if getattr(peers, name) else keys
        for name, keys in changes.items()
    }
    return on_slow_links(peers.changed(**tables), nodes)


def test_local_steps_follow_from_the_times_for_a_kind_that_takes_them(monkeypatch):
    assert advice(LONG) == "85% of the time goes on waiting for slow links"
    monkeypatch.setattr(Kind, "steps_locally", True)
    monkeypatch.setattr("p2p_agent.node.waiting.advice._allows", lambda *_, **__: True)
    assert advice(LONG).endswith("try algorithm.local_steps = 25 with rounds = 40")
    assert advice(LONG, algorithm={"local_steps": 5}).endswith("= 250 with rounds = 20")
    assert advice(NARROW).endswith("bits = 4; algorithm.local_steps = 5 with rounds = 200")
    assert advice(NARROW, algorithm={"bits": 4}).endswith("local_steps = 50 with rounds = 20")


def test_bits_and_neighbors_are_named_only_where_they_would_help():
    assert advice(NARROW).endswith("try algorithm.bits = 4")
    assert advice(NARROW, agents=8).endswith("a graph with fewer neighbors than 7")
    assert "try" not in advice(NARROW, algorithm={"bits": 8})
    assert "try" not in advice(NARROW, agents=8, privacy={"min_sites": 3})
    assert "try" not in advice(LONG, agents=8)


def test_nothing_is_said_of_short_runs_paced_runs_or_waits_with_another_cause():
    assert advice(Times(4, 4, 3.6, 3.4, 0.05)) is None
    assert advice(NARROW, network={"min_round_s": 1}) is None
    assert advice(NARROW._replace(transfer_s=0)) is None
    assert advice(NARROW, NARROW._replace(barrier_s=0.5)) is None  # the slowest hardly waits
    assert advice(NARROW, Times()) is advice() is None


@pytest.mark.parametrize(("cpu_s", "transfer_s"), [(0.01, 1), (0.2, 0)])
def test_a_transfer_that_a_shared_core_would_explain_is_not_the_links(
    monkeypatch, cpu_s, transfer_s
):
    monkeypatch.setattr(stopwatch, "process_time", iter([0, cpu_s]).__next__)
    watch = Stopwatch(nodes=4)
    watch.mixed(0, now=0)
    watch.received(True, now=1)
    watch.received(False, now=2)
    watch.mixed(1.5, now=2)
    assert watch.times == Times(1, 2, 1.5, transfer_s, 0)
