"""The finish's sums on a bad network in virtual time, with deaths, restarts and partitions."""

import random
from pathlib import Path

import numpy as np
import pytest

from p2p_agent.files.toml import validate
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.sums import Sums
from p2p_agent.protocol.events import Outcome
from p2p_agent.settings.peers import Peers
from tests.protocol.toy import Toy
from tests.protocol.world import World

STEPS = 5


def run(seed, trouble):
    """Each sum feeds the next. A site adds a power of two, so a total shows who is in it."""
    rng, found = random.Random(seed), {}
    count, reach = rng.randint(4, 7), rng.randint(1, 2)

    def engine(settings, graph, agents):
        def conclude(t, names):
            sums = Sums(Block(graph, agents, 0))

            def attempt():
                totals = [0.0]
                for step in range(STEPS):
                    if step == when and victim.agents == agents and not struck:
                        struck.append(True)
                        world.at(world.now + 0.2 * rng.random(), strike)
                    parts = {agent: np.array([2.0**agent, totals[-1]]) for agent in agents}
                    who, echo = yield from sums.total(2, parts)
                    assert echo == len(sums.present) * totals[-1], "parts of different steps"
                    totals.append(who)
                return totals[1:], sums.present

            found[agents[0]] = yield from sums.persisting(attempt)

        toy = Toy(settings, graph, agents)
        toy.conclude = conclude
        return toy

    def strike():
        if trouble == "partition":
            near = world.nodes[: count // 2]
            world.cut = {
                (a, b) for a in world.nodes for b in world.nodes if (a in near) != (b in near)
            }
            world.at(world.now + rng.uniform(1, 16), world.cut.clear)
        elif not victim.down:
            victim.kill()
            if trouble != "death":
                victim.boot_at(
                    world.now + (rng.random() if trouble == "restart" else rng.uniform(9, 12))
                )

    hops = [hop for size in range(1, reach + 1) for hop in (size, -size)]
    peers = [
        {"id": i, "address": f"ipc:///{i}", "neighbors": [(i + hop) % count for hop in hops]}
        for i in range(count)
    ]
    content = {"rounds": 4, "problem": {"kind": "quadratic"}, "peers": peers}
    world = World(
        validate(Peers, content, Path("simulated")), [[i] for i in range(count)], seed, engine
    )
    world.loss, world.repeats, world.max_delay = 0.2 * (seed % 2), 0.1, 0.2
    victim, when, struck = rng.choice(world.nodes), rng.randrange(STEPS - 2), []
    world.may_lose = {*world.nodes} if trouble in ("partition", "return") else {victim}
    for node in world.nodes:
        node.boot_at(rng.random())
    world.run()
    for totals, present in found.values():
        assert totals == [sum(2.0**agent for agent in present)] * STEPS
    return world, victim, {agent: tuple(present) for agent, (_, present) in found.items()}


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("trouble", ["death", "restart", "return", "partition"])
def test_every_total_is_that_of_the_sites_that_it_lists(trouble, seed):
    world, victim, lists = run(seed, trouble)
    others = {node.agents[0] for node in world.nodes if node is not victim}
    if trouble == "partition":
        endings = {node.core.barrier.outcome for node in world.nodes}
        assert lists and endings <= {Outcome.FINISHED, Outcome.REFUSED, Outcome.UNMET}
        return
    assert others <= lists.keys() and len({lists[agent] for agent in others}) == 1
    assert others <= {*lists[min(others)]}
    if trouble == "restart":
        assert {*lists.values()} == {tuple(range(len(world.nodes)))}
