"""The asyncio shell: it carries bytes and the time to the core, and the core's answers away."""

import asyncio
import math
import threading
import time
from collections.abc import Callable
from time import monotonic
from typing import TypeVar

import numpy as np
import zmq

from p2p_agent.errors import RunError
from p2p_agent.node.checkpoints import Checkpoints, Corrupt
from p2p_agent.node.core import Core
from p2p_agent.node.reporter import Reporter
from p2p_agent.node.waiting.advice import on_slow_links
from p2p_agent.node.waiting.stopwatch import Stopwatch
from p2p_agent.problems.best.keeper import Keeper
from p2p_agent.protocol import wire
from p2p_agent.protocol.events import Event, is_milestone
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.mesh import Mesh

_T = TypeVar("_T")
_TURN_MESSAGES = 128  # read at one go; then timers get their turn
_TURN_S = 0.5  # of rounds at one go, likewise
_AWAITED = 8  # messages that a node waits for at one go


class Shell:
    """Rounds run on the event loop, with no await between a message and the next step.

    While slow arithmetic or a disk holds the loop, a stand-in thread serves the neighbors, so that
    slow never looks like dead. `_lock` says whose turn it is; the loop lets go only in `_slowly`.
    """

    def __init__(
        self,
        peers: Peers,
        core: Core,
        mesh: Mesh,
        checkpoints: Checkpoints,
        reporter: Reporter,
        keeper: Keeper | None = None,
    ) -> None:
        self._keeper = keeper
        self._peers, self._core, self._barrier = peers, core, core.barrier
        self._mesh, self._checkpoints, self._reporter = mesh, checkpoints, reporter
        self._rounds, self._pace_s = peers.rounds, peers.network.min_round_s
        self._flowing = False  # no wait has run out since the last step
        self._lock = threading.Lock()
        self._step_due = self._ticked_at = self._reported_at = -math.inf
        self._next_sample = self._saved = self._first_round = self._failed_saves = 0
        self._began = self._ended = self._waited_s = 0.0
        self._timer: asyncio.Handle | None = None
        self._stopwatch, self._advised = Stopwatch(len(peers.stations)), False
        self._over_tcp = any(not link.address.startswith("ipc:") for link in core.barrier.links)
        self._earlier_bytes = 0  # sent up to the checkpoint that this process started from

    async def run(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._done: asyncio.Future[None] = self._loop.create_future()
        descriptors = [pull.fileno() for pull in self._mesh.inlet.sockets.values()]
        self._lock.acquire()
        threading.Thread(target=self._stand_in, name="stand-in", daemon=True).start()
        for descriptor in descriptors:
            self._loop.add_reader(descriptor, self._wake)
        try:
            self._pulse()
            await self._done
        finally:
            for descriptor in descriptors:
                self._loop.remove_reader(descriptor)
        self._ended = self._ended or time.time()
        if self._core.stepped and self._core.steps != self._saved:
            self._save()
        self._confirm_save(block=True)

    def _pulse(self) -> None:
        self._wake()
        self._loop.call_later(self._barrier.tick_s, self._pulse)

    def _wake(self) -> None:
        if not self._done.done():
            try:
                self._work()
            except Exception as error:  # a callback's error would only be logged
                self._done.set_exception(error)

    def _wake_in(self, delay_s: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = self._loop.call_later(delay_s, self._wake)

    def _work(self) -> None:
        core, barrier = self._core, self._barrier
        now = monotonic()
        turn_ends = now + _TURN_S
        while now < turn_ends:
            unread = self._serve(wait=self._flowing and bool(barrier.missing))
            now = monotonic()
            if not barrier.started and not barrier.outcome and barrier.meeting.choice is not None:
                self._begin(barrier.meeting.choice, now)
            if core.advance(now, self._slowly):
                if not self._ended:
                    self._waited_s += now - barrier.waiting_since
                    self._stopwatch.mixed(self._waited_s, now)
                if barrier.round >= self._next_sample:
                    self._sample()
                if self._keeper and self._keeper.due(barrier.round):
                    self._consider(self._keeper)
                unread |= barrier.round == self._rounds  # its next gather may be settled already
            if core.step_due:
                if now >= self._step_due or core.interrupted:
                    self._step(now)
                    self._flowing = len(self._mesh.inlet.sockets) == 1
                    continue
                self._wake_in(self._step_due - now)
            if not unread:
                break
        else:
            self._wake_in(0)  # the descriptor signals only new arrivals, not what still waits
        if barrier.outbox:
            self._mesh.send(barrier.outbox)
        if core.closed:
            self._serve()
            self._done.set_result(None)

    def _step(self, now: float) -> None:
        core = self._core
        self._slowly(core.step)
        self._step_due = now + self._pace_s + core.engine.problem.pause_s
        if (records := core.engine.problem.records) is not None:
            self._reporter.record(records)
        core.post(monotonic())
        self._mesh.send(self._barrier.outbox)
        if core.checkpoint_due:
            self._save()

    def _serve(self, wait: bool = False, busy: bool = False) -> bool:
        """Read, keep time and answer. Return whether messages may be left unread.

        While rounds flow, `wait` in ZeroMQ for the values that are missing. That costs far less
        than finding the socket empty and going round the event loop for each.
        """
        barrier, inlet = self._barrier, self._mesh.inlet
        unread = False
        for station in inlet.sockets:
            if wait:
                count = min(barrier.expected, _AWAITED)
                messages, unread = inlet.gather(station, count, wire.of_round(barrier.round))
                self._flowing = unread
            else:
                messages = inlet.drain(station, _TURN_MESSAGES)
                unread |= len(messages) == _TURN_MESSAGES
            now = monotonic()
            barrier.receive(station, messages, now)
            if self._over_tcp:
                begun = all(link.pieces for link in barrier.missing)
                self._stopwatch.received(begun and bool(barrier.missing), now)
        if now - self._ticked_at >= barrier.tick_s * 0.9:
            self._tick(now, busy)
        if barrier.outbox:
            self._mesh.send(barrier.outbox)
        while barrier.events:
            self._reporter.event(barrier.events.pop(0))
        return unread

    def _tick(self, now: float, busy: bool) -> None:
        barrier = self._barrier
        self._ticked_at = now
        reports = now - self._reported_at >= self._reporter.progress_s
        if reports or not self._flowing:
            self._mesh.tend(now)
        barrier.tick(now)
        if reports:
            self._reported_at = now
            barrier.dropped.note_refusals(self._mesh.inlet.connections["refused"])
            if not busy:
                self._confirm_save(block=False)
                self._reporter.observe()
            self._reporter.narrate(now, self._waiting_for() or ("its gradient" if busy else ""))
            self._reporter.progress(self._state(), self.numbers(), now)
            self._advise()

    def _advise(self) -> None:
        if self._advised or self._barrier.outcome:
            return
        self._stopwatch.probe(self._barrier.links)
        if text := on_slow_links(self._peers, [self._stopwatch.times]):
            self._advised = True
            self._reporter.log(text)

    def _slowly(self, work: Callable[..., _T], *arguments: object) -> _T:
        self._lock.release()
        try:
            return work(*arguments)
        finally:
            self._lock.acquire()

    def _stand_in(self) -> None:
        while not self._done.done():
            time.sleep(2 * self._barrier.tick_s if self._is_served() else self._barrier.tick_s / 2)
            if not self._is_served() and self._lock.acquire(blocking=False):
                try:
                    until = monotonic() + self._barrier.tick_s / 2
                    while self._serve(busy=True) and monotonic() < until:
                        pass
                except zmq.ContextTerminated:
                    return
                finally:
                    self._lock.release()

    def _is_served(self) -> bool:
        return monotonic() - self._ticked_at < self._barrier.tick_s * 0.9

    def _begin(self, steps: int, now: float) -> None:
        try:
            snapshot = self._slowly(self._checkpoints.read, steps) if steps else None
        except Corrupt:
            raise RunError(
                f"{self._checkpoints.folder}: the checkpoint of round {steps} was removed or "
                "damaged while the nodes met; start this node again"
            ) from None
        self._core.begin(steps, snapshot, now)
        self._saved, self._first_round, self._began = steps, self._barrier.round, time.time()
        self._next_sample = self._peers.next_sample(self._barrier.round)
        kind, text = ("resumed", f"resumed at round {steps}") if steps else ("started", "started")
        self._reporter.event(Event(kind, self._core.engine.agents, text))
        if snapshot is not None:
            self._earlier_bytes = int(snapshot.get("sent_bytes", [0])[0])
            self._reporter.resumed(steps, snapshot)

    def _sample(self) -> None:
        t = self._barrier.round
        if t == self._rounds:
            self._ended = self._ended or time.time()
            if not self._barrier.outcome:  # the finish may yet move the iterates
                return
        if t == self._next_sample:  # else a leap has passed it
            self._reporter.sample()
        self._next_sample = self._peers.next_sample(t) + (t == self._rounds)

    def _consider(self, keeper: Keeper) -> None:
        engine = self._core.engine
        suspects = [suspect["id"] for suspect in self._reporter.suspects()]
        ids = np.array(engine.agents)
        self._slowly(keeper.consider, self._barrier.round, ids, engine.x, suspects)

    def _save(self) -> None:
        self._confirm_save(block=True)
        self._saved = self._core.steps
        if recorder := self._reporter.recorder:  # the checkpoint counts on what it holds
            self._slowly(recorder.sync)
        sent = self._earlier_bytes + self._mesh.sent_bytes
        snapshot = {**self._core.snapshot(), "sent_bytes": np.array([float(sent)])}
        self._slowly(self._checkpoints.write, self._saved, snapshot)

    def _confirm_save(self, block: bool) -> None:
        try:
            if block:
                self._slowly(self._checkpoints.wait)
            else:
                self._checkpoints.wait(block=False)
        except OSError as error:
            self._failed_saves += 1
            if is_milestone(self._failed_saves):
                text = (
                    f"cannot write a checkpoint in {self._checkpoints.folder}: {error.strerror} "
                    f"({self._failed_saves} so far). Earlier ones are whole, and the rounds go on"
                )
                self._reporter.event(Event("checkpoint-failed", self._core.engine.agents, text))

    def _waiting_for(self) -> str:
        if gather := self._core.gather:
            return f"{self._peers.called(gather.waiting_for())}, in the finish"
        links = self._barrier.waiting_for()
        if not links:
            return ""
        text = self._peers.called(agent for link in links for agent in link.receives)
        if unmet := [link for link in links if not link.met]:
            where = [self._mesh.outlets[link].trouble or link.address for link in unmet]
            text += f" ({', '.join(where[:3])}{', ...' * (len(where) > 3)})"
        return text

    def _state(self) -> str:
        if not self._barrier.started:
            return "starting"
        if self._barrier.outcome:
            return "closing"
        return "waiting" if self._core.stepped else "computing"

    def numbers(self) -> dict[str, float]:
        """Counters and clocks since this process started, for telemetry and the summary."""
        barrier = self._barrier
        rounds = barrier.round - self._first_round - self._core.skipped
        return {
            "rounds_per_second": rounds / max(1e-9, (self._ended or time.time()) - self._began),
            "began": self._began,
            "first_round": self._first_round,
            "skipped_rounds": self._core.skipped,
            "exact": self._core.exact,
            "stalled_s": monotonic() - barrier.waiting_since,
            "waited_s": self._waited_s,
            "closed_connections": self._mesh.inlet.connections["closed"],
            "sent_messages": self._mesh.sent_messages,
            "sent_bytes": self._mesh.sent_bytes,
            "earlier_bytes": self._earlier_bytes,
            **self._stopwatch.times._asdict(),
            **{f"dropped_{reason}": count for reason, count in barrier.dropped.counts.items()},
        }
