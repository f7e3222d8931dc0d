"""The run folder's files that only grow: `events.jsonl`, `metrics.csv` and `warnings.txt`."""

import json
import math
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from orchestrator.metrics import NAMES
from p2p_agent.files.atomic import replacing
from p2p_agent.files.results import writing
from p2p_agent.input_warnings import MAX_WARNINGS
from p2p_agent.quoting import printable

COLUMNS = ("round", "seconds", "agents", *NAMES, "norm_median", "norm_max", "threshold_median")
MAX_EVENTS = 100_000
_WARNINGS = "warnings.txt"


def _last_line(path: Path) -> str:
    """The last whole line. What a killed writer left after it is cut off."""
    with path.open("a+b") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 2**20))
        *lines, torn = file.read().split(b"\n")
        file.truncate(size - len(torn))
    return lines[-1].decode() if lines else ""


class Journal:
    def __init__(self, folder: Path) -> None:
        self._events, self._metrics = folder / "events.jsonl", folder / "metrics.csv"
        self._lines: dict[Path, list[str]] = {self._events: [], self._metrics: []}
        self._event_count = 0
        self.last_round, self._earlier_s = 0, 0.0
        _last_line(self._events)
        cells = _last_line(self._metrics).split(",")
        if cells[0].isdecimal():
            self.last_round, self._earlier_s = int(cells[0]), float(cells[1])
        elif cells == [""]:
            self._lines[self._metrics].append(",".join(COLUMNS))
        with self._metrics.open() as file:  # a run that is resumed keeps its own
            self._columns = file.readline().strip().split(",") if cells != [""] else COLUMNS

    def event(self, kind: str, t: int, agents: Sequence[int], text: str, **more: Any) -> None:
        self._event_count += 1
        if self._event_count <= MAX_EVENTS or kind == "ended":
            event = {"time": time.time(), "round": t, "kind": kind, "agents": agents, "text": text}
            self._lines[self._events].append(json.dumps(event | more))

    def metrics(self, t: int, seconds: float, values: Mapping[str, float]) -> None:
        """`seconds` counts from this start's first round; earlier starts' time is added."""
        if t > self.last_round:
            self.last_round = t
            row = {"round": t, "seconds": round(self._earlier_s + seconds, 4), **values}
            cells = (row.get(name, math.nan) for name in self._columns)
            self._lines[self._metrics].append(",".join("" if c != c else str(c) for c in cells))

    def flush(self) -> None:
        for path, lines in self._lines.items():
            if lines:
                with path.open("a") as file:
                    file.write("\n".join(lines) + "\n")
                lines.clear()


def kept_warnings(folder: Path) -> list[str]:
    path = folder / _WARNINGS
    return path.read_text("utf-8", "replace").splitlines() if path.exists() else []


def keep_warnings(folder: Path, texts: Iterable[str]) -> None:
    known = kept_warnings(folder)
    news = [text for text in dict.fromkeys(map(printable, texts)) if text not in known]
    if news := news[: max(0, MAX_WARNINGS - len(known))]:
        with writing(folder), (folder / _WARNINGS).open("a", encoding="utf-8") as file:
            file.writelines(f"{text}\n" for text in news)


def drop_warnings(folder: Path, opening: str) -> None:
    if known := kept_warnings(folder):
        with writing(folder), replacing(folder / _WARNINGS) as file:
            file.writelines(f"{text}\n".encode() for text in known if not text.startswith(opening))
