"""Who is holding up the barrier.

A wait spreads: an agent's neighbors wait for it, and theirs for them. The cause is a node that is
waited for and is itself waiting for nobody. At any instant some node is that, so it counts only if
the wait is long, or if the others spend their time waiting and it does not.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from orchestrator.monitor.reading.status import Node, RunStatus

_WINDOW_S = 3.0
_LONG_WAIT_S = 1.0
_MOST = 0.5  # of the time
_NEAR_PACE = 0.8


class Straggler(NamedTuple):
    node: Node
    waited_s: float  # the longest that a neighbor has been waiting in this round
    share: float  # of recent time that a neighbor spent waiting

    @property
    def reason(self) -> str:
        state = {"unseen": "not started", "silent": "silent", "lost": "lost"}.get(self.node.state)
        if self.waited_s >= _LONG_WAIT_S:
            return f"{state or 'slow'}, awaited for {self.waited_s:.0f} s"
        return f"{state or 'slow'}, neighbors wait {self.share:.0%} of the time"


class Stragglers:
    """Give it each status in turn. Nodes are known by their lowest id."""

    def __init__(self, pace_s: Callable[[], float]) -> None:
        self._pace_s = pace_s
        self._past: deque[tuple[float, dict[int, tuple[float, float]]]] = deque()
        self._waiters: dict[int, dict[int, float]] = {}  # cause -> waiter -> when last seen
        self.shares: dict[int, float] = {}  # of recent time spent waiting

    def find(self, status: RunStatus) -> list[Straggler]:
        """The longest wait first."""
        self._measure(status)
        if status.ended:
            return []
        node_of = {agent: node for node in status.nodes for agent in node.agents}
        waited_s: dict[int, float] = {}
        for node in status.nodes:
            for awaited in filter(None, map(node_of.get, node.waiting_for)):
                if not awaited.waiting_for:
                    cause = awaited.agents[0]
                    self._waiters.setdefault(cause, {})[node.agents[0]] = status.updated
                    waited_s[cause] = max(waited_s.get(cause, 0), node.numbers.get("stalled_s", 0))
        found = []
        for cause, waiters in self._waiters.items():
            recent = (
                waiter for waiter, seen in waiters.items() if status.updated - seen < _WINDOW_S
            )
            share = max((self.shares.get(waiter, 0.0) for waiter in recent), default=0.0)
            if cause in node_of:
                found.append(Straggler(node_of[cause], waited_s.get(cause, 0.0), share))
        found = [
            straggler for straggler in found if self._counts(straggler, status.rounds_per_second)
        ]
        return sorted(found, key=lambda straggler: (-straggler.waited_s, -straggler.share))

    def _counts(self, straggler: Straggler, rate: float) -> bool:
        """Waiting out `min_round_s` is nobody's fault."""
        if straggler.waited_s >= _LONG_WAIT_S and straggler.waited_s > 2 * self._pace_s():
            return True
        return (
            straggler.node.state in ("computing", "waiting")
            and straggler.share > max(_MOST, 3 * self.shares.get(straggler.node.agents[0], 1.0))
            and rate * self._pace_s() < _NEAR_PACE
        )

    def _measure(self, status: RunStatus) -> None:
        clocks = {}
        for node in status.nodes:
            if node.numbers.get("began"):
                ongoing_s = node.numbers.get("stalled_s", 0) if node.waiting_for else 0
                heard_at = status.updated - (node.silent_s or 0)
                heard_at = node.numbers.get("ended") or heard_at
                clocks[node.agents[0]] = heard_at, node.numbers.get("waited_s", 0) + ongoing_s
        if not self._past or self._past[-1][0] != status.updated:
            self._past.append((status.updated, clocks))
        while len(self._past) > 2 and abs(status.updated - self._past[1][0]) > _WINDOW_S:
            self._past.popleft()
        earlier = self._past[0][1]
        self.shares = {}
        for node in status.nodes:
            if (first := node.agents[0]) in clocks:
                now, waited_s = clocks[first]
                then, before_s = earlier.get(first, (now, 0))
                if status.ended or now - then < _WINDOW_S / 2 or waited_s < before_s:
                    then, before_s = node.numbers["began"], 0
                if status.ended or now - then >= _WINDOW_S / 2:
                    self.shares[first] = min(1.0, (waited_s - before_s) / max(now - then, 1e-9))
