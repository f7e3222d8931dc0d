"""The engine joined to the barrier. Real nodes and the fault simulator both run this."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from p2p_agent.arrays import Floats, Ints, Snapshot, fingerprint, is_sound
from p2p_agent.engine import Engine
from p2p_agent.errors import InputError, RunError
from p2p_agent.node.checkpoints import upgraded, whole_since
from p2p_agent.node.identity import terms
from p2p_agent.problems.oracle import Conclusion
from p2p_agent.protocol import wire
from p2p_agent.protocol.barrier import Barrier
from p2p_agent.protocol.dispatch import Coding
from p2p_agent.protocol.events import Event, Outcome, is_milestone
from p2p_agent.protocol.gather import Gather, LateGather, entry_of
from p2p_agent.protocol.links import Feed, Link, Rows
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.trust import Trust
from p2p_agent.protocol.wary import Wary

_NOBODY: frozenset[int] = frozenset()
_LONG_ROW_BYTES = 2**20


class Core:
    """After `begin`: `step`, `post`, and `advance` until it succeeds, for each round.

    After the last, `advance` runs the gathers that the problem concludes with.
    """

    def __init__(
        self, neighbors: Neighbors, engine: Engine, checkpoints: Sequence[int], now: float
    ) -> None:
        peers, near, links = neighbors.peers, engine.neighborhood, neighbors.links
        self.engine, self._peers, self._precision = engine, peers, peers.problem.precision
        for link in links:
            link.feed = tuple(near.row(link.receives[0], agent) for agent in link.sends)
        self._feeds = {link.feed: self._rows([*link.feed]) for link in links}
        self._sources = [self._rows([near.row_of[j] for j in link.receives]) for link in links]
        forgers = peers.algorithm.forgers
        trust = Wary(neighbors, forgers, now) if forgers else Trust()
        self._bases: dict[Feed, int] = {}  # of the feeds that travel as differences
        self._mixing, coding = False, None
        if engine.copies:  # a forged row has no copy, and travels whole
            self._bases = {feed: 0 for feed in self._feeds if max(feed) < len(engine.agents)}
            coding = Coding(engine.copies.differences.dtype, self._bases, self._whole)
        self.barrier = Barrier(
            neighbors, trust, engine.width, terms(peers, engine), checkpoints, now, coding
        )
        # Long rows wait for their round's end in the engine, and not beside it. A block may replace
        # its array as it mixes, and with `bits` that holds the copies.
        self._homes: dict[Link, Floats] = {}
        if len(engine.agents) == 1 and near.own.nbytes >= _LONG_ROW_BYTES and not engine.copies:
            ends = zip(links, self._sources, strict=True)
            self._homes = {link: near.values[rows] for link, rows in ends if type(rows) is int}
        self.stepped = False  # the engine holds z, not x
        self.whole_since = 0  # from this checkpoint on, every round had every neighbor
        self._leapt = False  # into this round
        self.skipped = 0
        self.interrupted = False
        self._concluding: Conclusion | None = None
        self.gather: Gather | None = None  # the one that the conclusion waits for
        self.refusal: InputError | RunError | None = None

    def _rows(self, rows: list[int]) -> int | slice | Ints:
        """The cheapest index for these."""
        if len(rows) == 1:
            return rows[0]
        first = rows[0]
        in_a_run = rows == [*range(first, first + len(rows))]
        return slice(first, first + len(rows)) if in_a_run else np.array(rows)

    @property
    def steps(self) -> int:
        return self.barrier.round + self.stepped

    @property
    def step_due(self) -> bool:
        barrier = self.barrier
        return barrier.started and not (self.stepped or barrier.outcome or self._concluding)

    @property
    def exact(self) -> bool:
        return not self.whole_since

    @property
    def checkpoint_due(self) -> bool:
        """Ask after `post`. A leap is saved at once: the checkpoints before it are stale."""
        steps, peers = self.steps, self._peers
        periodic = steps % peers.checkpoint_interval == 0
        return self.stepped and (periodic or steps == peers.rounds or self._leapt)

    def interrupt(self) -> None:
        """Stop at the next barrier, where a checkpoint can be taken. Safe in a signal handler."""
        self.interrupted = True

    @property
    def closed(self) -> bool:
        return self.barrier.outcome is not None and (self.interrupted or self.barrier.closed)

    def begin(self, steps: int, snapshot: Snapshot | None, now: float) -> None:
        """Start at the beginning, or from a snapshot taken after this many steps."""
        if snapshot is None:
            self._note_bases()
            self.barrier.start(0, {})
            return
        self.engine.restore(
            snapshot := upgraded(snapshot, self.engine.dimension, self.engine.width)
        )
        self.whole_since = whole_since(steps, snapshot)
        previous = {
            feed: wire.pack_floats(snapshot[f"sent{index}"], self._precision)
            for index, feed in enumerate(self._feeds)
            if f"sent{index}" in snapshot
        }
        self._note_bases()
        self.barrier.start(steps - 1, previous)
        self.post(now)

    def snapshot(self) -> Snapshot:
        """The state while waiting at the barrier, with what a neighbor a round behind will need."""
        marks = {"exact": self.exact, "whole_since": self.whole_since}
        marks["fingerprint"] = self.engine.problem.fingerprint
        snapshot = self.engine.snapshot() | {k: np.array([float(n)]) for k, n in marks.items()}
        if previous := self.barrier.history.get(self.barrier.round - 1):
            for index, feed in enumerate(self._feeds):
                sent = b"" if feed in self._bases else previous[feed]  # the copies stand for it
                snapshot[f"sent{index}"] = np.frombuffer(
                    memoryview(sent)[wire.HEADER_BYTES :], self._precision
                )
        return snapshot

    def step(self) -> None:
        """The slow part. It leaves the barrier alone, so another thread may serve it."""
        self.engine.step(self.barrier.round)

    def post(self, now: float) -> None:
        barrier, engine = self.barrier, self.engine
        for row, why in engine.faults.items():
            if (agents := [engine.agents[row]])[0] in engine.problem.left_out:
                continue
            if is_milestone(count := int(engine.readings()["faults"][row])):
                text = (
                    f"{self._peers.called(agents)} got no usable gradient ({count} so far): {why}"
                )
                barrier.events.append(Event("fault", agents, text))
        if not is_sound(engine.neighborhood.own.ravel()):
            barrier.end(Outcome.DIVERGED, now)
            return
        self.stepped = True
        barrier.post({feed: self._message(feed) for feed in self._feeds}, now)

    def _message(self, feed: Feed) -> wire.Raw:
        engine = self.engine
        if engine.copies and feed in self._bases:
            return wire.pack_coded(self._bases[feed], engine.copies.differences[[*feed]])
        return wire.view_floats(engine.neighborhood.values[self._feeds[feed]], self._precision)

    def _whole(self, t: int, feed: Feed) -> wire.Raw | None:
        if self._mixing or not (copies := self.engine.copies):
            return None
        rows = copies.public[[*feed]]
        if t == self.barrier.round:
            copies.advance(rows, copies.differences[[*feed]])
        return wire.view_floats(rows, self._precision)

    def _note_bases(self) -> None:
        """Call it whenever the copies have changed."""
        if copies := self.engine.copies:
            near, d = self.engine.neighborhood, self.engine.dimension
            for feed in self._bases:
                self._bases[feed] = fingerprint(copies.public[row, :d] for row in feed)
            for link in self.barrier.links:
                link.base = fingerprint(near.values[near.row_of[j], :d] for j in link.receives)

    def advance(self, now: float, slowly: Callable[..., Any] = operator.call) -> bool:
        """Mix, or leap to a later round, if the barrier allows it.

        The arithmetic is called through `slowly`, and leaves the barrier alone as `step` does.
        """
        barrier, engine = self.barrier, self.engine
        if self.interrupted and not barrier.outcome and not self.step_due:
            barrier.end(Outcome.INTERRUPTED, now)
        if barrier.ready:
            self._mixing = True
            for link in self._homes:
                link.home = None
            for link in slowly(self._mix, barrier.take()):
                barrier.dropped.add("non-finite")
                barrier.trust.forfeit(link, "its values are non-finite", now)
            self._mixing = self._leapt = False
            for link, home in self._homes.items():
                link.home = home
            if barrier.round == self._peers.rounds:
                self._concluding = engine.conclude(barrier.round - 1, self._peers.names)
                self._conclude(None, now, slowly)
        elif self.gather and self.gather.settled and not barrier.outcome:
            if len(texts := self.gather.by_agent) < len(self._peers.graph):
                self.whole_since = barrier.round
            self._conclude(texts, now, slowly)
        elif barrier.leaders and (leap := barrier.trust.destination(barrier.leaders)):
            t, told = leap
            text = f"caught up from round {barrier.round} to {t}, taking {barrier.trust.leaps_to}"
            barrier.events.append(Event("caught-up", engine.agents, text))
            neighbors = [self._peers.graph[agent] for agent in engine.agents]
            slowly(barrier.trust.adopt, engine.neighborhood.own, neighbors, told)
            self.skipped += t - barrier.round
            self.whole_since, self._leapt = t + 1, True
            barrier.start(t, {})
            if engine.copies:  # stale ones would pull the others back
                engine.copies.public[:] = engine.neighborhood.own
                self._note_bases()
        else:
            return False
        self.stepped = False
        return True

    def _conclude(self, told: Any, now: float, slowly: Callable[..., Any]) -> None:
        assert self._concluding is not None
        barrier, self.gather = self.barrier, None
        try:
            topic, own = slowly(self._concluding.send, told)
        except StopIteration:
            return barrier.end(Outcome.FINISHED, now)
        except (InputError, RunError) as error:
            self.refusal = error
            return barrier.end(Outcome.REFUSED, now)
        texts = {entry_of(agent, 0, text): text for agent, text in own.items()}
        kind = LateGather if barrier.trust.believes else Gather
        topic = f"{topic} of {barrier.run:x}"  # a node whose settings differ has no say
        self.gather = barrier.gathers[topic] = kind(barrier.neighbors, topic, texts, now)
        return self.gather.tick(now, 0)

    def _mix(self, arrivals: Sequence[Rows | None]) -> Sequence[Link]:
        """Return the links whose differences led to rows that are not finite."""
        values, absent = self.engine.neighborhood.values, _NOBODY
        unsound = self._decode(arrivals) if self.engine.copies else ()
        for place, taken in enumerate(arrivals):
            rows = self._sources[place]
            if taken is None or (unsound and self.barrier.links[place] in unsound):
                absent = absent.union(self.barrier.links[place].receives)
                self.whole_since = self.barrier.round + 1
            elif isinstance(taken, wire.Coded):
                continue
            elif type(rows) is int:
                values[rows] = taken
            else:
                values[rows] = taken.reshape(-1, self.engine.width)
        self.engine.mix(absent)
        self._note_bases()
        return unsound

    def _decode(self, arrivals: Sequence[Rows | None]) -> list[Link]:
        near, copies = self.engine.neighborhood, self.engine.copies
        assert copies is not None
        done, unsound = set[int](), []  # an agent may be heard over several links
        for link, taken in zip(self.barrier.links, arrivals, strict=True):
            if isinstance(taken, wire.Coded):
                new = [at for at, j in enumerate(link.receives) if j not in done]
                done.update(link.receives)
                if new:
                    rows = self._rows([near.row_of[link.receives[at]] for at in new])
                    copy = np.atleast_2d(near.values[rows])
                    near.values[rows] = copies.advance(copy, taken.records[new])
                if not all(is_sound(near.values[near.row_of[j]]) for j in link.receives):
                    unsound.append(link)
        return unsound

    @property
    def lost(self) -> list[int]:
        """The neighbors that this node is going without."""
        links = [link for link in self.barrier.links if link.lost and not link.ended]
        return sorted({agent for link in links for agent in link.receives})

    @property
    def alone(self) -> list[int]:
        """Our agents that have neighbors, but none left. Their values are not the network's."""
        lost, graph = set(self.lost), self._peers.graph
        return [i for i in self.engine.agents if graph[i] and lost.issuperset(graph[i])]
