"""The receiving side: bound sockets that admit only known keys."""

import errno
import socket
import struct
import threading
import time
from collections import Counter
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import zmq
from zmq.utils import z85

from p2p_agent.errors import InputError, RunError
from p2p_agent.settings.address import Tcp, is_local, parse_address
from p2p_agent.transport.keys import Key
from p2p_agent.transport.meter import PERIOD_MS, Meter
from p2p_agent.transport.sockets import Arrival, Context, Socket, new_socket

# Not a handshake that the dialer breaks off, as a neighbor does with an attempt it no longer needs.
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
_BACKLOG = 1024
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
        allowed: Container[str | None],
        max_message_bytes: int,
        queued: int,
        wait_s: float = 0.1,
        meter: Meter | None = None,
    ) -> None:
        self.connections: Counter[str] = Counter(refused=0, closed=0)
        self.sockets: dict[int, Socket] = {}
        self._allowed, self._meter = allowed, meter
        self._read: Callable[[Socket, int], Arrival] = _plain if key is None else _keyed
        if meter is not None:
            self._read = partial(meter.read, keyed=key is not None)
            meter.ports = {tcp.port for tcp in map(parse_address, addresses.values()) if tcp}
        # The allow-list must answer before anything is bound: ZeroMQ admits all if nobody does.
        zap = context.socket(zmq.REP)
        zap.bind("inproc://zeromq.zap.01")
        monitors = []
        for station, address in addresses.items():
            pull = self.sockets[station] = self._new_socket(context, queued)
            pull.set(zmq.MAXMSGSIZE, max_message_bytes)
            pull.set(zmq.BACKLOG, _BACKLOG)
            pull.set(zmq.RCVTIMEO, round(1000 * wait_s))
            if key is not None:
                pull.set(zmq.CURVE_SERVER, 1)
                pull.set(zmq.CURVE_SECRETKEY, key.secret.encode())
                pull.set(zmq.ZAP_DOMAIN, b"p2p-agent")
                with suppress(zmq.ZMQError):  # a draft option, absent from some builds
                    pull.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
            events = _REFUSALS | zmq.EVENT_DISCONNECTED | (zmq.EVENT_ACCEPTED if meter else 0)
            monitors.append(pull.get_monitor_socket(events))
            _bind(pull, address)
        self._door = threading.Thread(target=self._guard, args=(zap, monitors), daemon=True)
        self._door.start()

    def _new_socket(self, context: Context, queued: int) -> Socket:
        return new_socket(context, zmq.PULL, queued)

    def drain(self, station: int, most: int) -> list[Arrival]:
        """Up to `most` messages that are there already.

        The socket's descriptor signals again only after a call that returns fewer than `most`.
        """
        pull = self.sockets[station]
        messages: list[Arrival] = []
        with suppress(zmq.Again):
            for _ in range(most):
                messages.append(self._read(pull, _NOBLOCK))
        return messages

    def gather(
        self, station: int, count: int, counts: Callable[[bytes], bool]
    ) -> tuple[list[Arrival], bool]:
        """Wait for `count` messages that count, and take as many others on the way.

        Return also whether each came within `wait_s`; more may then be left unread.
        """
        pull, read = self.sockets[station], self._read
        messages: list[Arrival] = []
        try:
            for _ in range(2 * count):
                messages.append(message := read(pull, 0))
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
        meter, due = self._meter if self._meter and self._meter.ports else None, 0.0
        with suppress(zmq.ContextTerminated):
            while True:
                ready = dict(poller.poll(meter.period_ms if meter else None))
                for monitor in monitors:  # first: the meter must know a connection before it speaks
                    with suppress(zmq.Again):
                        for _ in range(_BACKLOG):
                            self._note(*struct.unpack("=Hi", monitor.recv_multipart(_NOBLOCK)[0]))
                if zap in ready:
                    self._answer(zap)
                if meter and time.monotonic() > due:
                    meter.enforce()
                    due = time.monotonic() + PERIOD_MS / 2000
        for watched in [zap, *monitors]:
            watched.close(0)

    def _note(self, event: int, descriptor: int) -> None:
        if event != zmq.EVENT_ACCEPTED:
            self.connections["refused" if event & _REFUSALS else "closed"] += 1
        if self._meter and not event & _REFUSALS:
            self._meter.note(event, descriptor)

    def _answer(self, zap: Socket) -> None:
        version, request, _, _, _, mechanism, *credentials = zap.recv_multipart()
        public = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        banned = self._meter is not None and public.decode() in self._meter.banned
        code = b"200" if public.decode() in self._allowed and not banned else b"400"
        zap.send_multipart([version, request, code, b"", public, b""])


def await_address(address: str, timeout_s: float, tell: Callable[[str], object]) -> None:
    """At boot, or on a VPN, an interface may get its address after the program has started."""
    tcp = parse_address(address)
    if tcp is None or tcp.ip is None or _is_up(tcp):
        return
    advice = "if it is not this machine's own, name one with --listen"
    tell(f"the address {tcp.host} is not up; waiting {timeout_s:g} s for it; {advice}")
    deadline = time.monotonic() + timeout_s
    while not _is_up(tcp):
        if time.monotonic() > deadline:
            raise RunError(
                f"cannot listen on {address}: this machine has no such address after "
                f"{timeout_s:g} s; {advice}"
            )
        time.sleep(0.1)


def _is_up(tcp: Tcp) -> bool:
    try:
        family, kind, _, _, place = socket.getaddrinfo(tcp.host, 0, type=socket.SOCK_STREAM)[0]
        with socket.socket(family, kind) as probe:
            probe.bind(place)
    except OSError as error:  # any other fault is for the real bind to report
        return error.errno != errno.EADDRNOTAVAIL and not isinstance(error, socket.gaierror)
    return True


def _plain(pull: Socket, flags: int) -> Arrival:
    return None, pull.recv(flags)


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
        if error.errno == zmq.EADDRNOTAVAIL:  # it may yet come, so a restart can help
            raise RunError(
                f"cannot listen on {address}: this machine has no such address"
            ) from None
        in_use = error.errno == zmq.EADDRINUSE
        hint = "the port is already in use" if in_use else zmq.strerror(error.errno or 0)
        raise InputError(f"cannot listen on {address}: {hint}") from None
