"""`site.log`: each request, what left, changes of members, and what was refused."""

import sys
from contextlib import suppress
from pathlib import Path

from p2p_agent.files.atomic import append_line
from p2p_agent.quoting import printable

MAX_REFUSALS = 200  # lines in a period
PERIOD_S = 600.0
_MAX_LINE = 4000


class Log:
    """For `serve`, which also prints each line, and goes on if the disk is full."""

    def __init__(self, path: Path) -> None:
        self.path, self._period_ends = path, 0.0
        self._refused, self._unwritten = set[str](), 0

    def note(self, text: str) -> None:
        text = text[:_MAX_LINE]
        with suppress(OSError):
            append_line(self.path, text)
        with suppress(OSError):
            print(printable(text), file=sys.stderr, flush=True)

    def refuse(self, text: str) -> None:
        self.seldom(f"Refused {text}.")

    def seldom(self, text: str) -> None:
        """Strangers can cause these, so each is written once in a period, and only so many."""
        if text in self._refused or len(self._refused) >= MAX_REFUSALS:
            self._unwritten += 1
        else:
            self._refused.add(text)
            self.note(text)

    def tick(self, now: float) -> None:
        if now >= self._period_ends:
            if self._unwritten:
                self.note(f"{self._unwritten:,} more refusals or faults in ten minutes.")
            self._period_ends, self._refused, self._unwritten = now + PERIOD_S, set(), 0
