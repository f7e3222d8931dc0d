"""Seeded fault schedules.

python -m tests.protocol.schedules 0 10000     run these seeds, on all cores
python -m tests.protocol.schedules 0 10000 4   in four processes
python -m tests.protocol.schedules 1234        replay one, with its transcript
BITS=4 python -m tests.protocol.schedules ...  with `algorithm.bits`, and the real engine
"""

import gc
import os
import random
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from p2p_agent.algorithms.neighborhood import metropolis
from p2p_agent.files.toml import validate
from p2p_agent.node.engines import make_engine
from p2p_agent.protocol.events import Outcome
from p2p_agent.settings.peers import Peers
from tests.protocol.agreeing import agreeing
from tests.protocol.liars import LIES, Liar
from tests.protocol.toy import Toy
from tests.protocol.world import World

REAL_EVERY = 53  # seeds, one runs the real engine; a prime, so that each schedule gets its turn
BITS = int(os.environ.get("BITS", 0)) or None


def make_world(seed, rounds, verbose=False, lies=(), forgers=0, complete=0, **network):
    """Two to six agents on a random connected graph, some sharing a node or an address.

    With `lies`, there is an agent for each, and the graph is complete but for a few edges.
    With `complete`, that many agents all hear each other, each on a node of its own.
    """
    rng = random.Random(seed)
    n = rng.randint(2, 6)
    edges = {(rng.randrange(i), i) for i in range(1, n)}
    edges |= {tuple(rng.sample(range(n), 2)) for _ in range(rng.randrange(3))}
    hosts = [0, 1, *(rng.choice([i, i, rng.randrange(i)]) for i in range(2, n))]
    rng.shuffle(hosts)
    one_address = rng.random() < 0.7
    if complete:
        n, hosts = complete, [*range(complete)]
        edges = {(i, j) for j in range(n) for i in range(j)}
    if lies:
        honest = rng.choice([3, 3, 4]) + len(lies) - 1
        n = honest + len(lies)
        hosts = [rng.choice([0, 1, 1]) if i == 1 else i for i in range(n)]
        edges = {(i, j) for j in range(n) for i in range(j)}
        edges -= {(rng.randrange(honest), rng.randrange(n)) for _ in range(honest // 4)}
    content = {
        "rounds": rounds,
        "seed": seed,
        "checkpoint_every": rng.randint(6, 9),
        "problem": {"kind": "quadratic", "dimension": 2, "noise_variance": 1},
        "algorithm": {
            "step": {"scale": 1, "decay": 0.82},
            "clip": {"scale": 2, "decay": 0.17},
            "averaging": {"scale": 1, "decay": 0.66},
            "forgers": forgers,
            "bits": BITS,
        },
        "network": {"silence_timeout_s": 1, "startup_timeout_s": 5} | network,
        "peers": [
            {
                "id": i,
                "address": f"ipc:///{hosts[i] if one_address else i}",
                "neighbors": [a + b - i for a, b in edges if i in (a, b)],
            }
            for i in range(n)
        ],
    }
    groups = [[i for i in range(n) if hosts[i] == host] for host in sorted(set(hosts))]
    peers = validate(Peers, content, Path("simulated"))
    engine = Toy if seed % REAL_EVERY and not BITS else make_engine
    world = World(peers, groups[: len(groups) - len(lies)], seed, engine, verbose)
    for agent, lie in enumerate(lies, n - len(lies)):
        liar = world.host[agent] = Liar(world, agent, lie)
        world.may_lose.add(liar)
        world.at(0, liar.speak)
    world.loss, world.repeats = rng.choice([0, 0.05, 0.3]), rng.choice([0, 0.2])
    world.max_delay = rng.choice([0.001, 0.05, 0.25])
    boot_all(world, 0)
    return world


def boot_all(world, time):
    for node in world.nodes:
        node.boot_at(time + 0.5 * world.rng.random())


def after_round(world, t, action):
    """Act at some moment after every node has reached round t."""

    def look():
        if all(node.core and node.core.barrier.round >= t for node in world.nodes):
            action()
        elif not all(node.core and node.down for node in world.nodes):
            world.at(world.now + 0.05 * world.rng.random(), look)

    world.at(world.now, look)


def assert_unharmed(world):
    peers = world.peers
    engine = world.engine(peers, peers.graph, list(peers.graph))
    for t in range(peers.rounds):
        engine.step(t)
        engine.mix()
    assert all(node.core.barrier.outcome == Outcome.FINISHED for node in world.nodes)
    assert world.result().tobytes() == engine.x.tobytes(), "the result differs from a quiet run's"
    assert all(node.core.exact for node in world.nodes)


def assert_merged(world):
    """All finished, and in the last round each agent mixed with every one of its neighbors."""
    assert all(node.core.barrier.outcome == Outcome.FINISHED for node in world.nodes)
    graph, last = world.peers.graph, world.peers.rounds - 1
    expected = [
        sum(w * np.array(world.posted[j, last][-1][:2]) for j, w in metropolis(graph, i).items())
        + world.residuals[i]
        for i in graph
    ]
    np.testing.assert_allclose(world.result(), expected, atol=1e-12)
    assert np.ptp(world.result(), axis=0).max() < 0.6, "they do not agree"


def bad_links(seed, verbose=False):
    """Loss, repeats, delays, reordering and slow gradients change nothing."""
    world = make_world(seed, 12, verbose)
    world.slow = world.rng.choice([0, 0.03])
    world.run()
    assert_unharmed(world)
    assert not world.whole, "whole rows were sent"
    return world


def deaths(seed, verbose=False):
    """The survivors end, and have dropped none but the dead."""
    world = make_world(seed, 16, verbose)
    dead = world.rng.sample(world.nodes, world.rng.randint(1, min(2, len(world.nodes) - 1)))
    world.may_lose.update(dead)
    for node in dead:
        world.at(world.rng.uniform(0.5, 2.5), node.kill)
    world.run()
    gone = {agent for node in dead for agent in node.agents}
    for node in set(world.nodes) - set(dead):
        barrier = node.core.barrier
        assert set(node.core.lost) <= gone
        if barrier.outcome != Outcome.FINISHED:
            assert barrier.outcome in (Outcome.ALONE, Outcome.UNMET)
            assert all(link.remote in gone for link in barrier.links)
    return world


def stop_all(world):
    """By signals, kills or both; then start all again."""
    rng, gentle = world.rng, world.rng.random()
    for node in world.nodes:
        end = node.interrupt if rng.random() < 2 * gentle - 0.5 else node.kill
        world.at(world.now + 0.2 * rng.random(), end)
    boot_all(world, world.now + 1)


def blackout(seed, verbose=False):
    """All are killed or stopped, perhaps twice, and go on from their checkpoints."""
    world = make_world(seed, 24, verbose)
    rng = world.rng

    def strike(times):
        stop_all(world)
        if times > 1:
            world.at(world.now + rng.uniform(1.5, 3), lambda: strike(times - 1))

    world.at(rng.uniform(0.5, 3), lambda: strike(rng.randint(1, 2)))
    world.run()
    assert_unharmed(world)
    return world


def stop_and_resume(seed, verbose=False):
    """Under on_silence = "stop", a death stops all, and nothing is changed by it."""
    world = make_world(seed, 20, verbose, on_silence="stop")
    victim = world.rng.choice(world.nodes)
    world.may_lose.add(victim)
    after_round(world, world.rng.randint(1, 8), victim.kill)
    world.run()
    assert all(n.core.barrier.outcome == Outcome.STOPPED for n in world.nodes if n is not victim)
    boot_all(world, world.now + 1)
    world.run()
    assert_unharmed(world)
    return world


def healing(seed, verbose=False):
    """A restart, a suspension, a partition or a one-way cut; then all agree again."""
    world = make_world(seed, 60, verbose)
    rng, seconds = world.rng, world.rng.uniform(0.1, 1.8)
    side = rng.sample(world.nodes, rng.randint(1, len(world.nodes) - 1))
    fault = rng.choice(["restart", "amnesia", "pause", "partition", "one-way"])
    if fault in ("restart", "amnesia"):
        side = side[: 1 + (len(world.nodes) > 3)]

    def strike():
        world.log(side[0], f"{fault} of {[node.agents for node in side]} for {seconds:.2f} s")
        world.may_lose.update(side if fault in ("restart", "amnesia") else world.nodes)
        for node in side:
            if fault == "pause":
                node.paused_until = world.now + seconds
            elif fault in ("restart", "amnesia"):
                node.kill()
                node.disk = node.disk if fault == "restart" else {}
                world.at(world.now + seconds + 0.2 * rng.random(), node.boot)
            else:
                for other in set(world.nodes) - set(side):
                    world.cut |= {(node, other), (other, node) if fault == "partition" else None}
        world.at(world.now + seconds, world.cut.clear)

    after_round(world, rng.randint(1, 10), strike)
    world.run()
    assert_merged(world)
    return world


def restart(world, victim, seconds):
    victim.kill()
    victim.disk = world.rng.choice([victim.disk, victim.disk, {}])
    world.may_lose.add(victim)
    victim.boot_at(world.now + seconds)


def stop_near_rejoin(seed, verbose=False):
    """All are stopped just as a node comes back. No checkpoint is lost, and all agree again."""
    world = make_world(seed, 48, verbose)
    rng, seconds = world.rng, world.rng.uniform(0.2, 1.7)

    def strike():
        restart(world, rng.choice(world.nodes), seconds)
        world.at(world.now + seconds + 0.6 * rng.random() ** 2, stop)

    def stop():
        world.may_lose.update(world.nodes)
        world.at(world.now + 1, world.may_lose.clear)
        stop_all(world)

    after_round(world, rng.randint(1, 9), strike)
    world.run()
    assert_merged(world)
    return world


def slow_links(seed, verbose=False):
    """A round's values take up to several silence timeouts. No byte of them travels twice."""
    world = make_world(seed, 3, verbose)
    rng, world.piece_bytes = world.rng, 4
    ends = [(a, b) for a in world.nodes for b in world.nodes if a is not b]
    narrow = rng.sample(ends, rng.randint(1, len(ends)))
    piece_s = 0.5 if world.engine is Toy else 0.1  # whose rows are several times as long
    world.narrow = {pair: piece_s * rng.random() / world.piece_bytes for pair in narrow}
    world.run()
    assert_unharmed(world)
    assert not world.whole, "whole rows were sent"
    for a, b in narrow:
        feeds = [link.sends for link in a.core.barrier.links if world.host[link.remote] is b]
        copies = a.core.engine.copies
        head, row = (4, copies.differences.itemsize) if copies else (0, 8 * a.core.engine.width)
        needed = sum(head + row * len(feed) for feed in feeds) * world.peers.rounds
        spare = needed * world.carried["lost"] / world.peers.rounds  # a round's worth for a loss
        assert world.carried[a, b] <= needed + spare, "a resend storm"
    return world


def lying(seed, verbose=False, lies=None, forgers=None):
    """Whatever one or two neighbors say, the others finish, through a restart or a blackout too."""
    rng = random.Random(f"lies {seed}")
    lies = lies or rng.choices(LIES, k=rng.choice([1, 1, 1, 1, 2]))
    forgers = len(lies) if forgers is None else forgers
    fault = rng.choice(["", "restart", "blackout"])
    on_silence = "continue" if fault else rng.choice(["continue", "stop"])
    rounds = 24 if fault == "restart" else 12
    world = make_world(seed, rounds, verbose, lies, forgers, on_silence=on_silence)
    if fault == "restart":
        victim, seconds = rng.choice(world.nodes), rng.uniform(0.2, 1.5)
        after_round(world, rng.randint(1, 6), lambda: restart(world, victim, seconds))
    elif fault == "blackout":
        after_round(world, rng.randint(1, 9), lambda: stop_all(world))
    world.run()
    outcomes = {node.core.barrier.outcome for node in world.nodes}
    assert outcomes == {Outcome.FINISHED}, f"{lies} ended the run: {outcomes}"
    return world


SCHEDULES = [
    bad_links,
    deaths,
    blackout,
    stop_and_resume,
    healing,
    stop_near_rejoin,
    slow_links,
    lying,
    agreeing,
]


def simulate(seed, verbose=False):
    try:
        return SCHEDULES[seed % len(SCHEDULES)](seed, verbose)
    except Exception as error:
        error.add_note(f"Replay it with: python -m tests.protocol.schedules {seed}")
        raise


def failures(seeds):
    """How many of these seeds fail, and the CPU seconds that they take."""
    failed, began = 0, time.process_time()
    for seed in seeds:
        try:
            simulate(seed)
        except Exception:
            traceback.print_exc(limit=-2)
            failed += 1
    return failed, time.process_time() - began


def main(first, end=None, processes=None):
    if end is None:
        simulate(first, verbose=True)
        return 0
    seeds = range(first, end)
    batches = [seeds[i : i + 200] for i in range(0, len(seeds), 200)]
    failed = cpu_s = 0
    with ProcessPoolExecutor(processes, initializer=gc.set_threshold, initargs=[200_000]) as pool:
        for done, (count, seconds) in enumerate(pool.map(failures, batches), 1):
            failed, cpu_s = failed + count, cpu_s + seconds
            if done % 50 == 0:
                print(f"{200 * done} run, {failed} failed", flush=True)
    print(f"{len(seeds) - failed} passed, {failed} failed; {len(seeds) / cpu_s:.0f} a CPU second")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
