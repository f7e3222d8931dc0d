"""Real private cores on a made-up network, in virtual time, with an eavesdropper on every node."""

import itertools
import random
from collections import defaultdict
from heapq import heappop, heappush
from pathlib import Path

import msgpack
import numpy as np

from benchmarks.studies.made_up import Unread
from p2p_agent.errors import TooFewSites
from p2p_agent.files.toml import validate
from p2p_agent.node.private.core import Conversation
from p2p_agent.node.private.program import new_session
from p2p_agent.privacy import ring, steps
from p2p_agent.privacy.masks import expand
from p2p_agent.privacy.record import Entries, Record
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.private.cells import Cells
from p2p_agent.problems.private.sums import MaskedSums, Shy
from p2p_agent.protocol.lockstep import Lockstep
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.settings.peers import Peers

ROUNDS, SILENCE_S, MAX_SECONDS = 4, 1.0, 200
KEPT, EXACT = ["first", "second", "beside", "astride"], ["third", "fourth"]


def part(agent, topic):
    """The first entry of a total shows who is in it."""
    return np.array([2.0**agent, random.Random(f"{agent} {topic}").randint(-(2**20), 2**20) / 64])


def check(total, topic):
    """Return the sites that are in a total, which must be the sum of their parts."""
    among = [agent for agent in range(30) if int(total[0]) >> agent & 1]
    assert [*total[:2]] == [*sum(part(agent, topic) for agent in among)], f"{topic} is wrong"
    return among


class Eavesdropper:
    """It reads all that any node says, even what is lost or late, and opens every sum it can."""

    def __init__(self):
        self.shares, self.locks, self.asked = defaultdict(dict), defaultdict(dict), {}

    def hear(self, node, topic, text):
        said, session = msgpack.unpackb(text), node.session
        if isinstance(said, list):
            for one in zip(topic.split(steps.AND, len(said) - 1), said, strict=True):
                self.hear(node, *one)
            return
        if "faulty" in said and topic != "small counts":
            self.shares[said["label"]][session.member] = said["data"]
            self.asked[said["label"]] = topic, session.roster
            node.labels[topic] = said["label"]
        if "seed" in said and topic != "small counts":
            self.locks[node.labels[topic]][session.member] = said["seed"]
        for name, seed in said.get("locks", {}).items():
            label, member = name.split()
            self.locks[bytes.fromhex(label)][int(member)] = seed

    def opened(self):
        """By topic, the sets of sites whose total it has."""
        found = defaultdict(set)
        for label, (topic, roster) in self.asked.items():
            if {*roster} == self.shares[label].keys() == self.locks[label].keys():
                kind = ring.for_iterates(8) if topic.isdecimal() else ring.WIDE
                digits = sum(ring.unpack(data, kind.digits) for data in self.shares[label].values())
                digits -= sum(
                    expand(s, digits.shape).astype(int) for s in self.locks[label].values()
                )
                found[topic].add(frozenset(check(kind.decode(ring.pack(digits)), topic)))
        return found


class Node:
    def __init__(self, world, agents):
        self.world, self.agents, self.disk = world, agents, Entries()
        self.labels = {}  # of its last share, by topic
        self.down, self.life, self.paused_until, self.result, self.tries = True, 0, 0.0, None, 0

    def program(self):
        session, world = self.session, self.world
        yield from session.roll_call()
        block = Block(world.peers.graph, self.agents, 0)
        sums = MaskedSums(block, session, {}, Unread())
        sums.cells = Cells(["x"], 1, 0)
        for agent in self.agents:
            sums.cells.count(agent, [np.ones((2 if agent in world.small else 9, 1), bool)])

        def parts(topic, among):
            return {agent: part(agent, topic) for agent in self.agents if agent in among}

        def kept(*topics):
            for topic in topics:
                check((yield from sums.kept(topic, 2, parts(topic, self.agents))), topic)

        def a_step_later(talk):
            yield from session.tell("nothing", Shy())
            yield from talk

        yield from sums.beside(kept(*KEPT[:2]), kept(KEPT[2]), a_step_later(kept(KEPT[3])))
        while (t := session.record.entries.rounds) < ROUNDS:
            yield from sums.mix(t, np.array([*parts(t, self.agents).values()]), self.agents)
            among = session.record.entries.mean.among
            assert check(np.round(sums.mean(8) * len(among) * 64) / 64, t) == among

        def finish():
            used = [agent for agent in sums.present if agent not in sums.barred]

            def exact():
                for topic in EXACT:
                    total = yield from sums.total(2, parts(topic, used), about=topic)
                    assert check(total, topic) == used

            _, rest = yield from sums.ahead(sums.admit(used), exact())
            yield from rest
            return used

        self.result = yield from sums.persisting(finish)

    def boot(self):
        world = self.world
        if not self.down:
            return
        self.down, self.life, self.result = False, self.life + 1, None
        record = Record(self.disk, lambda entries, _: setattr(self, "disk", entries))
        self.session = new_session(world.peers, self.agents, None, record)
        self.neighbors = Neighbors(world.peers, self.agents, world.now, early=True)
        self.neighbors.piece_bytes = world.piece_bytes
        self.lockstep = Lockstep(self.neighbors, world.peers.terms, 1.0)
        self.talk = Conversation(self.lockstep, self.overheard, lambda: world.now)
        self.tick(self.life)

    def overheard(self):
        talk, told = self.program(), None
        while True:
            try:
                topic, own = talk.send(told)
            except StopIteration:
                return
            self.world.eavesdropper.hear(self, topic, *own.values())
            self.world.stepped(self)
            told = yield topic, own

    def tick(self, life):
        if life == self.life and not self.down:
            self.world.after(self.neighbors.tick_s, self.tick, life)
            if self.world.now >= self.paused_until:
                self.lockstep.tick(self.world.now)
                self.work()

    def receive(self, data, life):
        if self.world.now < self.paused_until:
            self.world.after(self.paused_until - self.world.now, self.receive, data, life)
        elif life == self.life and not self.down:
            self.lockstep.receive(self.agents[0], [(None, data)], self.world.now)
            self.work()

    def work(self):
        world = self.world
        while not self.down and self.talk.advance():
            pass
        for links, data in self.neighbors.outbox:
            for link in links:
                world.send(self, world.by_station[link.remote], data)
        self.neighbors.outbox.clear()
        if self.talk.closed and not self.down:
            self.down = True
            assert self.talk.error is None or isinstance(self.talk.error, TooFewSites)
            if self.talk.error and self.tries < world.resumes:
                self.tries += 1
                world.after(world.rng.uniform(0, 2), self.boot)


class World:
    def __init__(self, seed, groups, edges, min_sites=3):
        self.rng, self.now, self._queue, self._order = (
            random.Random(seed),
            0.0,
            [],
            itertools.count(),
        )
        self.loss = self.repeats = 0.0
        self.max_delay, self.piece_bytes, self.resumes = 0.01, 4096, 0
        self.cut, self.slow, self.small, self.strikes = set(), {}, set(), {}
        neighbors = defaultdict(set)
        pairs = [(groups[a][0], groups[b][0]) for a, b in edges]
        for a, b in pairs + [(group[0], agent) for group in groups for agent in group[1:]]:
            neighbors[a].add(b), neighbors[b].add(a)
        content = {
            "rounds": ROUNDS,
            "problem": {"kind": "describe"},
            "privacy": {"min_sites": min_sites},
            "network": {"silence_timeout_s": SILENCE_S, "startup_timeout_s": 3 * SILENCE_S},
            "peers": [
                {"id": i, "address": f"ipc:///{group[0]}", "neighbors": [*neighbors[i]]}
                for group in groups
                for i in group
            ],
        }
        self.peers = validate(Peers, content, Path("simulated"))
        self.nodes = [Node(self, group) for group in groups]
        self.by_station = {node.agents[0]: node for node in self.nodes}
        self.eavesdropper, self.steps = Eavesdropper(), 0

    def after(self, delay, action, *arguments):
        heappush(self._queue, (self.now + delay, next(self._order), action, arguments))

    def stepped(self, node):
        """Trouble comes at a count of steps, so that it meets every moment of the protocol."""
        self.steps += 1
        for strike in self.strikes.pop(self.steps, ()):
            self.after(self.rng.random() * self.max_delay * self.rng.randrange(2), strike, node)

    def send(self, sender, receiver, data):
        rng = self.rng
        if (sender, receiver) not in self.cut and rng.random() >= self.loss:
            for _ in range(1 + (rng.random() < self.repeats)):
                delay = rng.random() * self.max_delay + self.slow.get(sender, 0)
                self.after(delay, receiver.receive, data, receiver.life)

    def run(self):
        while self._queue:
            self.now, _, action, arguments = heappop(self._queue)
            assert self.now < MAX_SECONDS, "it hangs"
            action(*arguments)
