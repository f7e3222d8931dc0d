"""Keeps the terminal view, or the plain one, up to date from a thread of its own."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

from orchestrator.monitor.plain import Plain
from orchestrator.monitor.reading.watcher import Watcher

_REFRESH_S = 0.5
_MAX_CPU_SHARE = 0.02  # of one core; a very large run is drawn less often
_MAX_REFRESH_S = 5.0
_CLOSE_S = 10.0  # for the last frame, if the output is blocked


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
