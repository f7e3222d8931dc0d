"""Seeded schedules of faults for masked sums. `python -m tests.privacy.schedules FIRST END`"""

import itertools
import sys
from collections import Counter
from contextlib import contextmanager
from multiprocessing import Pool
from unittest.mock import patch

from p2p_agent.privacy import masks
from tests.privacy.world import EXACT, ROUNDS, SILENCE_S, World

GRAPHS = {
    "complete": lambda n: [*itertools.combinations(range(n), 2)],
    "ring": lambda n: [(i, (i + 1) % n) for i in range(n)],
    "two hubs": lambda n: [(hub, i) for hub in (0, 1) for i in range(hub + 1, n)],
}
TROUBLES = ["death", "restart", "return", "late", "pause", "partition", "one way", "all killed"]


@contextmanager
def no_mask_twice():
    """Each pair's seed may be drawn once at either end, and a lock's once."""
    hide, expand, used, hiding = masks.Masks.hide, masks.expand, set(), []

    def spied_hide(self, *given):
        hiding.append(self._member)
        try:
            return hide(self, *given)
        finally:
            hiding.pop()

    def spied_expand(seed, shape):
        for member in hiding:
            assert (member, seed) not in used, "a mask is used twice"
            used.add((member, seed))
        return expand(seed, shape)

    with patch.object(masks.Masks, "hide", spied_hide), patch.object(masks, "expand", spied_expand):
        yield


def strike(world, trouble, node):
    rng, nodes = world.rng, world.nodes
    lasts = rng.uniform(0.2, 4) * SILENCE_S
    if trouble in ("death", "restart", "return"):
        node.down = True
        if trouble != "death":
            world.after(rng.random() / 2 + lasts * (trouble == "return"), node.boot)
    elif trouble == "all killed":
        for one in nodes:
            one.down = True
            if rng.random() < 0.9:
                world.after(0.1 + rng.random(), one.boot)
    elif trouble == "pause":
        node.paused_until = world.now + lasts
    elif trouble == "late":
        world.slow[node] = lasts
        world.after(lasts, world.slow.pop, node, None)
    else:
        near = [node] if trouble == "one way" else rng.sample(nodes, len(nodes) // 2)
        cut = {(a, b) for a in near for b in nodes if b not in near}
        back = {(b, a) for a, b in cut}
        cut = rng.choice([cut, back]) if trouble == "one way" else cut | back
        world.cut |= cut
        world.after(lasts, world.cut.difference_update, cut)


def play(seed, troubles=None, graph=None, count=None, small=()):
    """Run one schedule, check what must always hold, and return the world and what happened."""
    probe = World(seed, [[0]], []).rng
    count, graph = count or probe.randint(3, 7), graph or probe.choice([*GRAPHS])
    chosen = troubles is not None
    troubles = troubles if chosen else probe.choices(TROUBLES, k=probe.choice([0, 1, 1, 1, 2, 3]))
    groups = [[i, i + 10] if probe.random() < 0.1 else [i] for i in range(count)]
    least = 3 if chosen else probe.choice([3, 3, min(count, 4)])
    world = World(seed, groups, GRAPHS[graph](count), least)
    rng = world.rng
    world.loss, world.repeats = rng.choice([0, 0, 0.03]), rng.choice([0, 0.1])
    world.max_delay, world.piece_bytes = rng.choice([0.002, 0.02]), rng.choice([256, 4096, 4096])
    world.resumes = rng.choice([0, 2])
    world.small = {i for i in range(count) if not chosen and rng.random() < 0.1} | {*small}
    for trouble in troubles:
        at = rng.randint(1, count * (2 * ROUNDS + 14))
        world.strikes.setdefault(at, []).append(lambda node, t=trouble: strike(world, t, node))
    for node in world.nodes:
        world.after(rng.random() / 4, node.boot)
    with no_mask_twice():
        world.run()

    opened, seen = world.eavesdropper.opened(), Counter()
    for topic, sets in opened.items():
        assert all(len(among) >= least for among in sets), "a total covers too few"
        for one, other in itertools.combinations(sets, 2):
            if len(shown := one ^ other) == 1 and topic in EXACT:
                assert not shown & world.small or len(troubles) > 1, "a shy site's part shows"
                seen["exact totals differ by a site that allows it"] += not shown & world.small
                seen["a shy site's part shows"] += bool(shown & world.small)
            elif len(shown) == 1:
                assert len(troubles) > 1 or troubles == ["all killed"], f"{topic} shows {shown}"
                seen["a sum that was cut short is asked again, and shows a site"] += 1
    finished = [node for node in world.nodes if node.result]
    seen["finished" if finished else "stopped"] = 1
    if not troubles:
        assert [node.result for node in world.nodes] == [[*world.peers.graph]] * count
    return world, +seen


def _counted(seed):
    try:
        return dict.fromkeys(play(seed)[1], 1)
    except Exception as error:
        print(f"seed {seed}: {error!r}", flush=True)
        return {"FAILED": 1}


if __name__ == "__main__":
    with Pool() as pool:
        seen = sum(map(Counter, pool.imap(_counted, range(*map(int, sys.argv[1:])), 50)), Counter())
    print(*(f"{count:7,} {what}" for what, count in seen.most_common()), sep="\n")
    sys.exit("FAILED" in seen)
