"""What a node has to tell its user."""

from collections import Counter
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import NamedTuple


class Outcome(StrEnum):
    FINISHED = "finished"
    DIVERGED = "diverged"
    STOPPED = "stopped"  # by a silence, under on_silence = "stop"
    INTERRUPTED = "interrupted"
    ALONE = "alone"
    UNMET = "unmet"  # no neighbor ever answered
    REFUSED = "refused"  # the finish found that no result could be trusted
    MISMATCHED = "mismatched"  # those that did run something else


class Event(NamedTuple):
    kind: str
    agents: Sequence[int]
    text: str


def is_milestone(count: int) -> bool:
    """1, 10, 100, ...: the occurrences at which something that repeats is reported."""
    return str(count).rstrip("0") == "1"


class Drops:
    """Counts what is turned away, by reason, and tells of it at each milestone."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self.counts: Counter[str] = Counter()
        self._tell = tell

    def add(self, reason: str, detail: str = "") -> None:
        self.counts[reason] += 1
        if is_milestone(count := self.counts[reason]):
            self._tell(f"dropped: {reason} ({count} so far)" + (f": {detail}" if detail else ""))

    def note_refusals(self, total: int) -> None:
        for _ in range(total - self.counts["refused"]):
            self.add("refused", "a connection had no key or a wrong key")
