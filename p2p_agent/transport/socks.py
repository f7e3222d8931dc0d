"""Dialing through a SOCKS5 proxy (RFC 1928 and 1929), which also looks up the target's name.

libzmq has an option for this, but 4.3.5 aborts the process when a proxy answers with a refusal.
"""

import shutil
import socket
import tempfile
import threading
from contextlib import suppress

from p2p_agent.settings.address import Proxy, Tcp

_TIMEOUT_S, _RETRY_S = 5.0, 1.0
_TARGET_REFUSES = 5
_CAUSES = {2: "its rules forbid it", 3: "it has no route there", 4: "it cannot reach that host"}


class ProxyError(OSError):
    """The proxy, and not the target, is the place to look."""


def connect(proxy: Proxy, target: Tcp) -> socket.socket:
    try:
        connection = socket.create_connection(proxy.place, _TIMEOUT_S)
    except (OSError, UnicodeError):
        raise ProxyError("it does not answer") from None
    try:
        _log_in(connection, proxy)
        place = b"\3" + _counted(target.host)
        if ip := target.ip:
            place = (b"\1" if ip.version == 4 else b"\4") + ip.packed
        connection.sendall(b"\5\1\0" + place + target.port.to_bytes(2))
        _, code, _, kind, length = _read(connection, 5)
        if code == _TARGET_REFUSES:
            raise ConnectionRefusedError
        if code:
            raise ProxyError(_CAUSES.get(code, f"it fails with the code {code}"))
        _read(connection, {1: 3, 4: 15}.get(kind, length) + 2)  # the rest of its own address
    except OSError:
        connection.close()
        raise
    return connection


def _log_in(connection: socket.socket, proxy: Proxy) -> None:
    connection.sendall(b"\5\2\0\2" if proxy.user else b"\5\1\0")
    if (method := _read(connection, 2)) == b"\5\2" and proxy.user:
        connection.sendall(b"\1" + _counted(proxy.user) + _counted(proxy.password))
        if _read(connection, 2)[1]:
            raise ProxyError("it does not take the user and password")
    elif method != b"\5\0":
        raise ProxyError("it is not SOCKS5, or wants a user and password")


def _counted(text: str) -> bytes:
    return bytes([len(data := text.encode()[:255])]) + data


def _read(connection: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := connection.recv(size - len(data))):
            raise ProxyError("it hangs up")
        data += more
    return data


class Tunnel:
    """Whoever connects to `address`, a private Unix socket, is connected to the target."""

    def __init__(self, proxy: Proxy, target: Tcp) -> None:
        self._proxy, self._target, self._closed = proxy, target, threading.Event()
        self._folder, self._server = tempfile.mkdtemp(prefix="p2p-"), socket.socket(socket.AF_UNIX)
        self._server.bind(path := f"{self._folder}/socks")
        self._server.listen()
        self._server.settimeout(_RETRY_S)
        self.address = f"ipc://{path}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with self._server:
            while not self._closed.is_set():
                with suppress(OSError):
                    near, _ = self._server.accept()
                    threading.Thread(target=self._join, args=(near,), daemon=True).start()

    def _join(self, near: socket.socket) -> None:
        with near:
            with suppress(OSError), connect(self._proxy, self._target) as far:
                far.settimeout(None)
                far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                far.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                (back := threading.Thread(target=_pump, args=(far, near), daemon=True)).start()
                _pump(near, far)
                back.join()
                return
            self._closed.wait(_RETRY_S)  # ZeroMQ would try again at once

    def close(self) -> None:
        self._closed.set()
        shutil.rmtree(self._folder, ignore_errors=True)


def _pump(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(2**16):
            sink.sendall(data)
    for end in (source, sink):
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
