"""A worker's way to the other sites and to the asker, through its `serve`."""

import threading
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import msgpack

from p2p_agent.files.results import writing
from p2p_agent.protocol import wire
from p2p_agent.protocol.links import Link
from p2p_agent.site.links.channel import Channel
from p2p_agent.site.links.messages import Begun, Passed

_EARLY_MESSAGES = 1024


class ServedWires:
    """A private node's `Wires` and its `Line`. Reports wait in a file until the asker has them."""

    refused = 0

    def __init__(self, channel: Channel, reports: Path) -> None:
        self._channel, self._reports, self._turn = channel, reports, threading.Lock()
        self._arrived: deque[Passed] = deque()
        self._keys: dict[int, str] = {}
        self.sent_messages = self.sent_bytes = 0

    def await_start(self) -> Begun | None:
        """None if the analysis is called off."""
        begun = None
        while begun is None and not self._channel.closed:
            for message in self._channel.receive(1):
                if isinstance(message, Begun):
                    begun = message
                elif isinstance(message, Passed) and len(self._arrived) < _EARLY_MESSAGES:
                    self._arrived.append(message)
        sites = begun.sites if begun else ()
        self._keys = {agent: site.key for agent, site in enumerate(sites) if not site.absent}
        return begun

    def send(self, outbox: list[tuple[Sequence[Link], bytes]]) -> None:
        for links, data in outbox:
            if agents := [link.remote for link in links if link.remote in self._keys]:
                self._pass(Passed(agents=agents, data=data))
                self.sent_messages += len(agents)
                self.sent_bytes += len(agents) * len(data)
        outbox.clear()

    def receive(self, wait_s: float, most: int) -> list[wire.Arrival]:
        if not self._arrived:
            self._arrived.extend(m for m in self._channel.receive(wait_s) if isinstance(m, Passed))
        taken = [self._arrived.popleft() for _ in range(min(most, len(self._arrived)))]
        return [(self._keys[m.agents[0]], m.data) for m in taken if m.agents[0] in self._keys]

    def add(self, report: wire.Report) -> None:
        with writing(self._reports.parent), self._turn, self._reports.open("ab") as file:
            file.write(msgpack.packb(wire.encode(report)))

    def flush(self, now: float) -> None:
        self._pass(Passed(agents=[], data=b""))

    def _pass(self, message: Passed) -> None:
        with self._turn:
            self._channel.send(message, wait=True)

    def widen(self) -> None:
        """The queues are those of `serve`."""

    def tend(self, now: float) -> None:
        """So are the connections."""
