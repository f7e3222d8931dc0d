"""Bounds that ZeroMQ lacks, for a node whose neighbors may be forgers.

ZeroMQ takes any number of connections, and holds a message of many frames in memory, however long,
until its last frame has come. Only the kernel's count of a connection's bytes shows such a message.
"""

import fcntl
import socket
import struct
import sys
import termios
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import zmq

from p2p_agent.transport.sockets import Arrival, Socket

PERIOD_MS = 50
_FRAMING_BYTES = 64  # at most, for each message
_BYTES_RECEIVED = struct.Struct("128xQ")  # in Linux's tcp_info
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)  # linger, for no time


class Meter:
    """The reading thread calls `read`, and the guard's thread the rest."""

    period_ms = PERIOD_MS

    def __init__(self, most_bytes: int, most_connections: int) -> None:
        self.banned: set[str] = set()
        self.ports: set[int] = set()  # those that we listen on
        self._most_bytes, self._most_connections = most_bytes, most_connections
        self._taken: Counter[int] = Counter()  # all by file descriptor
        self._keys: dict[int, str | None] = {}
        self._baseline: dict[int, int] = {}  # open ones, oldest first: see `_held`

    def read(self, pull: Socket, flags: int, keyed: bool) -> Arrival:
        """No node sends extra frames. They make an empty message, and their key is banned."""
        frame = pull.recv(flags, copy=False)
        key = str(frame.get("User-Id")) if keyed else None
        descriptor = frame.get(zmq.SRCFD) if self.ports else -1  # only tcp can be metered
        assert isinstance(descriptor, int)
        self._keys[descriptor] = key
        self._taken[descriptor] += len(frame) + _FRAMING_BYTES
        if not frame.more:
            return key, frame.bytes
        if (owner := self._owner(descriptor)) is not None:
            self.banned.add(owner)
        self._cut(descriptor)
        while pull.recv(copy=False).more:
            pass
        return key, b""

    def note(self, event: int, descriptor: int) -> None:
        self._baseline.pop(descriptor, None)
        if event == zmq.EVENT_ACCEPTED:
            self._keys.pop(descriptor, None)
            self._baseline[descriptor] = -self._taken[descriptor]

    def enforce(self) -> None:
        """Cut what holds too many bytes, and a key's oldest connections if it has too many."""
        open_by_key: Counter[str | None] = Counter()
        for descriptor in reversed(self._baseline):
            open_by_key[key := self._owner(descriptor)] += 1
            if self._is_over(descriptor, key, open_by_key[key]):
                self._cut(descriptor)

    def _owner(self, descriptor: int) -> str | None:
        return self._keys.get(descriptor)

    def _is_over(self, descriptor: int, key: str | None, nth: int) -> bool:
        too_many = nth > self._most_connections
        return key in self.banned or too_many or self._held(descriptor) > self._most_bytes

    def _held(self, descriptor: int) -> int:
        """The bytes that ZeroMQ has read from a connection, and has not handed on."""
        if sys.platform != "linux":
            return 0
        with suppress(OSError), _borrowed(descriptor) as connection:
            # The counts grow while they are read, so each is read before and after `unread`.
            taken, received = self._taken[descriptor], _received(connection)
            unread: int = struct.unpack("i", fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)))[0]
            most = _received(connection) - unread - taken
            least = received - unread - self._taken[descriptor]
            # Framing is overestimated. That must not add up to a credit.
            self._baseline[descriptor] = min(most, self._baseline[descriptor])
            return least - self._baseline[descriptor]
        return 0

    def _cut(self, descriptor: int) -> None:
        with suppress(OSError), _borrowed(descriptor) as connection:
            # ZeroMQ may have closed it since, and its number may be another's by now.
            if connection.family != socket.AF_UNIX and connection.getsockname()[1] in self.ports:
                # Without a reset, a sender that had filled our buffer would wait for a minute.
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
                connection.shutdown(socket.SHUT_RDWR)


def _received(connection: socket.socket) -> int:
    info = connection.getsockopt(socket.SOL_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
    return int(_BYTES_RECEIVED.unpack(info)[0])


@contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    if descriptor < 0:
        raise OSError
    connection = socket.socket(fileno=descriptor)
    try:
        yield connection
    finally:
        connection.detach()
