"""What a node says: lines in its log, and reports to the collector if there is one."""

import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from p2p_agent import input_warnings
from p2p_agent.arrays import Records, Snapshot
from p2p_agent.data.dataset import in_words, tallied
from p2p_agent.data.sites.warning_kinds import OTHER, kind_of
from p2p_agent.limits import MAX_ROUNDS
from p2p_agent.node.core import Core
from p2p_agent.problems.kind import Recorder
from p2p_agent.protocol import wire
from p2p_agent.protocol.events import Event
from p2p_agent.quoting import printable
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.telemetry import SAMPLE_BYTES, Telemetry, run_tag

_PROGRESS_RATE = 30  # reports a second from all nodes together, within `progress_s`'s bounds
_LOG_S = 2.0
_MAX_LOG_S = 30.0


def log(name: str, text: str) -> None:
    with suppress(OSError):  # a full disk or a closed pipe must not stop the rounds
        sys.stderr.write(f"{time.strftime('%H:%M:%S')} {name}: {printable(text)}\n")


class Reporter:
    def __init__(
        self, peers: Peers, core: Core, telemetry: Telemetry | None, recorder: Recorder | None
    ) -> None:
        self.recorder, self.warnings = recorder, list[str]()
        self._core, self._telemetry = core, telemetry
        self._run, self._rounds = run_tag(peers), peers.rounds
        self.progress_s = min(0.8, max(0.175, len(peers.stations) / _PROGRESS_RATE))
        self._agents = core.engine.agents
        self._ids = wire.pack_ids(self._agents)
        self._called = peers.called
        self._name = peers.called(self._agents)
        self._readings = {"faults": np.zeros(len(self._agents))}
        self._named = np.zeros(len(self._agents))
        self.shortened: set[tuple[int, int]] = set()
        self._logged_at, self._logged_round = time.monotonic(), 0
        self._log_s = _LOG_S / 2

    def log(self, text: str) -> None:
        log(self._name, text)

    def event(self, event: Event, at_round: int | None = None) -> None:
        self.log(event.text)
        self.notify(event, at_round)

    def notify(self, event: Event, at_round: int | None = None) -> None:
        if self._telemetry is not None:
            self._telemetry.add(
                wire.Notice(
                    self._run,
                    self._agents[0],
                    self._core.barrier.round if at_round is None else at_round,
                    time.time(),
                    event.kind,
                    wire.pack_ids(event.agents),
                    printable(event.text)[: wire.MAX_TEXT // 4],
                )
            )

    def data(self, peers: Peers, warnings: Sequence[str], alone: bool) -> dict[str, Any]:
        """Tell of the rows, and return the same for the summary.

        If this node is `alone` in having them, the collector is told the kind of each warning.
        """
        names = {str(agent): peers.names[agent] for agent in self._agents if agent in peers.names}
        problem = self._core.engine.problem
        own = problem.warnings(peers.algorithm, peers.names)
        told = [kind_of(text) or text for text in warnings]  # of the settings, or of all sites
        told += [f"{self._name}: {kind_of(text) or OTHER}; its log has the details" for text in own]
        warnings = [*warnings, *own]
        input_warnings.say(warnings)
        tallies = tallied(problem.data, peers.names) if problem.data else []
        sites = [site for site in tallies if site["agent"] in (None, *self._agents)]
        for site in sites:
            whose = f" of {site['site']}" if site["site"] else ""
            self.log(f"rows{whose}: {in_words(site)}")
        for text in dict.fromkeys(told * alone):
            self.notify(Event("warning", self._agents, text))
        return {"names": names, "rows": sites, "warnings": warnings}

    def resumed(self, steps: int, snapshot: Snapshot) -> None:
        """Warn of what is not as the checkpoint left it."""
        problem = self._core.engine.problem
        if snapshot.get("fingerprint", [problem.fingerprint])[0] != problem.fingerprint:
            self.warnings.append(
                f"the data of {self._name} has changed since round {steps}, so the result rests on"
                " both the earlier data and this; start a new run to learn from this alone"
            )
        self.warnings += self.recorder.lacks(problem) if self.recorder else []
        for text in self.warnings:
            self.event(Event("warning", self._agents, text))

    @property
    def faults(self) -> int:
        return int(self._readings["faults"].sum())

    def observe(self) -> None:
        """Take the engine's readings, between steps, and tell of suspects named or cleared."""
        engine = self._core.engine
        self._readings = engine.readings()
        self._tell_shortened({*engine.shortened})
        if left_out := engine.problem.left_out:  # its rows are at fault, and not its oracle
            out = np.isin(self._agents, [*left_out])
            for name, value in [("suspect", 1), ("score", 1), ("since", 0), ("faults", 0)]:
                self._readings[name] = np.where(out, value, self._readings.get(name, 0.0))
        named = self._readings.get("suspect", self._named)
        if named.tobytes() == self._named.tobytes():
            return
        for row in np.flatnonzero(named != self._named).tolist():
            agents = [self._agents[row]]
            kind, verb = ("suspect", "looks") if named[row] else ("cleared", "no longer looks")
            text = f"{self._called(agents)} {verb} poisoned: {self._evidence(row)}"
            self.event(Event(kind, agents, text), int(self._readings["since"][row]))
        self._named = named

    def _tell_shortened(self, edges: set[tuple[int, int]]) -> None:
        for edge in sorted(edges ^ self.shortened):
            kind, verb = (
                ("shortened", "keeps having") if edge in edges else ("unshortened", "no longer has")
            )
            who, whose = (self._called([agent]) for agent in edge)
            self.event(Event(kind, edge, f"{who} {verb} to shorten the messages of {whose}"))
        self.shortened = edges

    def _evidence(self, row: int) -> str:
        engine = self._core.engine
        return engine.problem.left_out.get(self._agents[row]) or engine.evidence(row)

    def suspects(self) -> list[dict[str, Any]]:
        return [
            {
                "id": self._agents[row],
                "score": float(self._readings["score"][row]),
                "since": int(self._readings["since"][row]),
                "evidence": self._evidence(row),
            }
            for row in np.flatnonzero(self._named).tolist()
        ]

    def sample(self) -> None:
        if self._telemetry is None:
            return
        self.observe()
        x, t = self._core.engine.x, self._core.barrier.round
        together = max(1, SAMPLE_BYTES // x[0].nbytes)
        for first in range(0, len(x), together):
            part = slice(first, first + together)
            agents = wire.pack_ids(self._agents[part])
            rows: Any = memoryview(wire.view_floats(x[part], x.dtype)).cast("B")  # encoded at once
            sample = wire.Sample(self._run, agents, t, time.time(), rows, self._packed(part))
            self._telemetry.add(sample)

    def blank(self) -> None:
        """Give the collector what the finish found, and the means to make a model with no data."""
        if self._telemetry is None or (blank := self._core.engine.problem.blank) is None:
            return
        if len(text := blank.model_dump_json(exclude_none=True).encode()) <= wire.MAX_BLANK_BYTES:
            self._telemetry.add(wire.Blank(self._run, self._ids, self._core.barrier.round, text))

    def record(self, rows: Records) -> None:
        """Keep and send what the problem has made in a round."""
        assert self.recorder is not None
        self.recorder.add(rows)
        self.observe()
        if self._telemetry is not None:
            together, t = SAMPLE_BYTES // rows.itemsize, self._core.barrier.round
            for first in range(0, len(rows), together):
                part = rows[first : first + together].tobytes()
                self._telemetry.add(wire.Records(self._run, self._ids, t, part))

    def _packed(self, part: slice) -> dict[str, bytes]:
        return {name: wire.pack_floats(array[part]) for name, array in self._readings.items()}

    def progress(self, state: str, numbers: Mapping[str, float], now: float) -> None:
        if self._telemetry is None:
            return
        barrier = self._core.barrier
        self._telemetry.add(
            wire.Progress(
                self._run,
                self._ids,
                barrier.round,
                state,
                wire.pack_ids(j for link in barrier.waiting_for() for j in link.receives),
                wire.pack_ids(self._core.lost),
                self._packed(slice(None)),
                {name: float(number) for name, number in numbers.items()},
            )
        )
        self._telemetry.flush(now)

    def narrate(self, now: float, waiting_for: str) -> None:
        """Log the round, or whom it waits for; ever more rarely while nothing changes."""
        barrier = self._core.barrier
        if now - self._logged_at < self._log_s or barrier.outcome:
            return
        of = f" of {self._rounds}" * (self._rounds < MAX_ROUNDS)
        text = f"round {barrier.round}{of}" if barrier.started else "starting"
        stalled_s = now - barrier.waiting_since
        if stalled_s >= _LOG_S / 2 and waiting_for:
            text += f": waiting for {waiting_for} ({stalled_s:.0f} s)"
        elif barrier.round > self._logged_round > 0:
            text += f", {(barrier.round - self._logged_round) / (now - self._logged_at):.3g}/s"
        self.log(text)
        self._logged_at, self._logged_round = now, barrier.round
        self._log_s = min(_MAX_LOG_S, max(_LOG_S, stalled_s / 2))
