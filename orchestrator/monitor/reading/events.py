"""The tail of `events.jsonl`, with each thing told once."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path

from orchestrator.monitor.reading.status import Record
from p2p_agent.graphs.ids import name_agents

MAX_RECENT = 200
_MAX_READ_BYTES = 2**18  # at a time; what came before is skipped
_MAX_ALIKE = 3
_TOGETHER = {"suspect": "look poisoned", "cleared": "no longer look poisoned"}


class Event(Record):
    time: float
    round: int
    kind: str
    agents: Sequence[int] = ()
    text: str


class Tail:
    """`node_of` gives the lowest id of an agent's node, whose agents come and go together."""

    def __init__(self, folder: Path, node_of: Callable[[int], int] = int) -> None:
        self._path, self._node_of = folder / "events.jsonl", node_of
        self._offset = 0
        self._lost: set[int] = set()
        self.recent: deque[Event] = deque(maxlen=MAX_RECENT)

    def read(self) -> list[Event]:
        """What is new since the last call. It is also added to `recent`."""
        news = [event for event in self._appended() if self._is_news(event)]
        self.recent.extend(news)
        return news

    def _appended(self) -> Iterator[Event]:
        try:
            with self._path.open("rb") as file:
                size = os.fstat(file.fileno()).st_size
                known = self._offset if self._offset <= size else 0
                start = file.seek(max(known, size - _MAX_READ_BYTES))
                whole, newline, _torn = file.read(_MAX_READ_BYTES).rpartition(b"\n")
        except OSError:
            return
        self._offset = start + len(whole) + len(newline)
        for line in whole.splitlines():
            with suppress(ValueError):
                yield Event.model_validate_json(line)

    def _is_news(self, event: Event) -> bool:
        """Every neighbor of an agent tells of its loss and of its return; the first one counts."""
        before = len(self._lost)
        if event.kind == "lost":
            self._lost.update(map(self._node_of, event.agents))
        elif event.kind == "rejoined":
            self._lost.difference_update(map(self._node_of, event.agents))
        else:
            if event.kind == "ended":
                self._lost.clear()
            return True
        return len(self._lost) != before


def condensed(events: Sequence[Event]) -> Iterator[Event]:
    """Make one event of each long stretch of one kind."""
    for kind, stretch in groupby(events, lambda event: event.kind):
        alike = list(stretch)
        if len(alike) <= _MAX_ALIKE:
            yield from alike
            continue
        agents = sorted({agent for event in alike for agent in event.agents})
        text = f"{alike[-1].text} (and {len(alike) - 1} more like it)"
        if kind in _TOGETHER and len(agents) > 1:
            text = f"{len(agents):,} {_TOGETHER[kind]}: {name_agents(agents)}"
        yield alike[-1].model_copy(update={"agents": agents, "text": text})
