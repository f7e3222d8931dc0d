"""Links that carry both directions, whoever dialed: a DEALER to a ROUTER, under CURVE."""

import time
from collections.abc import Collection
from contextlib import suppress

import zmq

from p2p_agent.settings.address import parse_address, parse_proxy
from p2p_agent.transport.inlet import Inlet
from p2p_agent.transport.keys import Key
from p2p_agent.transport.meter import PERIOD_MS, Meter
from p2p_agent.transport.outlet import Outlet
from p2p_agent.transport.sockets import Arrival, Context, Socket, new_socket
from p2p_agent.transport.socks import Tunnel

MAX_MESSAGE_BYTES = 2**21
MAX_STRANGERS, STRANGER_S = 256, 30.0
_CONNECTIONS = 4  # of one member
_SENT, _RECEIVED = 1024, 16  # messages that may wait on one connection
_QUIET_PERIOD_MS = 500


class _DoorMeter(Meter):
    """Until a connection has spoken with a member's key, it is a stranger's."""

    def __init__(self) -> None:
        super().__init__((_RECEIVED + 2) * MAX_MESSAGE_BYTES, _CONNECTIONS)
        self.members: Collection[str] = ()
        self._opened_at: dict[int, float] = {}

    def note(self, event: int, descriptor: int) -> None:
        super().note(event, descriptor)
        self._opened_at[descriptor], self.period_ms = time.monotonic(), PERIOD_MS

    def enforce(self) -> None:
        super().enforce()
        self.period_ms = _QUIET_PERIOD_MS if all(map(self._owner, self._baseline)) else PERIOD_MS

    def _owner(self, descriptor: int) -> str | None:
        return key if (key := super()._owner(descriptor)) in self.members else None

    def _is_over(self, descriptor: int, key: str | None, nth: int) -> bool:
        if key is not None:
            return super()._is_over(descriptor, key, nth)
        stale = time.monotonic() > self._opened_at[descriptor] + STRANGER_S
        return stale or nth > MAX_STRANGERS or self._held(descriptor) > MAX_MESSAGE_BYTES


class _Anyone:
    def __contains__(self, key: object) -> bool:
        return bool(key)


class Door(Inlet):
    """A listener's one port. Whoever knows its key gets in, or nobody could ever join."""

    def __init__(self, context: Context, address: str, key: Key) -> None:
        self.meter = _DoorMeter()
        super().__init__(
            context, {0: address}, key, _Anyone(), MAX_MESSAGE_BYTES, _RECEIVED, meter=self.meter
        )
        self.socket, self._read = self.sockets[0], self._routed
        self._routes: dict[str | None, bytes] = {}  # a key's latest connection, oldest first

    def _new_socket(self, context: Context, queued: int) -> Socket:
        router = new_socket(context, zmq.ROUTER, queued)
        router.set(zmq.SNDHWM, _SENT)
        router.set(zmq.ROUTER_MANDATORY, 1)
        return router

    def _routed(self, router: Socket, flags: int) -> Arrival:
        route = router.recv(flags)
        key, data = self.meter.read(router, 0, keyed=True)
        self._routes.pop(key, None)
        self._routes[key] = route
        if len(self._routes) > len(self.meter.members) + MAX_STRANGERS:
            del self._routes[next(k for k in self._routes if k not in self.meter.members)]
        return key, data

    def send(self, key: str, data: bytes) -> bool:
        """Queue a message, unless that key has no connection or its queue is full."""
        with suppress(KeyError, zmq.ZMQError):
            self.socket.send_multipart([self._routes[key], data], zmq.NOBLOCK)
            return True
        return False


class Dial(Outlet):
    """To one listener, straight or through a SOCKS5 proxy."""

    def __init__(
        self, context: Context, address: str, key: Key, server_key: str, proxy: str | None
    ) -> None:
        self.target, tcp = address, parse_address(address)
        self._tunnel = Tunnel(parse_proxy(proxy), tcp) if proxy and tcp else None
        first = self._tunnel.address if self._tunnel else address
        super().__init__(context, first, key, server_key, _SENT)

    @property
    def watched(self) -> list[tuple[Socket, int]]:
        """What to poll: for messages, and for attempts that get through."""
        attempts = [(dealer, int(zmq.POLLOUT)) for dealer, _ in self._attempts.values()]
        return attempts + ([(self._socket, int(zmq.POLLIN))] if self._socket else [])

    def connected_anew(self) -> bool:
        before = self._socket
        self._adopt()
        return self._socket is not before

    def drain(self, most: int) -> list[bytes]:
        messages: list[bytes] = []
        with suppress(zmq.Again):
            while self._socket is not None and len(messages) < most:
                messages.append(self._socket.recv(zmq.NOBLOCK))
        return messages

    def _new_socket(self) -> Socket:
        dealer = new_socket(self._context, zmq.DEALER, self._queued)
        dealer.set(zmq.RCVHWM, _RECEIVED)
        dealer.set(zmq.MAXMSGSIZE, MAX_MESSAGE_BYTES)
        dealer.set(zmq.RECONNECT_IVL_MAX, 1000)
        return dealer

    def hang_up(self, linger_s: float) -> None:
        """For good."""
        self.close(linger_s)
        if self._tunnel:
            self._tunnel.close()
