"""The sending side: a connection that never blocks, and finds its peer again after a move."""

import math
import socket
import threading
from contextlib import suppress

import zmq

from p2p_agent.settings.address import Tcp, parse_address
from p2p_agent.transport.keys import Key
from p2p_agent.transport.sockets import Context, Socket, new_socket

MAX_ADDRESSES = 8  # of one name
_NOBLOCK = int(zmq.NOBLOCK)
_send = zmq.backend.Socket.send  # without the Python wrapper, whose options we do not use
_SHARED_BYTES = 2**22  # from here on, ZeroMQ takes no copy for each neighbor
_RETRY_LOOKUP_S = 0.5
_ATTEMPT_S = 5.0


class Outlet:
    """It dials all of a name's addresses at once, and keeps its connection until another stands.

    Names are looked up in a thread of our own: libzmq would stall all its connections on one.
    A peer that never answers, as the collector, is `mute`: its connection is kept until it breaks.
    """

    def __init__(
        self,
        context: Context,
        address: str,
        key: Key | None,
        server_key: str | None,
        queued: int,
        mute: bool = False,
    ) -> None:
        self.address = address
        self.trouble = ""  # why the name cannot be resolved
        self._context, self._queued, self._mute = context, queued, mute
        self._key, self._server_key = key, server_key
        self._socket: Socket | None = None
        self._breaks: Socket | None = None  # the monitor of a mute peer's connection
        self._kept = False  # that connection has not broken
        self._attempts: dict[str, tuple[Socket, float]] = {}  # by endpoint, with their start
        self._endpoint = ""
        self._untried = False  # that endpoint took our connection, but no answer has come since
        self._dialed_at = -math.inf
        self._lookup: threading.Thread | None = None
        self._found: list[str] = []

    def send(self, data: bytes) -> bool:
        """Queue a message, unless there is no connection or its queue is full."""
        if self._socket is None:
            self._adopt()
            if self._socket is None:
                return False
        try:
            if len(data) < _SHARED_BYTES:
                _send(self._socket, data, _NOBLOCK)
            else:
                _send(self._socket, data, _NOBLOCK, copy=False)
        except zmq.Again:
            return False
        return True

    def lengthen(self, queued: int) -> None:
        """It dials anew: libzmq can crash if the limit changes while the peer is leaving."""
        if queued > self._queued:
            self.close(linger_s=1)
            self._queued, self._dialed_at, self._untried = queued, -math.inf, False

    def writable(self, timeout_s: float = 0) -> bool:
        sockets = [self._socket] if self._socket else [push for push, _ in self._attempts.values()]
        watched = [(push, zmq.POLLOUT) for push in sockets]
        return bool(watched and zmq.zmq_poll(watched, round(1000 * timeout_s)))

    def tend(self, now: float, answered_at: float, patience_s: float) -> None:
        """Dial anew if the peer has not answered for `patience_s`.

        ZeroMQ's own reconnects miss a new address, a black hole and a refused key.
        """
        if self._socket is not None and answered_at > self._dialed_at:
            self._untried, self._found = False, []
            self._give_up(*self._attempts)
        if self._found:
            self._dial(self._found, now)
            self._found = []
        self._adopt()
        while self._breaks is not None and self._breaks.poll(0):
            self._breaks.recv_multipart()
            self._kept = False
        wait_s = patience_s if self._socket is not None or self._attempts else _RETRY_LOOKUP_S
        unheard_s = now - (self._dialed_at if self._socket is None else answered_at)
        looking = self._lookup is not None and self._lookup.is_alive()
        if looking or self._kept or min(unheard_s, now - self._dialed_at) <= wait_s:
            return
        self._dialed_at = now
        tcp = parse_address(self.address)
        if tcp is None or tcp.ip is not None:
            self._dial([self.address], now)
        elif tcp.host == "localhost":
            self._dial([str(Tcp("127.0.0.1", tcp.port))], now)
        else:
            self._lookup = threading.Thread(target=self._resolve, args=(tcp,), daemon=True)
            self._lookup.start()

    def _resolve(self, tcp: Tcp) -> None:
        try:
            found = socket.getaddrinfo(tcp.host, tcp.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            self.trouble = f"cannot resolve {tcp.host}"
        else:
            self.trouble = ""
            endpoints = [str(Tcp(str(info[4][0]), tcp.port)) for info in sorted(found)]
            self._found = endpoints[:MAX_ADDRESSES]

    def _dial(self, endpoints: list[str], now: float) -> None:
        if self._untried:  # it may be some other program's, so the rest get a turn
            endpoints = [other for other in endpoints if other != self._endpoint] or endpoints
            self._untried = False
        for endpoint, (_, began) in list(self._attempts.items()):
            if endpoint not in endpoints or now - began > _ATTEMPT_S:
                self._give_up(endpoint)
        for endpoint in endpoints:
            if endpoint not in self._attempts:
                with suppress(zmq.ZMQError):  # no file descriptor to spare, for now
                    self._attempts[endpoint] = self._connect(endpoint), now

    def _adopt(self) -> None:
        """Change to an attempt that has succeeded; by preference, to the same endpoint."""
        for endpoint in sorted(self._attempts, key=lambda other: other != self._endpoint):
            if self._attempts[endpoint][0].poll(0, zmq.POLLOUT):
                push, _ = self._attempts.pop(endpoint)
                self.close()
                self._socket, self._endpoint, self._untried = push, endpoint, True
                if self._mute:
                    self._breaks = push.get_monitor_socket(zmq.EVENT_DISCONNECTED)
                    self._kept = True
                return

    def _give_up(self, *endpoints: str) -> None:
        for endpoint in endpoints:
            self._attempts.pop(endpoint)[0].close(0)

    def _new_socket(self) -> Socket:
        push = new_socket(self._context, zmq.PUSH, self._queued)
        push.set(zmq.MAXMSGSIZE, 4096)  # only the handshake comes this way
        return push

    def _connect(self, endpoint: str) -> Socket:
        push = self._new_socket()
        push.set(zmq.IMMEDIATE, 1)  # queue nothing for a peer that is not there
        push.set(zmq.IPV6, "[" in endpoint)
        push.set(zmq.CONNECT_TIMEOUT, round(1000 * _ATTEMPT_S))
        push.set(zmq.RECONNECT_IVL, 50)
        if self._mute:
            push.set(zmq.TCP_MAXRT, 30_000)  # a black hole breaks it; a slow link does not
        if self._key is not None and self._server_key is not None:
            push.set(zmq.CURVE_SERVERKEY, self._server_key.encode())
            push.set(zmq.CURVE_PUBLICKEY, self._key.public.encode())
            push.set(zmq.CURVE_SECRETKEY, self._key.secret.encode())
        push.connect(endpoint)
        return push

    def close(self, linger_s: float = 0) -> None:
        self._give_up(*self._attempts)
        if self._socket is not None:
            if self._breaks is not None:
                self._socket.disable_monitor()
                self._breaks.close(0)
            self._socket.close(round(1000 * linger_s))
        self._socket = self._breaks = None
