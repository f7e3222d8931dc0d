"""A private node's sockets and clock."""

import math
import threading
from collections.abc import Callable, Sequence
from time import monotonic, sleep
from typing import Protocol, TypeVar

from p2p_agent.node.private.core import Conversation
from p2p_agent.node.waiting.stopwatch import Stopwatch
from p2p_agent.protocol.links import Link
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.wire import Arrival

T = TypeVar("T")
_TURN_MESSAGES = 128


class Wires(Protocol):
    """A `Mesh` of its own, or the links of its site's `serve`."""

    sent_messages: int
    sent_bytes: int

    @property
    def refused(self) -> int: ...

    def widen(self) -> None: ...

    def send(self, outbox: list[tuple[Sequence[Link], bytes]]) -> None: ...

    def receive(self, wait_s: float, most: int) -> list[Arrival]: ...

    def tend(self, now: float) -> None: ...


class Shell:
    """While the program computes, a second thread serves the neighbors. `_lock` gives the turn."""

    def __init__(
        self,
        talk: Conversation,
        node: Neighbors,
        mesh: Wires,
        on_tick: Callable[[float], None],
        stopwatch: Stopwatch,
    ) -> None:
        self._talk, self._node, self._mesh, self._on_tick = talk, node, mesh, on_tick
        self._lock, self._done, self._tick_at = threading.Lock(), threading.Event(), 0.0
        self._room = 0  # in the queues, for each agent's values
        self._paced_at = -math.inf
        self._stopwatch, self._begun = stopwatch, set[str | None]()  # by the key of the sender
        self.interrupted = False

    def interrupt(self) -> None:
        self.interrupted = True

    def pace(self, round_s: float) -> None:
        """For the program: return no sooner than this after the last call."""
        while (left_s := self._paced_at + round_s - monotonic()) > 0 and not self.interrupted:
            sleep(min(left_s, self._node.tick_s))
        self._paced_at = monotonic()

    def run(self, conclude: Callable[[], T]) -> T:
        """The result need not wait for the others' last word, but they are served until then."""
        (stand_in := threading.Thread(target=self._stand_in, name="stand-in")).start()
        try:
            with self._lock:
                while not (self._talk.over or self.interrupted):
                    moved = self._talk.advance(self._slowly)
                    self._serve(0 if moved else self._tick_at - monotonic())
                self._on_tick = lambda _: None  # `conclude` reports from here on
                try:
                    return self._slowly(conclude)
                finally:
                    while not (self._talk.closed or self.interrupted):
                        self._serve(self._tick_at - monotonic())
        finally:
            self._done.set()
            stand_in.join()

    def _serve(self, wait_s: float) -> None:
        node, mesh, lockstep = self._node, self._mesh, self._talk.lockstep
        if node.agent_bytes > self._room:
            self._room = node.agent_bytes
            mesh.widen()
        mesh.send(node.outbox)
        messages, now = mesh.receive(wait_s, _TURN_MESSAGES), monotonic()
        lockstep.receive(node.agents[0], messages, now)
        for key, data in messages:  # more follows a piece of the full length
            (self._begun.add if len(data) > node.piece_bytes else self._begun.discard)(key)
        self._stopwatch.received(bool(self._begun and lockstep.stalled_s(now)), now)
        if (now := monotonic()) >= self._tick_at:
            self._tick_at = now + node.tick_s / 2
            mesh.tend(now)
            lockstep.tick(now)
            node.dropped.note_refusals(mesh.refused)
            self._on_tick(now)
        mesh.send(node.outbox)

    def _slowly(self, work: Callable[..., T], *arguments: object) -> T:
        self._lock.release()
        try:
            return work(*arguments)
        finally:
            self._lock.acquire()

    def _stand_in(self) -> None:
        while not self._done.wait(self._node.tick_s / 2):
            if monotonic() > self._tick_at and self._lock.acquire(blocking=False):
                try:
                    self._serve(0)
                finally:
                    self._lock.release()
