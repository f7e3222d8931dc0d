"""The receiving side: bound sockets that admit only known keys."""

import socket
import sys
import threading
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path

import zmq
from zmq.utils import z85

from p2p_agent.errors import InputError
from p2p_agent.protocol.wire import Arrival
from p2p_agent.settings.address import Tcp, is_local, parse_address
from p2p_agent.transport.keys import Key
from p2p_agent.transport.sockets import Context, Socket, new_socket

_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_NOBLOCK = int(zmq.NOBLOCK)


class Inlet:
    """One PULL socket for each of `addresses`. A context can have only one inlet.

    ZeroMQ takes messages from connections in turn, so one peer's flood cannot starve another's.
    It cuts a connection that sends a frame over `max_message_bytes`.
    """

    def __init__(
        self,
        context: Context,
        addresses: Mapping[int, str],
        key: Key | None,
        allowed: Collection[str | None],
        max_message_bytes: int,
        queued: int,
        wait_s: float = 0.1,
    ) -> None:
        self.connections: Counter[str] = Counter(refused=0, closed=0)
        self.sockets: dict[int, Socket] = {}
        self._keyed, self._allowed = key is not None, allowed
        # The allow-list must answer before anything is bound: ZeroMQ admits all if nobody does.
        zap = context.socket(zmq.REP)
        zap.bind("inproc://zeromq.zap.01")
        monitors = []
        for station, address in addresses.items():
            pull = self.sockets[station] = new_socket(context, zmq.PULL, queued)
            pull.set(zmq.MAXMSGSIZE, max_message_bytes)
            pull.set(zmq.BACKLOG, 1024)
            pull.set(zmq.RCVTIMEO, round(1000 * wait_s))
            if key is not None:
                pull.set(zmq.CURVE_SERVER, 1)
                pull.set(zmq.CURVE_SECRETKEY, key.secret.encode())
                pull.set(zmq.ZAP_DOMAIN, b"p2p-agent")
                with suppress(zmq.ZMQError):  # a draft option, absent from some builds
                    pull.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
            monitors.append(pull.get_monitor_socket(_REFUSALS | zmq.EVENT_DISCONNECTED))
            _bind(pull, address)
        self._door = threading.Thread(target=self._guard, args=(zap, monitors), daemon=True)
        self._door.start()

    def drain(self, station: int, most: int) -> list[Arrival]:
        """Up to `most` messages that are there already.

        The socket's descriptor signals again only after a call that returns fewer than `most`.
        """
        pull = self.sockets[station]
        messages: list[Arrival] = []
        with suppress(zmq.Again):
            for _ in range(most):
                messages.append(
                    _keyed(pull, _NOBLOCK) if self._keyed else (None, pull.recv(_NOBLOCK))
                )
        return messages

    def gather(
        self, station: int, count: int, counts: Callable[[bytes], bool]
    ) -> tuple[list[Arrival], bool]:
        """Wait for `count` messages that count, and take as many others on the way.

        Return also whether each came within `wait_s`; more may then be left unread.
        """
        pull, keyed = self.sockets[station], self._keyed
        messages: list[Arrival] = []
        try:
            for _ in range(2 * count):
                messages.append(message := _keyed(pull, 0) if keyed else (None, pull.recv()))
                if counts(message[1]) and not (count := count - 1):
                    break
        except zmq.Again:
            return messages, False
        return messages, True

    def close(self) -> None:
        """The guard's thread ends when the context is terminated."""
        for pull in self.sockets.values():
            pull.disable_monitor()
            pull.close()

    def _guard(self, zap: Socket, monitors: list[Socket]) -> None:
        poller = zmq.Poller()
        for watched in [zap, *monitors]:
            poller.register(watched, zmq.POLLIN)
        with suppress(zmq.ContextTerminated):
            while True:
                for ready, _ in poller.poll():
                    if ready is zap:
                        self._answer(zap)
                    else:
                        event = ready.recv_multipart()[0][:2]
                        refused = int.from_bytes(event, sys.byteorder) & _REFUSALS
                        self.connections["refused" if refused else "closed"] += 1
        for watched in [zap, *monitors]:
            watched.close(0)

    def _answer(self, zap: Socket) -> None:
        version, request, _, _, _, mechanism, *credentials = zap.recv_multipart()
        public = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        code = b"200" if public.decode() in self._allowed else b"400"
        zap.send_multipart([version, request, code, b"", public, b""])


def _keyed(pull: Socket, flags: int) -> Arrival:
    frame = pull.recv(flags, copy=False)
    return str(frame.get("User-Id")), frame.bytes


def _bind(pull: Socket, address: str) -> None:
    tcp = parse_address(address)
    if tcp is None:
        # ZeroMQ would silently delete what is at an ipc path, be it a file or a live socket.
        path = Path(address.removeprefix("ipc://"))
        if path.exists() and not path.is_socket():
            raise InputError(f"cannot listen on {address}: there is a file or folder of that name")
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1)
            if probe.connect_ex(str(path)) == 0:
                raise InputError(f"cannot listen on {address}: it is already in use")
    elif tcp.ip is None:
        # A name is what others call this host; it may not resolve to an interface here.
        tcp = Tcp("127.0.0.1" if is_local(address) else "*", tcp.port)
    if tcp and (tcp.host == "*" or ":" in tcp.host):
        pull.set(zmq.IPV6, 1)  # falls back to IPv4 where the machine has no IPv6
    try:
        pull.bind(str(tcp or address))
    except zmq.ZMQError as error:
        hints: dict[int | None, str] = {
            zmq.EADDRINUSE: "the port is already in use",
            zmq.EADDRNOTAVAIL: "this machine has no such address; name one with --listen",
        }
        hint = hints.get(error.errno) or zmq.strerror(error.errno or 0)
        raise InputError(f"cannot listen on {address}: {hint}") from None
