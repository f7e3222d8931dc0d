"""A node's line to the collector. It drops reports rather than hold up a round."""

import math
import time
from collections import deque

from p2p_agent.files.schema import digest
from p2p_agent.protocol import wire
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.keys import Key
from p2p_agent.transport.outlet import Outlet
from p2p_agent.transport.sockets import Context, queue_length

SAMPLE_BYTES = 2**20  # iterates travel in pieces of this size, or one row
_BACKLOG_MESSAGES = 2048
_BACKLOG_BYTES = 16 * 2**20  # beyond one whole sample
_FAREWELL_S = 10.0
_FIRST_CONTACT_S = 5.0  # from the node's start: a short run can end before its collector is up


def run_tag(peers: Peers) -> int:
    return int(digest(peers.terms), 16)


class Telemetry:
    def __init__(
        self, context: Context, peers: Peers, key: Key | None, sample_bytes: int, rows: int = 1
    ) -> None:
        assert peers.collector is not None
        queued = queue_length(min(SAMPLE_BYTES, sample_bytes))
        if sample_bytes // rows > _BACKLOG_BYTES:  # ZeroMQ counts messages, whatever their size
            queued = 2
        self._outlet = Outlet(context, peers.collector, key, peers.collector_key, queued, mute=True)
        self._backlog: deque[bytes] = deque()
        self._bytes, self._max_bytes = 0, _BACKLOG_BYTES + 2 * sample_bytes
        self._taken_at, self._contact_by = -math.inf, time.monotonic() + _FIRST_CONTACT_S
        self._patience_s = max(_FAREWELL_S, peers.network.silence_timeout_s)

    def add(self, report: wire.Report) -> None:
        """Small reports wait for `flush`, so that they share one wake-up of the collector."""
        self._backlog.append(wire.encode(report))
        self._bytes += len(self._backlog[-1])
        if self._bytes > SAMPLE_BYTES // 2 or len(self._backlog) % 64 == 0:
            self._send()
        if (
            self._bytes > self._max_bytes
            and len(oldest := max(self._backlog, key=len)) > _BACKLOG_BYTES
        ):
            self._backlog.remove(oldest)  # a long row goes before the events in front of it
            self._bytes -= len(oldest)
        while self._bytes > self._max_bytes or len(self._backlog) > _BACKLOG_MESSAGES:
            self._bytes -= len(self._backlog.popleft())

    def flush(self, now: float) -> None:
        self._outlet.tend(now, self._taken_at, self._patience_s)
        if self._send() or self._outlet.writable():
            self._taken_at = now

    def _send(self) -> bool:
        waiting = len(self._backlog)
        while self._backlog and self._outlet.send(self._backlog[0]):
            self._bytes -= len(self._backlog.popleft())
        return len(self._backlog) < waiting

    def close(self) -> None:
        """Hand over the last reports, if a collector is there and keeps taking them."""
        deadline = time.monotonic() + 1
        if self._taken_at == -math.inf:
            deadline = max(deadline, self._contact_by)
        while self._backlog and time.monotonic() < deadline:
            waiting = len(self._backlog)
            self._outlet.writable(0.05)
            self.flush(time.monotonic())
            if len(self._backlog) < waiting:
                deadline = time.monotonic() + _FAREWELL_S
        self._outlet.close(linger_s=0 if self._backlog else _FAREWELL_S)
