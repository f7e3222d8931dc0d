"""Checks the nodes' reports and files them. Like any peer's bytes, they are not trusted."""

import math
from collections import Counter
from pathlib import Path

import numpy as np

from orchestrator.collector.history import History
from orchestrator.collector.journal import Journal, keep_warnings
from orchestrator.collector.roster import NodeRecord, Roster
from orchestrator.collector.samples import Cut, Samples
from orchestrator.folder import node_files
from orchestrator.metrics import Evaluation, Evaluator
from p2p_agent import input_warnings
from p2p_agent.arrays import Floats, Ints
from p2p_agent.files.results import writing
from p2p_agent.limits import MAX_BLOCK_ENTRIES
from p2p_agent.problems.best.keeper import Keeper
from p2p_agent.protocol import wire
from p2p_agent.protocol.events import Drops
from p2p_agent.protocol.wire import Rejected
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.telemetry import run_tag

READINGS = (
    "norm",
    "threshold",
    "clipped",
    "step",
    "score",
    "suspect",
    "since",
    "quarantined",
    "faults",
)


class Reports:
    def __init__(self, peers: Peers, folder: Path, evaluator: Evaluator, now: float) -> None:
        self.peers, self.folder, self.evaluator = peers, folder, evaluator
        self.ids = np.array(list(peers.graph))
        self.roster = Roster(peers, now)
        self.journal = Journal(folder)
        self.history = History(folder / "history.npz", self.ids)
        after = self.journal.last_round
        watched = None if evaluator.start is None else evaluator.objective.problem
        self.keeper = Keeper.of(watched, peers, folder, anew=not after)
        self.samples = Samples(self.ids, evaluator, after, peers.rounds, self.keeper)
        self.readings = {name: np.full(len(self.ids), np.nan) for name in (*READINGS, "error")}
        self.metrics: dict[str, float] = {}
        self.evidence: dict[int, str] = {}
        self.shortened: set[tuple[int, int]] = set()  # an agent, and whose messages it shortens
        self.blanks: dict[int, bytes] = {}  # by station
        self.refusal = ""  # why the finish gave no result
        self.halt = ""  # why the nodes stopped, if they have said
        self.first_fault: str | None = None
        self.dropped = Drops(
            lambda text: self.journal.event("dropped", 0, [], f"the collector {text}")
        )
        self.began = math.inf  # when the first node started its rounds
        self._run, self._dimension = run_tag(peers), evaluator.dimension
        self.recorder = peers.problem.recorder(folder, anew=False)
        self._place = {agent: place for place, agent in enumerate(peers.graph)}
        self._claims: dict[tuple[bytes, str | None], Ints] = {}
        self.problem = evaluator.objective.problem
        if self.problem:
            input_warnings.say(warnings := self.problem.warnings(peers.algorithm, peers.names))
            keep_warnings(folder, warnings)

    def receive(self, key: str | None, data: bytes, now: float) -> None:
        try:
            report = wire.decode(data)
            if report.run != self._run:
                raise Rejected("wrong-run", "a node's peers file differs from the collector's")
            if not isinstance(report, wire.Report):
                raise Rejected("malformed")
            if not 0 <= report.round <= self.peers.rounds:
                raise Rejected("far-future")
            if isinstance(report, wire.Progress):
                self._on_progress(report, key, now)
            elif isinstance(report, wire.Sample):
                self._on_sample(report, key)
            elif isinstance(report, wire.Blank):
                self._on_blank(report, key)
            elif isinstance(report, wire.Records):
                self._on_records(report, key)
            else:
                self._on_notice(report, key)
        except Rejected as rejected:
            self.dropped.add(rejected.reason, rejected.detail)

    def _known(self, packed: bytes) -> list[int]:
        agents: list[int] = wire.unpack_ids(packed).tolist()
        if len(agents) > len(self._place) or not all(agent in self._place for agent in agents):
            raise Rejected("malformed")
        return agents

    def _owned(self, packed: bytes, key: str | None) -> Ints:
        """The places of these agents, if the sender's key owns them all."""
        if (places := self._claims.get((packed, key))) is None:
            agents = self._known(packed)
            if not agents or agents != sorted(set(agents)):
                raise Rejected("malformed")
            for agent in agents:
                if self.peers.collector_key and self.peers.by_id[agent].public_key != key:
                    raise Rejected("impostor", f"key {key} may not speak for agent {agent}")
            places = np.searchsorted(self.ids, agents)
            if len(self._claims) < 2 * len(self.peers.stations):
                self._claims[packed, key] = places
        return places

    def _unpack(self, readings: dict[str, bytes], count: int) -> dict[str, Floats]:
        return {n: wire.unpack_floats(readings[n], count) for n in READINGS if n in readings}

    def _on_progress(self, report: wire.Progress, key: str | None, now: float) -> None:
        places = self._owned(report.agents, key)
        waiting_for, lost = self._known(report.waiting_for), self._known(report.lost)
        if not all(0 <= number < 1e18 for number in report.numbers.values()):
            raise Rejected("non-finite")
        for name, values in self._unpack(report.readings, len(places)).items():
            self.readings[name][places] = values
        node = self.roster.claim(self.ids[places].tolist())
        self._record_waits(node, report, places, waiting_for)
        node.state, node.round, node.numbers = report.state[:20], report.round, report.numbers
        node.waiting_for, node.lost = sorted(set(waiting_for)), lost
        node.heard_at = now
        if began := report.numbers.get("began"):
            self.began = min(self.began, began)

    def _record_waits(
        self, node: NodeRecord, report: wire.Progress, places: Ints, waiting_for: list[int]
    ) -> None:
        numbers, before, t = Counter(report.numbers), Counter(node.numbers), report.round
        first = node.round
        if numbers["began"] != before["began"]:
            first, before = int(numbers["first_round"]), Counter()
        first = max(0, first + int(numbers["skipped_rounds"] - before["skipped_rounds"]))
        if t > first:
            wait_s = (numbers["waited_s"] - before["waited_s"]) / (t - first)
            self.history.record("wait_s", first, t - 1, places, wait_s)
            for name in ("norm", "threshold"):
                self.history.record(name, t - 1, t - 1, places, self.readings[name][places])
        if waiting_for and report.state == "waiting":
            held = np.searchsorted(self.ids, waiting_for)
            self.history.record("held_s", t, t, held, numbers["stalled_s"])

    def _on_sample(self, report: wire.Sample, key: str | None) -> None:
        places = self._owned(report.agents, key)
        precision = self.peers.problem.precision
        dimension = self._dimension or len(report.x) // (precision.itemsize * len(places))
        if not 0 < dimension * len(self.ids) <= 4 * MAX_BLOCK_ENTRIES:
            raise Rejected("oversized")
        if not math.isfinite(report.time):
            raise Rejected("non-finite")
        x = wire.unpack_floats(report.x, len(places) * dimension, precision).reshape(-1, dimension)
        self._dimension = dimension
        readings = self._unpack(report.readings, len(places))
        self.samples.add(report.round, report.time, places, x, readings)

    def _on_blank(self, report: wire.Blank, key: str | None) -> None:
        first = int(self.ids[self._owned(report.agents, key)[0]])
        if len(report.document) > wire.MAX_BLANK_BYTES:
            raise Rejected("oversized")
        same = (text for text in self.blanks.values() if text == report.document)
        self.blanks[self.peers.station_of[first]] = next(same, report.document)  # one copy

    def _on_records(self, report: wire.Records, key: str | None) -> None:
        if self.recorder is None:
            raise Rejected("malformed")
        agents = self.ids[self._owned(report.agents, key)]
        try:
            with writing(self.folder):
                self.recorder.add_sent(report.rows, agents, node_files(self.folder, agents[0]).out)
        except ValueError as error:
            raise Rejected(str(error)) from None

    def _on_notice(self, report: wire.Notice, key: str | None) -> None:
        if report.sender not in self._place:
            raise Rejected("malformed")
        self._owned(wire.pack_ids([report.sender]), key)
        agents = self._known(report.agents)
        cause = report.text.removeprefix(self.peers.called(agents)).partition(": ")[2]
        if report.kind == "warning":
            keep_warnings(self.folder, [report.text])
        if report.kind == "stopped":
            self.halt = report.text
        if report.kind == "refused":
            self.refusal = report.text
            return  # the run's last event says it, once
        if report.kind == "suspect":
            self._owned(report.agents, key)
            self.evidence[agents[0]] = cause
        if report.kind in ("shortened", "unshortened"):
            if len(agents) != 2 or agents[1] not in self.peers.graph[agents[0]]:
                raise Rejected("malformed")
            self._owned(wire.pack_ids(agents[:1]), key)
            change = self.shortened.add if report.kind == "shortened" else self.shortened.discard
            change((agents[0], agents[1]))
        if report.kind == "fault" and self.first_fault is None:
            self.first_fault = cause
        if report.kind != "started":  # a line for each node would bury the rest
            self.journal.event(
                report.kind[:40], report.round, agents, report.text, by=report.sender
            )

    def digest(self, states: dict[NodeRecord, str]) -> None:
        """Send complete samples off to be evaluated, and file those that have come back."""
        reached = {
            node: math.inf if state == "lost" else node.round for node, state in states.items()
        }
        self.samples.close_rounds(np.array([reached[node] for node in self.roster.of.values()]))
        for cut, evaluation in self.samples.evaluated():
            self.file(cut, evaluation)

    def file(self, cut: Cut, evaluation: Evaluation) -> None:
        places = np.flatnonzero(cut.have)
        self.metrics = evaluation.metrics
        self.readings["error"][places] = evaluation.errors
        row = {"agents": len(places), **evaluation.metrics}
        t = max(0, cut.round - 1)
        self.history.record("error", t, t, places, evaluation.errors)
        for name in ("norm", "threshold"):
            if name in cut.readings:
                values = cut.readings[name][places]
                self.history.record(name, t, t, places, values)
                row |= {
                    f"{name}_median": float(np.median(values)),
                    f"{name}_max": float(values.max()),
                }
        self.journal.metrics(cut.round, max(0.0, cut.time - self.began), row)
