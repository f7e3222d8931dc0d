"""`status.json`: the run as it is now, for the views."""

import time
from collections import deque
from typing import Any

import numpy as np

from orchestrator.collector.reports import Reports
from orchestrator.collector.roster import NodeRecord, under_way
from p2p_agent.files.results import FORMAT, strict
from p2p_agent.limits import MAX_ROUNDS

_RATE_WINDOW_S = 5.0


class StatusWriter:
    def __init__(self, reports: Reports) -> None:
        self._reports = reports
        self._marks: deque[tuple[float, int]] = deque()

    def describe(self, states: dict[NodeRecord, str], now: float) -> dict[str, Any]:
        reports, peers = self._reports, self._reports.peers
        going = under_way(states)
        t = min((node.round for node in going), default=0)
        rate = self._rate(t, now) if going else 0.0
        ends = peers.rounds < MAX_ROUNDS  # else it runs until it is stopped
        return {
            "format": FORMAT,
            "name": peers.name,
            "status": "running" if going else "starting",
            "updated": time.time(),
            "algorithm": peers.algorithm.kind,
            "problem": peers.problem.kind,
            "round": t,
            "rounds": peers.rounds,
            "rounds_per_second": rate,
            "seconds_left": (peers.rounds - t) / rate if rate > 0 and ends else None,
            "attacked": reports.evaluator.attacked,
            "metrics": strict(reports.metrics),
            "nodes": [
                {
                    "agents": node.agents,
                    "state": state,
                    "round": node.round,
                    "waiting_for": node.waiting_for if state in ("waiting", "starting") else [],
                    "lost": node.lost,
                    "silent_s": strict(now - node.heard_at),
                    "numbers": node.numbers,
                }
                for node, state in states.items()
            ],
            "agents": {"id": reports.ids.tolist()}
            | {
                name: np.where(np.isfinite(values), values, np.array(None)).tolist()
                for name, values in reports.readings.items()
            },
            "evidence": {str(agent): text for agent, text in reports.evidence.items()},
            "shortened": sorted(reports.shortened),
        }

    def _rate(self, t: int, now: float) -> float:
        self._marks.append((now, t))
        while len(self._marks) > 2 and now - self._marks[1][0] > _RATE_WINDOW_S:
            self._marks.popleft()
        then, before = self._marks[0]
        return max(0, t - before) / (now - then) if now > then else 0.0
