"""A member's sockets: its door if it listens, and a dial to every other listener."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import zmq

from p2p_agent.transport.keys import Key
from p2p_agent.transport.sockets import new_context
from p2p_agent.transport.two_way import Dial, Door

SILENCE_S = 5.0  # then a link is down. It is half of what a node waits for another
_TURN_MESSAGES = 64
_LINGER_S = 0.3


class Lines:
    """Neighbors go by the keys of their links. Two listeners have two connections."""

    def __init__(self, key: Key, bind: str | None, proxy: str | None) -> None:
        self._key, self._proxy, self._context = key, proxy, new_context()
        self.door = Door(self._context, bind, key) if bind else None
        self._dials: dict[str, Dial] = {}
        self._answered_at: dict[str, float] = {}

    def connect(self, listeners: Mapping[str, str], members: frozenset[str]) -> None:
        """Dial these addresses, and no others."""
        for key in [key for key, dial in self._dials.items() if listeners.get(key) != dial.target]:
            self._dials.pop(key).hang_up(_LINGER_S)
        for key in listeners.keys() - self._dials.keys():
            self._dials[key] = Dial(self._context, listeners[key], self._key, key, self._proxy)
        self._answered_at = {key: self._answered_at.get(key, -math.inf) for key in self._dials}
        if self.door:
            self.door.meter.members = members

    @property
    def watched(self) -> list[tuple[Any, int]]:
        own = [(self.door.socket, int(zmq.POLLIN))] if self.door else []
        return own + [pair for dial in self._dials.values() for pair in dial.watched]

    def connected_anew(self) -> list[str]:
        return [key for key, dial in self._dials.items() if dial.connected_anew()]

    def receive(self, now: float) -> Iterator[tuple[str, bytes]]:
        for key, data in self.door.drain(0, _TURN_MESSAGES) if self.door else ():
            yield str(key), data
        for key, dial in [*self._dials.items()]:
            if messages := dial.drain(_TURN_MESSAGES):
                self._answered_at[key] = now
            yield from ((key, data) for data in messages)

    def send(self, key: str, data: bytes, now: float) -> bool:
        answers = now < self._answered_at.get(key, -math.inf) + SILENCE_S
        return (answers and self._dials[key].send(data)) or bool(
            self.door and self.door.send(key, data)
        )

    def send_on_all(self, key: str, data: bytes) -> bool:
        dialed = key in self._dials and self._dials[key].send(data)
        return bool(self.door and self.door.send(key, data)) or dialed

    def tend(self, now: float) -> None:
        for key, dial in self._dials.items():
            dial.tend(now, self._answered_at[key], SILENCE_S)

    def close(self) -> None:
        """What is queued gets a moment."""
        for dial in self._dials.values():
            dial.hang_up(_LINGER_S)
        if self.door:
            self.door.socket.set(zmq.LINGER, round(1000 * _LINGER_S))
            self.door.close()
        self._context.term()
