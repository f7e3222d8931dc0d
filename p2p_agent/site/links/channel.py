"""Messages between one site's processes, over a Unix socket that only its owner can open."""

import os
import select
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from p2p_agent.errors import InputError
from p2p_agent.files.schema import Schema
from p2p_agent.site.links.messages import Local, decode, encode

MAX_BACKLOG_BYTES = 2**26
_MAX_PATH_BYTES = 100
_HEADER, _READ_BYTES = 4, 2**18


class Channel:
    """It never blocks unless told to wait. Once the other end has gone, it is `closed`."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self.socket, self.closed = connection, False
        self._in, self._out = bytearray(), bytearray()

    @classmethod
    def dial(cls, path: Path, patience_s: float) -> Self | None:
        """None if nothing serves there. A `serve` that has just been started gets a moment."""
        deadline = time.monotonic() + patience_s
        while True:
            connection = socket.socket(socket.AF_UNIX)
            connection.settimeout(1)
            with (
                suppress(FileNotFoundError, ConnectionError, BlockingIOError),
                _short(path) as name,
            ):
                connection.connect(name)
                return cls(connection)
            connection.close()
            if time.monotonic() >= deadline:
                return None
            time.sleep(0.05)

    @property
    def backlog(self) -> int:
        return len(self._out)

    @property
    def has_room(self) -> bool:
        return len(self._out) < MAX_BACKLOG_BYTES

    def send(self, message: Schema, wait: bool = False) -> None:
        data = encode(message)
        self._out += len(data).to_bytes(_HEADER) + data
        self.flush()
        while wait and self._out:
            select.select([], [self.socket], [], 1)
            self.flush()

    def flush(self) -> None:
        try:
            del self._out[: self.socket.send(self._out) if self._out else 0]
        except BlockingIOError:
            pass
        except OSError:  # what it has sent before it went can still be read
            self._out.clear()

    def receive(self, wait_s: float = 0) -> list[Local]:
        if wait_s > 0 and not self.closed:
            select.select([self.socket], [], [], wait_s)
        try:
            self._in += (data := self.socket.recv(_READ_BYTES))
            self.closed = not data or len(self._in) > MAX_BACKLOG_BYTES
        except BlockingIOError:
            pass
        except OSError:
            self.closed = True
        messages = []
        while len(self._in) >= (end := _HEADER + int.from_bytes(self._in[:_HEADER])):
            data = bytes(self._in[_HEADER:end])
            del self._in[:end]
            messages.append(decode(data, Local))
        return messages

    def close(self) -> None:
        self.closed = True
        self.socket.close()


def listening(path: Path) -> socket.socket:
    """The caller holds the home's lock, so what is at `path` is stale."""
    path.unlink(missing_ok=True)
    server = socket.socket(socket.AF_UNIX)
    with _short(path) as name:
        server.bind(name)
    path.chmod(0o600)
    server.listen()
    server.setblocking(False)
    return server


@contextmanager
def _short(path: Path) -> Iterator[str]:
    """A socket's path has a limit that a home's may exceed."""
    if len(os.fsencode(path)) <= _MAX_PATH_BYTES:
        yield str(path)
    elif sys.platform == "linux":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            yield f"/proc/self/fd/{folder}/{path.name}"
        finally:
            os.close(folder)
    else:
        raise InputError(f"{path.parent}: the path is too long for a socket; use a relative one")
