"""The collector's clock."""

import json
import math
import time
from pathlib import Path
from time import monotonic
from typing import Any, Self

from orchestrator.collector.journal import keep_warnings
from orchestrator.collector.reports import Reports
from orchestrator.collector.roster import NodeRecord, under_way
from orchestrator.collector.source import Source
from orchestrator.collector.status import StatusWriter
from orchestrator.collector.summary import summarize
from orchestrator.collector.verdict import against_best, judge
from orchestrator.metrics import Evaluator
from orchestrator.topology.paths import store_peers
from p2p_agent.files.atomic import replacing
from p2p_agent.files.results import write_results, writing
from p2p_agent.node.process import heartbeat
from p2p_agent.node.waiting.advice import on_slow_links
from p2p_agent.node.waiting.stopwatch import Times
from p2p_agent.problems.standing import amended
from p2p_agent.settings.peers import Peers

_STATUS_S = 0.2
_HISTORY_S = 1.0
_MAX_WRITING_SHARE = 0.03  # of the time; a very large run is written less often
_TURN_MESSAGES = 200


class Collector:
    """Call `poll` until `settled`, then `conclude`. It closes its source."""

    def __init__(self, peers: Peers, folder: Path, evaluator: Evaluator, source: Source) -> None:
        self._folder, self._source = folder, source
        with writing(folder):
            store_peers(folder, peers)
            self.reports = Reports(peers, folder, evaluator, monotonic())
            (folder / "summary.json").unlink(missing_ok=True)
        self._status = StatusWriter(self.reports)
        self._status_due = self._history_due = 0.0
        self._behind = self._advised = False
        self.poll(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.reports.samples.close()
        self._source.close()

    def poll(self, timeout_s: float) -> bool:
        """Pause, then take in what has arrived; return whether more is waiting.

        Waking for each report instead would take a share of the cores from local nodes.
        """
        reports = self.reports
        time.sleep(0 if self._behind else timeout_s)
        now = monotonic()
        messages = self._source.take(_TURN_MESSAGES)
        self._behind = len(messages) >= _TURN_MESSAGES
        for key, data in messages:
            reports.receive(key, data, now)
        if now >= self._status_due:
            spent_s = time.thread_time()
            reports.dropped.note_refusals(self._source.refused)
            states = reports.roster.states(now)
            reports.digest(states)
            self._advise(under_way(states))
            self._write(self._status.describe(states, now), history=now >= self._history_due)
            spent_s = time.thread_time() - spent_s
            self._status_due = now + max(_STATUS_S, spent_s / _MAX_WRITING_SHARE)
        return self._behind

    def _advise(self, nodes: list[NodeRecord]) -> None:
        if self._advised or any(node.ended for node in nodes):
            return
        if text := on_slow_links(self.reports.peers, [Times.among(n.numbers) for n in nodes]):
            self._advised = True
            self.reports.journal.event("slow-links", min(n.round for n in nodes), [], text)

    @property
    def settled(self) -> bool:
        return self.reports.roster.settled(monotonic())

    def conclude(self, started_at: float, verdict: str | None, reason: str) -> None:
        if verdict is None:
            self._await_metrics()
        reports, now = self.reports, monotonic()
        states = reports.roster.states(now)
        reports.digest(states)
        last, quarantines = self._status.describe(states, now), reports.peers.algorithm.quarantines
        with heartbeat(lambda: self._write_status(last | {"updated": time.time()}), _HISTORY_S):
            summary, final = summarize(reports, states, started_at, verdict)
            model, judged = judge(reports, summary, final)
            summary |= judged
            if reviewed := against_best(reports, summary, final):
                summary = reviewed.added_to(summary)
        summary = amended(summary, model.reported() if model else {}, quarantines)
        keep_warnings(self._folder, summary["warnings"])
        if reports.recorder:
            model, found = reports.recorder.results(summary["status"] in ("finished", "degraded"))
            summary |= found
        summary |= {"seconds": time.time() - started_at} | ({"reason": reason} if reason else {})
        text = f"{summary['status']} at round {summary['rounds']}" + f": {reason}" * bool(reason)
        reports.journal.event("ended", summary["rounds"], summary["lost"], text)
        for agent in summary["lost"]:
            states[reports.roster.of[agent]] = "lost"
        status = self._status.describe(states, now) | {
            "status": summary["status"],
            "round": summary["rounds"],
            "rounds_per_second": summary["rounds_per_second"],
            "seconds_left": None,
        }
        write_results(
            self._folder,
            summary,
            final,
            model.save if model else None,
            reviewed.save if reviewed else None,
        )
        self._write(status, history=True)

    def _await_metrics(self) -> None:
        """A run on a large data set can end before it has been measured. Ctrl-C gives up."""
        reports, tell_at = self.reports, monotonic() + 2
        reports.digest(reports.roster.states(monotonic()))
        while not reports.samples.ready(_STATUS_S) and not reports.evaluator.objective.abandoned:
            if monotonic() > tell_at:
                text = "the rounds are done; still measuring them against the optimum"
                reports.journal.event("evaluating", reports.peers.rounds, [], text)
                tell_at = math.inf
            self.poll(0)

    def _write(self, status: dict[str, Any], history: bool) -> None:
        with writing(self._folder):
            self.reports.journal.flush()
            if history:
                self.reports.history.write()
                self._history_due = monotonic() + _HISTORY_S
            self._write_status(status)

    def _write_status(self, status: dict[str, Any]) -> None:
        with replacing(self._folder / "status.json") as file:
            file.write(json.dumps(status).encode())
