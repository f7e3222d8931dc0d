"""The start-up agreement on a made-up network, in virtual time."""

import heapq
import itertools
import random
from pathlib import Path

from p2p_agent.files.toml import validate
from p2p_agent.protocol import gather, wire
from p2p_agent.protocol.gather import SETTLED, Gather, entry_of
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.settings.peers import Peers

STARTUP_S = 6
FAULTS = ["none", "absent", "straggler", "late", "restart", "amnesia", "liar"]


class Sites:
    """Three to six nodes on a ring with chords, so that one may be missing. Node 0 is at fault."""

    def __init__(self, seed, complete, verbose, graph=None, forgers=0):
        self.rng, self.verbose = (rng := random.Random(seed)), verbose
        order = rng.sample(range(size := rng.randint(3 + complete, 6)), size)
        edges = {frozenset((order[i - 1], order[i])) for i in range(size)}
        pairs = map(frozenset, itertools.combinations(range(size), 2))
        edges |= {pair for pair in pairs if complete or rng.random() < 0.2}
        graph = graph or {i: [j for j in order if {i, j} in edges] for i in range(size)}
        content = {
            "algorithm": {"forgers": forgers},
            "rounds": 1,
            "problem": {"kind": "quadratic"},
            "network": {"silence_timeout_s": 2, "startup_timeout_s": STARTUP_S},
            "peers": [{"id": i, "address": f"ipc:///{i}", "neighbors": graph[i]} for i in graph],
        }
        self.peers = validate(Peers, content, Path("simulated"))
        self.loss, self.max_delay = rng.choice([0, 0.1, 0.3]), rng.choice([0.001, 0.05, 0.3])
        self.nodes, self.own, self.transcript, self.now = {}, {}, [], 0.0
        self.ends = {}
        self.tampers = {}  # by liar: what it sends in place of a message to a node
        self._deaf_until, self._delivered_at = {}, {}
        self._queue, self._order = [], itertools.count()

    def at(self, time, action, *arguments):
        heapq.heappush(self._queue, (time, next(self._order), action, arguments))

    def boot(self, i):
        profile = self.own[i] = self.rng.randbytes(8) * self.rng.choice([1, 1, 1, 9000])
        stamp = 0 if self.peers.algorithm.forgers else round(1e6 * self.now)
        own = {entry_of(i, stamp, profile): profile}
        self.ends[i] = Neighbors(self.peers, [i], self.now)
        self.nodes[i] = Gather(self.ends[i], "profiles", own, self.now)
        self._deaf_until.pop(i, None)
        self._tick(i, self.nodes[i])

    def _tick(self, i, node):
        if self.nodes[i] is node and not node.settled:
            assert not self.ends[i].met_nobody(self.now), f"node {i} met nobody"
            node.tick(self.now, 0)
            self._work(i)
            self.at(self.now + self.ends[i].tick_s, self._tick, i, node)

    def _deliver(self, i, data):
        if i in self.nodes and self.now >= self._deaf_until.get(i, 0):
            self.nodes[i].receive(i, [(None, data)], self.now)
            self._work(i)

    def _work(self, i):
        node, rng = self.nodes[i], self.rng
        if node.settled and i not in self._deaf_until:  # it prepares its rows
            self._deaf_until[i] = self.now + 0.5 * rng.random()
            self.transcript.append(f"{self.now:8.3f} node {i} holds {len(node.listing)}, settled")
            if self.verbose:
                print(self.transcript[-1])
        for (link,), data in self.ends[i].outbox:
            starved = self.now - self._delivered_at.get(link, -1) > 0.4  # loss is fair
            if starved or rng.random() >= self.loss:
                self._delivered_at[link] = self.now
                sent = self.tampers[i](data, link.remote) if i in self.tampers else data
                for _ in range(1 + (rng.random() < 0.1)):
                    self.at(
                        self.now + self.max_delay * rng.random() ** 3,
                        self._deliver,
                        link.remote,
                        sent,
                    )
        self.ends[i].outbox.clear()

    def run(self):
        while self._queue:
            self.now, _, action, arguments = heapq.heappop(self._queue)
            assert self.now < 10 * STARTUP_S, "the agreement hangs"
            action(*arguments)

    def held(self, i):
        return {entry.agent: profile for entry, profile in self.nodes[i].texts.items()}


def _liar(sites):
    """It forges the others' profiles, says that all have settled on what it likes, or raves."""
    rng, forged = sites.rng, b"forged"
    lie = rng.choice(["hearsay", "settled on forgeries", "settled alone", "raving"])

    def tamper(data, _to):
        message = wire.decode(data)
        if lie == "raving":
            at = rng.randrange(len(data))
            return data[:at] + rng.randbytes(1) + data[at + 1 :]
        if isinstance(message, wire.Piece):
            return data
        entries = [entry for entry in sites.nodes[0].listing if entry.agent == 0]
        if lie != "settled alone":
            entries += [entry_of(i, 2**60, forged) for i in sites.peers.graph if i]
            extract = wire.Piece(message.run, 0, 0, 0.0, 0, forged, entries[-1].digest)
            if rng.random() < 0.5:
                return wire.encode(extract)
        listing = b"".join(gather._ENTRY.pack(*entry) for entry in entries)
        depth = message.depth if lie == "hearsay" else SETTLED
        return wire.encode(message._replace(listing=listing, depth=depth))

    return tamper


def agreeing(seed, verbose=False, fault=None):
    """All that take part settle on the same profiles, and those of sound sites are their own."""
    fault = fault or random.Random(f"fault {seed}").choice(FAULTS)
    sites = Sites(seed, fault == "liar", verbose)
    rng, sound = sites.rng, [*sites.peers.graph][1:]
    boots = [rng.uniform(0, 2) for _ in sound]
    for i, time in zip(sound, boots, strict=True):
        sites.at(time, sites.boot, i)
    first = {"straggler": STARTUP_S + max(boots) + rng.uniform(-0.3, 0.6), "late": 3 * STARTUP_S}
    if fault != "absent":
        sites.at(first.get(fault, rng.uniform(0, 1)), sites.boot, 0)
    if fault in ("restart", "amnesia"):
        sites.at(rng.uniform(1, 3) if fault == "restart" else 3 * STARTUP_S, sites.boot, 0)
    sites.tampers = {0: _liar(sites)} if fault == "liar" else {}
    sites.run()

    held = [sites.held(i) for i in (sound if fault in ("absent", "liar") else sites.peers.graph)]
    for profiles in held:
        assert all(profiles.get(i) == sites.own[i] for i in sound), "a sound site is misquoted"
        assert profiles == held[0] or fault == "liar", "the nodes differ"
    if fault in ("none", "absent", "late"):
        assert (0 in held[0]) == (fault == "none")
    return sites
