"""What the page is sent: a few parts, each encoded once for all viewers and only when it changes.

Nothing is queued. A viewer asks for the parts that it lacks, so one that falls behind skips to the
present, and with no viewer asking nothing is read at all.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from orchestrator.monitor import layout
from orchestrator.monitor.reading import history
from orchestrator.monitor.reading.curves import TITLES, headline, read_curves
from orchestrator.monitor.reading.events import condensed
from orchestrator.monitor.reading.status import RunStatus
from orchestrator.monitor.reading.watcher import Watcher, stamp

TICK_S = 0.25
_SLOW_PARTS_S = 0.8
_MAX_CPU_SHARE = 0.04  # of one core; a very large run is sent less often
_MAX_REST_S = 3.0
_MAX_EDGES = 50_000  # more would only be a blur
_MAX_LISTED = 40


def overview(watcher: Watcher) -> dict[str, Any]:
    """`status.json`, and what the views make of it."""
    status = watcher.status
    return {name: getattr(status, name) for name in RunStatus.model_fields} | {
        "stale_s": status.stale_s,
        "holding_up": sorted(
            agent for straggler in watcher.stragglers for agent in straggler.node.agents
        ),
        "suspects": status.having("suspect"),
        "lost": status.in_state("lost"),
    }


class Feed:
    def __init__(self, folder: Path) -> None:
        self.watcher = Watcher(folder)
        self.parts: dict[str, bytes] = {}  # as server-sent events, in the order to send them
        self._sources: dict[str, object] = {}
        self._due = self._slow_due = 0.0

    def refresh(self, at_once: bool = False) -> None:
        now, watcher = time.monotonic(), self.watcher
        if now < self._due and not at_once:
            return
        folder = watcher.folder
        self._part("network", stamp(folder / "peers.toml"), self._network)
        started = time.thread_time()
        watcher.look()
        status = watcher.status
        if now >= self._slow_due or status.ended or at_once:
            self._slow_due = now + _SLOW_PARTS_S
            self._part("curves", stamp(folder / "metrics.csv"), lambda: read_curves(folder))
            self._part(
                "strip",
                (stamp(folder / "history.npz"), status.ended),
                lambda: history.strip(folder, status.in_state("lost"), watcher.members.pace_s),
            )
        self._part("events", stamp(folder / "events.jsonl"), self._events)
        self._part("status", status, self._status)
        self._part("pulse", int(now), lambda: {"stale_s": status.stale_s})
        rest_s = (time.thread_time() - started) / _MAX_CPU_SHARE
        self._due = now + min(_MAX_REST_S, max(TICK_S, rest_s))

    def _part(self, name: str, source: object, make: Callable[[], object]) -> None:
        if name not in self.parts or self._sources[name] != source:
            self._sources[name] = source
            self.parts[name] = b"event: %b\ndata: %b\n\n" % (name.encode(), to_json(make()))

    def _network(self) -> dict[str, Any]:
        members = self.watcher.members
        pairs = layout.edges(members.in_order)
        return {
            "ids": [member.id for member in members.in_order],
            "names": members.names,
            "positions": layout.positions(members.in_order, pairs).round(4).tolist(),
            "edges": pairs.tolist() if len(pairs) <= _MAX_EDGES else [],
            "edge_count": len(pairs),
        }

    def _events(self) -> list[dict[str, Any]]:
        tail, members = self.watcher.events, self.watcher.members
        tail.read()
        return [
            dict(event) | {"text": members.annotated(event.text, event.agents)}
            for event in condensed(tail.recent)
        ]

    def _status(self) -> dict[str, Any]:
        watcher, status = self.watcher, self.watcher.status
        return overview(watcher) | {
            "title": watcher.title,
            "ended": status.ended,
            "holdup": watcher.stragglers[0].reason if watcher.stragglers else None,
            "headline": [(name, TITLES[name]) for name in headline(status.metrics)],
            "states": [watcher.state(node) for node in status.nodes],
            "waiting_shares": [watcher.waiting_share(node) for node in status.nodes],
            "listed": [row.agent for row in watcher.troubled_first(_MAX_LISTED)],
        }
