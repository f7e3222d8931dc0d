"""Where the collector's reports come from."""

from typing import Protocol

from p2p_agent.protocol.wire import Arrival
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.inlet import Inlet
from p2p_agent.transport.keys import Key
from p2p_agent.transport.sockets import new_context
from p2p_agent.transport.telemetry import SAMPLE_BYTES

_REPORT_BYTES = 80_000_000  # or one row, if that is longer
_QUEUE_BYTES = 2**31


class Source(Protocol):
    @property
    def refused(self) -> int:
        """Connections with no key or a wrong key."""

    def take(self, most: int) -> list[Arrival]:
        """About so many of those that have come."""

    def close(self) -> None: ...


class Listening:
    """A socket of its own, which the nodes dial."""

    def __init__(self, peers: Peers, dimension: int | None, listen: str, key: Key | None) -> None:
        self._context = new_context()
        allowed = {peer.public_key for peer in peers.peers}
        row_bytes = peers.problem.precision.itemsize * (dimension or 0)
        # A long queue: over ipc, ZeroMQ discards what a node sent last if it exits on a full one.
        queued = max(32, _QUEUE_BYTES // max(SAMPLE_BYTES, row_bytes))
        longest = max(row_bytes or peers.problem.max_row_bytes, _REPORT_BYTES) + 2**20
        self._inlet = Inlet(self._context, {0: listen}, key, allowed, longest, queued)

    @property
    def refused(self) -> int:
        return self._inlet.connections["refused"]

    def take(self, most: int) -> list[Arrival]:
        return self._inlet.drain(0, most)

    def close(self) -> None:
        self._inlet.close()
        self._context.term()
