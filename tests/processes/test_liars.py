"""Real nodes beside a neighbor that the test plays, which lies in the protocol."""

import random
import time

import pytest
import zmq

from p2p_agent.node.engines import make_engine
from p2p_agent.protocol import wire
from p2p_agent.settings.peers import read_peers
from tests.harness import SCHEDULES, read_json, topology
from tests.processes.by_hand import write_peers
from tests.protocol.liars import Script


def beside_a_liar(spawn, lie, forgers):
    """Agents 0 to 3 on two nodes, and agent 4 played here. Return the two nodes' summaries."""
    content = topology(
        graph={"kind": "complete", "agents": 5},
        algorithm=SCHEDULES | {"forgers": forgers},
        network={"silence_timeout_s": 2},
    )
    write_peers(spawn, content)
    peers = read_peers(spawn.folder / "peers.toml")
    script = Script(peers, make_engine(peers, peers.graph, [4]), 4, lie, random.Random(0))
    nodes = [spawn.agent("0-1"), spawn.agent("2-3")]
    context = zmq.Context()
    context.linger = 0
    spawn.callback(context.destroy, 0)
    pushes = [context.socket(zmq.PUSH) for _ in range(4)]
    for agent, push in enumerate(pushes):
        push.connect(peers.by_id[agent].address)
    deadline = time.monotonic() + 90
    while any(node.poll() is None for node in nodes):
        assert time.monotonic() < deadline, nodes[0].output
        for agent, push in enumerate(pushes):
            for message in script.messages(agent, 0, time.monotonic()):
                if push.poll(0, zmq.POLLOUT):
                    push.send(wire.encode(message))
        time.sleep(0.2)
    return [read_json(spawn.folder / f"out{ids}" / "summary.json") for ids in ("0-1", "2-3")]


@pytest.mark.parametrize(
    "lie",
    [
        "diverged",
        *(
            pytest.param(lie, marks=pytest.mark.slow)
            for lie in ("finished", "ahead", "no-values", "non-finite", "anything")
        ),
    ],
)
def test_the_others_finish(spawn, lie):
    for summary in beside_a_liar(spawn, lie, forgers=1):
        assert (summary["outcome"], summary["rounds"]) == ("finished", 200)
        assert summary["numbers"]["skipped_rounds"] == 0


@pytest.mark.slow
def test_control_without_forgers_one_claim_ends_the_run(spawn):
    assert {summary["outcome"] for summary in beside_a_liar(spawn, "diverged", 0)} == {"diverged"}
