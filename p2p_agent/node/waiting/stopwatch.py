"""Times a node's rounds, its waits, and the part of these that its links account for."""

import threading
from collections.abc import Mapping, Sequence
from time import process_time
from typing import NamedTuple, Self

from p2p_agent.node.waiting.round_trip import round_trip_s
from p2p_agent.protocol.links import Link
from p2p_agent.settings.address import parse_address

_PROBE_AFTER_S, _PROBE_FROM_SHARE, _PROBED_LINKS = 2.0, 0.25, 4
_NEAR_S = 0.005  # one way; a busy machine takes as long


class Times(NamedTuple):
    """Of the rounds after this process's first, which holds its warm-up and its neighbors'."""

    timed_rounds: float = 0
    timed_s: float = 0
    barrier_s: float = 0  # of that, waiting
    transfer_s: float = 0  # of that, while every awaited message had come in part
    delay_s: float = 0  # one way, on the longest link of those measured

    @classmethod
    def among(cls, numbers: Mapping[str, float]) -> Self:
        return cls(*(numbers.get(name, 0) for name in cls._fields))

    @property
    def waiting_share(self) -> float:
        return min(1.0, self.barrier_s / self.timed_s) if self.timed_s else 0.0

    @property
    def links_s(self) -> float:
        """A lower bound: nothing shows that a message is on its way until a piece has come."""
        return self.transfer_s + self.timed_rounds * self.delay_s


class Stopwatch:
    def __init__(self, nodes: int) -> None:
        self._nodes, self._rounds = nodes, -1
        self._first = self._last = 0.0, 0.0, 0.0, 0.0
        self._transfer_s = self._transfer_cpu_s = self._delay_s = 0.0
        self._since: tuple[float, float] | None = None
        self._probed = False

    def received(self, under_way: bool, now: float) -> None:
        """Call it after each read, with whether all that is still awaited has begun to arrive."""
        if self._since:
            self._transfer_s += now - self._since[0]
            self._transfer_cpu_s += process_time() - self._since[1]
        self._since = (now, process_time()) if under_way else None

    def mixed(self, waited_s: float, now: float) -> None:
        """Call it after each round, with the sum of all waits so far."""
        self._rounds += 1
        self._last = now, waited_s, self._transfer_s, self._transfer_cpu_s
        if not self._rounds:
            self._first = self._last

    def probe(self, links: Sequence[Link]) -> None:
        """Once, if the waits are long, measure the delays of a few links."""
        times = self.times
        if (
            not self._probed
            and times.timed_s > _PROBE_AFTER_S
            and times.waiting_share > _PROBE_FROM_SHARE
        ):
            self._probed = True
            threading.Thread(target=self._probe, args=[links[:_PROBED_LINKS]], daemon=True).start()

    def _probe(self, links: Sequence[Link]) -> None:
        for target in filter(None, (parse_address(link.address) for link in links)):
            if (delay_s := round_trip_s(target) / 2) > max(_NEAR_S, self._delay_s):
                self._delay_s = delay_s

    @property
    def times(self) -> Times:
        timed_s, barrier_s, transfer_s, cpu_s = (
            last - first for last, first in zip(self._last, self._first, strict=True)
        )
        # Near nodes may share a core, and then their copying and ciphers set the pace.
        if cpu_s * (1 if self._delay_s else self._nodes) > transfer_s / 2:
            transfer_s = 0.0
        return Times(max(0, self._rounds), timed_s, barrier_s, transfer_s, self._delay_s)
