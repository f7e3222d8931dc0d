"""Keeps the terminal view, or the plain one, up to date from a thread of its own."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Protocol

from orchestrator.monitor import words
from orchestrator.monitor.reading.curves import TITLES, headline
from orchestrator.monitor.reading.events import condensed
from orchestrator.monitor.reading.watcher import Watcher
from p2p_agent.quoting import printable

_REFRESH_S = 0.5
_MAX_CPU_SHARE = 0.02  # of one core; a very large run is drawn less often
_MAX_REFRESH_S = 5.0
_CLOSE_S = 10.0  # for the last frame, if the output is blocked
_MIN_GAP_S, _MAX_GAP_S = 2.0, 30.0
_GAP_SHARE = 0.02  # of the time so far, so that a long run does not fill its log


class View(Protocol):
    def draw(self, last: bool) -> None: ...


@contextmanager
def following(folder: Path, address: str | None, *, own_run: bool) -> Iterator[Watcher]:
    """Of its `own_run` a command shows no earlier start's events, and prints the summary itself."""
    watcher, stop = Watcher(folder), threading.Event()
    if own_run:
        watcher.look()
        watcher.events.read()
        watcher.events.recent.clear()

    def follow() -> None:
        view: View = Plain(watcher)
        if sys.stdout.isatty() and os.environ.get("TERM") != "dumb":
            from orchestrator.monitor.terminal import Terminal

            view = Terminal(watcher, address, brief_end=own_run)
        with suppress(OSError):  # a closed pipe ends the view, not the run
            while not stop.is_set():
                started = time.thread_time()
                watcher.look()
                view.draw(last=False)
                rest_s = (time.thread_time() - started) / _MAX_CPU_SHARE
                stop.wait(min(_MAX_REFRESH_S, max(_REFRESH_S, rest_s)))
            watcher.look()
            view.draw(last=True)

    thread = threading.Thread(target=follow, name="view", daemon=True)
    thread.start()
    try:
        yield watcher
    finally:
        stop.set()
        thread.join(_CLOSE_S)


class Plain:
    """For a pipe or a log: a line of progress now and then, and a line for each event."""

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher
        self._began = monotonic()
        self._due = 0.0
        self._said = ""

    def draw(self, last: bool) -> None:
        watcher, now = self._watcher, monotonic()
        events = [event for event in watcher.events.read() if event.kind != "ended"]
        lines = [words.telling(event, watcher) for event in condensed(events)]
        if (last or now >= self._due) and (line := self._progress()) != self._said:
            lines.append(line)
            self._said = line
            self._due = now + min(_MAX_GAP_S, max(_MIN_GAP_S, _GAP_SHARE * (now - self._began)))
        if lines:
            text = "".join(f"{printable(line)}\n" for line in lines)
            encoding = sys.stdout.encoding or "utf-8"
            sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
            sys.stdout.flush()

    def _progress(self) -> str:
        watcher, status = self._watcher, self._watcher.status
        parts = [", ".join(words.progress(status))]
        if status.status == "starting":
            heard = sum(node.state != "unseen" for node in status.nodes)
            parts = [f"starting, nodes heard from: {heard} of {len(status.nodes)}"]
        if names := headline(status.metrics):
            parts.append(", ".join(f"{TITLES[n]} {words.number(status.metrics[n])}" for n in names))
        if status.stale_s:
            parts.append(f"stale: nothing written for {words.duration(status.stale_s)}")
        elif barrier := watcher.barrier():
            parts.append(f"held up by {barrier}")
        if lost := status.in_state("lost"):
            parts.append(f"lost {watcher.members.call(lost)}")
        return " | ".join(parts)
