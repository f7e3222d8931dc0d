"""All that a private node tells the collector. Every other site knows it already."""

import time
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.problems.model import Model
from p2p_agent.protocol import wire
from p2p_agent.protocol.events import Event
from p2p_agent.quoting import printable
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.telemetry import run_tag


class Line(Protocol):
    """To the collector."""

    def add(self, report: wire.Report) -> None: ...

    def flush(self, now: float) -> None: ...


class Bulletin:
    def __init__(self, peers: Peers, agents: Sequence[int], line: Line | None) -> None:
        self._run, self._agents, self._line = run_tag(peers), agents, line
        self.suspects: dict[int, int] = {}  # since when

    def _add(self, report: wire.Report) -> None:
        if self._line is not None:
            self._line.add(report)

    def notice(self, t: int, event: Event) -> None:
        agents, text = wire.pack_ids(event.agents), printable(event.text)[: wire.MAX_TEXT // 4]
        self._add(wire.Notice(self._run, self._agents[0], t, time.time(), event.kind, agents, text))

    def _readings(self, agents: Sequence[int]) -> dict[str, bytes]:
        named = wire.pack_floats(np.isin(agents, [*self.suspects]).astype(float))
        since = np.array([self.suspects.get(agent, 0) for agent in agents], float)
        return {"suspect": named, "score": named, "since": wire.pack_floats(since)}

    def model(self, t: int, x: Floats) -> None:
        """The mean of all sites, as each hosted agent's iterate."""
        data = wire.pack_floats(x, x.dtype)
        for agent in self._agents if self._line else ():
            own, readings = wire.pack_ids([agent]), self._readings([agent])
            self._add(wire.Sample(self._run, own, t, time.time(), data, readings))

    def blank(self, t: int, blank: Model) -> None:
        text = blank.as_sent().model_dump_json(exclude_none=True).encode()
        if len(text) <= wire.MAX_BLANK_BYTES:
            self._add(wire.Blank(self._run, wire.pack_ids(self._agents), t, text))

    def progress(
        self,
        t: int,
        state: str,
        awaited: Sequence[int],
        lost: Sequence[int],
        numbers: Mapping[str, float],
    ) -> None:
        own, awaited_ids, lost_ids = map(wire.pack_ids, (self._agents, awaited, lost))
        readings, floats = self._readings(self._agents), {k: float(n) for k, n in numbers.items()}
        self._add(wire.Progress(self._run, own, t, state, awaited_ids, lost_ids, readings, floats))
        if self._line is not None:
            self._line.flush(time.monotonic())
