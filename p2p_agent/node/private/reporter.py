"""What a private node says of its progress, in its log and to the collector."""

import math
import queue
import time
from collections.abc import Callable
from functools import partial

from p2p_agent.engine import Engine
from p2p_agent.node.private.log import SiteLog
from p2p_agent.node.private.shell import Wires
from p2p_agent.node.private.telemetry import Bulletin
from p2p_agent.node.waiting.advice import on_slow_links
from p2p_agent.node.waiting.stopwatch import Stopwatch
from p2p_agent.privacy.session import Session
from p2p_agent.problems.standing import LOOKS_POISONED, OFF_SCALE
from p2p_agent.protocol.events import Event
from p2p_agent.protocol.lockstep import Lockstep
from p2p_agent.protocol.neighbors import Neighbors

_PROGRESS_S, _LOG_S = 0.2, 5.0
_OBSERVED_ROUNDS = 10


class Reporter:
    """`begin`, `mixed` and `observe` only queue, as another thread may have the sockets then."""

    def __init__(
        self,
        node: Neighbors,
        mesh: Wires,
        session: Session,
        lockstep: Lockstep,
        bulletin: Bulletin,
        log: SiteLog,
        say: Callable[[str], object],
        stopwatch: Stopwatch,
    ) -> None:
        self._node, self._peers, self._mesh, self._session = node, node.peers, mesh, session
        self._lockstep, self._bulletin, self._log, self._say = lockstep, bulletin, log, say
        self._due: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._present = [agent for agent in node.peers.graph if agent not in node.peers.absent]
        self._first_round = self._next_sample = self._earlier_bytes = 0
        self._stopwatch, self._advised = stopwatch, False
        self.began = self._ended = 0.0
        self._reported_at, self._logged_at = -math.inf, time.monotonic()

    @property
    def round(self) -> int:
        return min(self._session.record.entries.rounds, self._peers.rounds)

    @property
    def lost(self) -> list[int]:
        return sorted(self._peers.graph.keys() - {*self._present})

    @property
    def sent_bytes(self) -> int:
        return self._earlier_bytes + self._mesh.sent_bytes

    def begin(self, earlier_bytes: int) -> None:
        if not self.began:  # else the engine is built anew, and this process has counted them
            self._earlier_bytes = earlier_bytes
        self._first_round, self.began = self.round, time.time()
        self._next_sample = self._peers.next_sample(self.round)
        self._say(f"resumed at round {self.round}" if self.round else "started")

    def mixed(self, engine: Engine) -> None:
        self._stopwatch.mixed(self._lockstep.waited_s, time.monotonic())
        if (t := self.round) == self._peers.rounds:
            self._ended = self._ended or time.time()
        if t >= self._next_sample or t % _OBSERVED_ROUNDS == 0:
            self.observe(engine)
        if t >= self._next_sample:
            if t == self._next_sample < self._peers.rounds:
                self._due.put(partial(self._bulletin.model, t, engine.x[0].copy()))
            self._next_sample = self._peers.next_sample(t)

    def observe(self, engine: Engine) -> None:
        """Tell of sites that have left themselves out, or come back."""
        readings, before, named = engine.readings(), self._bulletin.suspects, {}
        for row, agent in enumerate(engine.agents):
            flaw, who = engine.problem.left_out.get(agent), self._peers.called([agent])
            if flaw or ("suspect" in readings and readings["suspect"][row]):
                named[agent] = 0 if flaw else int(readings["since"][row])
            if agent in named and agent not in before:
                blank = engine.problem.blank
                told = [s.evidence for s in (blank and blank.sites) or () if s.agent == agent]
                if not (kind := next(filter(None, told), "")):
                    self._log.confide(f"{who}: {flaw or engine.evidence(row)}")
                    kind = OFF_SCALE if flaw else LOOKS_POISONED
                event = Event("suspect", [agent], f"{who} looks poisoned: {kind}")
                self._due.put(partial(self.event, event))
            elif agent in before and agent not in named:
                event = Event("cleared", [agent], f"{who} no longer looks poisoned")
                self._due.put(partial(self.event, event))
            if why := engine.faults.get(row):
                self._log.confide(f"{who} got no usable gradient: {why}")
        self._bulletin.suspects = named

    def event(self, event: Event) -> None:
        self._say(event.text)
        self._bulletin.notice(self.round, event)

    def catch_up(self) -> None:
        while not self._due.empty():
            self._due.get()()
        before, self._present = self._present, self._session.present or self._present
        if gone := sorted({*before} - {*self._present}):
            self.event(Event("lost", gone, f"{self._peers.called(gone)} is no longer there"))
        if back := sorted({*self._present} - {*before}):
            self.event(Event("rejoined", back, f"{self._peers.called(back)} came back"))
        while self._node.events:
            self.event(self._node.events.pop(0))

    def tick(self, now: float) -> None:
        self.catch_up()
        peers = self._peers
        awaited = [agent for m in self._lockstep.missing(now) for agent in peers.stations[m]]
        if self.began and now - self._reported_at >= _PROGRESS_S:
            self._reported_at, state = now, "waiting" if awaited else "computing"
            self._bulletin.progress(self.round, state, awaited, self.lost, self.numbers())
            self._advise()
        if now - self._logged_at >= _LOG_S:
            stalled = awaited and self._lockstep.stalled_s(now) > 1
            self._logged_at, waits = (
                now,
                f": waiting for {peers.called(awaited)}" if stalled else "",
            )
            self._say(f"round {self.round} of {peers.rounds}{waits}")

    def _advise(self) -> None:
        if self._advised or self._ended:
            return
        self._stopwatch.probe(self._node.links)
        if text := on_slow_links(self._peers, [self._stopwatch.times]):
            self._advised = True
            self._say(text)

    def numbers(self) -> dict[str, float]:
        seconds = (self._ended or time.time()) - self.began
        return {
            "rounds_per_second": (self.round - self._first_round) / max(1e-9, seconds),
            "began": self.began,
            "first_round": self._first_round,
            "skipped_rounds": 0,
            "exact": self._session.record.entries.whole and not self.lost,
            "stalled_s": self._lockstep.stalled_s(time.monotonic()),
            "waited_s": self._lockstep.waited_s,
            "sent_messages": self._mesh.sent_messages,
            "sent_bytes": self._mesh.sent_bytes,
            "earlier_bytes": self._earlier_bytes,
            **self._stopwatch.times._asdict(),
            **{f"dropped_{why}": count for why, count in self._node.dropped.counts.items()},
        }
