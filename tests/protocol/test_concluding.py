"""Gathers after the rounds: on a bad network in virtual time, and over real sockets."""

import sys
from pathlib import Path

import pytest

from p2p_agent.files.toml import validate
from p2p_agent.protocol.events import Outcome
from p2p_agent.settings.peers import Peers
from tests.harness import topology
from tests.processes.by_hand import write_peers
from tests.protocol.toy import Toy
from tests.protocol.world import World

LONG = 150_000  # bytes: several pieces


def two_sums(agents):
    """The second topic depends on the first. Returns how many bytes it was told in the second."""
    first = yield "sizes", {i: bytes([i + 1]) for i in agents}
    total = sum(text[0] for text in first.values())
    second = yield "texts", {i: bytes([total]) * (LONG if i == 0 else 1) for i in agents}
    return sum(map(sum, second.values()))


@pytest.mark.parametrize("forgers", [0, 1])
@pytest.mark.parametrize("seed", range(8))
def test_all_nodes_come_to_the_same_sums(seed, forgers):
    found = {}

    def engine(settings, graph, agents):
        def conclude(t, names):
            found[agents[0]] = yield from two_sums(agents)

        toy = Toy(settings, graph, agents)
        toy.conclude = conclude
        return toy

    hops = [1, -1, 2, -2][: 2 + 2 * forgers]
    peers = [
        {"id": i, "address": f"ipc:///{i}", "neighbors": [(i + hop) % 5 for hop in hops]}
        for i in range(5)
    ]
    content = {"rounds": 6, "problem": {"kind": "quadratic"}, "algorithm": {"forgers": forgers}}
    peers = validate(Peers, content | {"peers": peers}, Path("simulated"))
    world = World(peers, [[i] for i in range(5)], seed, engine)
    world.loss, world.repeats, world.max_delay = 0.3 * (seed % 2), 0.1, 0.3
    for node in world.nodes:
        node.boot_at(world.rng.random())
    world.run()
    assert {node.core.barrier.outcome for node in world.nodes} == {Outcome.FINISHED}
    assert found == dict.fromkeys(range(5), 15 * (LONG + 4))


NODE = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[2])!r})
from p2p_agent.__main__ import main
from p2p_agent.problems.oracle import Problem
from tests.protocol.test_concluding import two_sums

def conclude(self, closing):
    print("the sum is", (yield from two_sums(self.block.agents)))

Problem.conclude = conclude
main()
"""


def test_on_real_processes(spawn):
    write_peers(spawn, topology(agents=3, rounds=20))
    python = Path(sys.executable).name
    nodes = [
        spawn(python, "-c", NODE, "--id", i, "--peers", "peers.toml", "--out", f"out{i}")
        for i in range(3)
    ]
    for node in nodes:
        assert f"the sum is {6 * (LONG + 2)}\n" in node.finish()
