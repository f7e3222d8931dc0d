"""Real node cores on a made-up network, in virtual time, with invariants checked at every move."""

import itertools
import random
from collections import Counter, defaultdict
from heapq import heappop, heappush

import numpy as np

from p2p_agent.arrays import is_sound
from p2p_agent.node import checkpoints
from p2p_agent.node.core import Core
from p2p_agent.protocol import wire
from p2p_agent.protocol.events import Outcome
from p2p_agent.protocol.neighbors import Neighbors

MAX_SECONDS = 300


class Node:
    """What the asyncio shell does for a core, with the world in place of sockets and timers."""

    def __init__(self, world, agents):
        self.world, self.agents = world, agents
        self.core = None
        self.disk = {}  # by steps: the file, and `gap` as it then was
        self.gap = -1  # the last round that it skipped, or did without a neighbor
        self.down = True
        self.paused_until = 0.0

    def boot(self):
        world, held = self.world, sorted(self.disk)
        engine = world.engine(world.peers, world.peers.graph, self.agents)
        since = checkpoints.whole_since(held[-1], self.read(held[-1])) if held else 0
        starts = checkpoints.usable_starts(held, world.peers.checkpoint_interval, since)
        neighbors = Neighbors(world.peers, self.agents, world.now, early=bool(world.piece_bytes))
        neighbors.piece_bytes = world.piece_bytes or neighbors.piece_bytes
        self.core = Core(neighbors, engine, starts, world.now)
        self.down = self.busy = False
        self.later(world.rng.random() * self.core.barrier.tick_s, self.tick)

    def boot_at(self, time):
        def boot():
            self.world.rebooting -= 1
            self.boot()

        self.world.rebooting += 1
        self.world.at(time, boot)

    def kill(self):
        self.down = True

    def interrupt(self):
        self.core.interrupt()

    def finished_without(self, other):
        """It rightly dropped the other, and had done all its rounds before that one came back."""
        lost = any(link.lost and link.remote in other.agents for link in self.core.barrier.links)
        finished = self.down and self.core.barrier.outcome == Outcome.FINISHED
        return finished and lost and other in self.world.may_lose

    def later(self, delay, action, *arguments):
        """Unless it has ended by then."""
        world = self.world
        heappush(
            world.queue, (world.now + delay, next(world.order), action, arguments, self, self.core)
        )

    def tick(self):
        barrier = self.core.barrier
        barrier.tick(self.world.now)
        self.later(barrier.tick_s, self.tick)
        assert len(barrier.history) <= 2
        for link in barrier.links:
            assert len(link.inbox) <= 4 and len(link.differences) <= 3
            assert len(link.pieces) <= (6 if link.layout else 3)

    def receive(self, station, data):
        self.core.barrier.receive(station, [(None, data)], self.world.now)

    def stepped(self):
        core, world = self.core, self.world
        core.step()
        core.post(world.now)
        self.busy = False
        rows, copies = core.engine.neighborhood.own, core.engine.copies
        sent = copies.advance(copies.public.copy(), copies.differences) if copies else rows
        for agent, z, c in zip(self.agents, rows, sent, strict=True):
            world.posted[agent, core.barrier.round].append(c.tolist())
            world.stepped.append(z.tolist())
            world.residuals[agent] = (z - c)[: core.engine.dimension]
        if core.checkpoint_due:
            self.save()

    def read(self, steps):
        return checkpoints.decode(self.disk[steps][0]).snapshot

    def save(self):
        steps = self.core.steps
        file = checkpoints.encode(checkpoints.Checkpoint(steps, {}, self.core.snapshot()))
        self.disk[steps] = file, self.gap
        kept = checkpoints.worth_keeping(self.disk, steps, self.world.peers.checkpoint_interval)
        self.disk = {steps: self.disk[steps] for steps in kept}

    def begin(self, steps):
        """It may go back only as far as a kill explains, and only over rounds done in step."""
        world, newest = self.world, max(self.disk, default=0)
        world.log(self, f"starts from {steps}")
        if steps != newest:
            assert (
                self.disk[newest][1] < max(0, steps - 1)
                and newest - steps < checkpoints.KEPT * world.peers.checkpoint_interval
                and not world.peers.algorithm.forgers
            ), f"a checkpoint was lost: from {newest} back to {steps}"
        self.gap = self.disk[steps][1] if steps else -1
        self.core.begin(steps, self.read(steps) if steps else None, world.now)

    def work(self):
        core, world, barrier = self.core, self.world, self.core.barrier
        if not barrier.started and not barrier.outcome and barrier.meeting.choice is not None:
            self.begin(barrier.meeting.choice)
        if not barrier.missing or barrier.leaders or core.interrupted:
            self.advance()
        if core.step_due and not self.busy:
            self.busy = True
            self.later(world.gradient_time(), self.stepped)
        if barrier.outbox:
            for links, data in barrier.outbox:
                for link in links:
                    world.send(self, link, data)
            barrier.outbox.clear()
        while barrier.events:
            world.on_event(self, barrier.events.pop(0))
        if barrier.outcome and core.closed:
            world.log(self, f"ends as {barrier.outcome}")
            if core.stepped:
                self.save()
            self.down = True

    def advance(self):
        core, world, barrier = self.core, self.world, self.core.barrier
        t, ready, gap = barrier.round, barrier.ready, self.gap
        for link in barrier.links if ready else ():
            if t not in link.inbox:
                gap = t
                continue
            rows, near = link.inbox[t], core.engine.neighborhood
            if isinstance(rows, wire.Coded):
                held = near.values[[near.row_of[j] for j in link.receives]]
                rows = core.engine.copies.advance(held, rows.records)
            rows = rows.reshape(len(link.receives), -1).tolist()
            for agent, row in zip(link.receives, rows, strict=True):
                assert row in world.posted[agent, t], "mixed what was not sent"
        if core.advance(world.now) and t < world.peers.rounds:
            assert barrier.round > t and is_sound(core.engine.neighborhood.own.ravel())
            self.gap = gap if ready else barrier.round - 1
            if not ready:
                world.assert_among_honest(core.engine.neighborhood.own)


class World:
    def __init__(self, peers, groups, seed, engine, verbose=False):
        self.peers, self.rng, self.verbose = peers, random.Random(seed), verbose
        self.engine = engine
        self.nodes = [Node(self, agents) for agents in groups]
        self.host = {agent: node for node in self.nodes for agent in node.agents}
        self.now = 0.0
        self.loss = self.repeats = self.slow = 0.0
        self.max_delay = 0.01
        self.piece_bytes = 0  # in place of the real size, which these values never reach
        self.cut = set()  # (sender, receiver)
        self.narrow = {}  # by (sender, receiver): the seconds that a byte of values takes
        self.carried = Counter()  # the bytes of values, likewise
        self.may_lose = set()  # nodes that others have reason to drop
        self.rebooting = 0  # nodes that are yet to be started again
        self.posted = defaultdict(list)
        self.stepped = []  # every z; with bits, these are not what was posted
        self.residuals = {}  # by agent: what its last message left out
        self.whole = 0  # messages that held whole rows, or a piece of them
        self.transcript = []
        self.queue, self.order = [], itertools.count()
        self._delivered_at, self._free_at = defaultdict(float), defaultdict(float)
        self._starved_s = peers.network.silence_timeout_s / 4

    def at(self, time, action):
        heappush(self.queue, (time, next(self.order), action, (), None, None))

    def log(self, node, text):
        line = f"{self.now:8.3f} node {node.agents} round {node.core.barrier.round}: {text}"
        self.transcript.append(line)
        if self.verbose:
            print(line)

    def gradient_time(self):
        if self.slow and self.rng.random() < self.slow:
            return 3 * self.peers.network.silence_timeout_s
        return 0.01 + 0.09 * self.rng.random()

    def send(self, sender, link, data):
        receiver, chance = self.host[link.remote], self.rng.random
        if self.peers.algorithm.bits:
            message = wire.decode(data)
            self.whole += type(message) is wire.Values or not getattr(message, "coded", True)
        if self.cut and (sender, receiver) in self.cut:
            return
        if self.narrow and (sender, receiver) in self.narrow:
            self._send_in_turn(sender, receiver, link, data)
            return
        # Loss is fair: a link that drops everything for long is a cut, which is another fault.
        if self.now - self._delivered_at[link] <= self._starved_s and chance() < self.loss:
            return
        self._delivered_at[link] = self.now
        for _ in range(0 if receiver.down else 1 + (chance() < self.repeats)):
            receiver.later(self.max_delay * chance() ** 3, receiver.receive, link.remote, data)

    def _send_in_turn(self, sender, receiver, link, data):
        """As on one TCP connection, a message waits for all before it. Only values are lost."""
        size = len(getattr(wire.decode(data), "rows", b""))
        if size and self.rng.random() < self.loss / 3:
            self.carried["lost"] += 1
            size, data = 0, None
        self.carried[sender, receiver] += size
        began = max(self.now, self._free_at[link])
        self._free_at[link] = began + 0.001 + size * self.narrow[sender, receiver]
        if data and not receiver.down:
            receiver.later(self._free_at[link] - self.now, receiver.receive, link.remote, data)

    def on_event(self, node, event):
        self.log(node, event.text)
        if event.kind == "lost":
            gone = self.host[event.agents[0]]
            rightly = gone in self.may_lose or gone.finished_without(node)
            assert rightly, "a healthy neighbor was dropped"

    def assert_among_honest(self, rows):
        honest = [z for (i, _), sent in self.posted.items() if self.host[i].core for z in sent]
        honest += self.stepped
        low, high = np.min(honest, axis=0) - 1e-9, np.max(honest, axis=0) + 1e-9
        assert ((low <= rows) & (rows <= high)).all(), "a leap took forged values"

    def run(self):
        queue = self.queue
        with np.errstate(all="ignore"):
            while queue:
                self.now, _, action, arguments, node, core = heappop(queue)
                assert self.now < MAX_SECONDS, "the network hangs"
                if node is None:
                    action()
                elif node.down or node.core is not core:
                    continue
                elif self.now < node.paused_until:
                    node.later(node.paused_until - self.now, action, *arguments)
                else:
                    action(*arguments)
                    node.work()

    def result(self, nodes=None):
        rows = {
            agent: x
            for node in nodes or self.nodes
            for agent, x in zip(node.agents, node.core.engine.x, strict=True)
        }
        return np.array([rows[agent] for agent in sorted(rows)])
