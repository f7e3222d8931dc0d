"""One reader's picture of a run folder, which every live view draws from."""

import heapq
from pathlib import Path
from typing import NamedTuple

from orchestrator.monitor.reading.events import Tail
from orchestrator.monitor.reading.members import Members, read_members
from orchestrator.monitor.reading.status import Node, RunStatus, read_status
from orchestrator.monitor.reading.stragglers import Straggler, Stragglers
from p2p_agent.errors import InputError

Stamp = tuple[int, int, int] | None

_UNTROUBLED = ("starting", "running", "waiting", "closing", "finished", "interrupted")
_VISIBLE_WAIT_S = 0.5
_MAX_STRAGGLERS_TOLD = 2


def stamp(path: Path) -> Stamp:
    """Changes when the file does."""
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_ino, stat.st_size, stat.st_mtime_ns


def check_run_folder(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"{folder}: {'not a' if folder.exists() else 'there is no such'} folder")
    if not any(
        (folder / name).is_file() for name in ("status.json", "summary.json", "metrics.csv")
    ):
        inside = next((path.parent for path in sorted(folder.glob("*/status.json"))), None)
        hint = f"; did you mean {inside}?" if inside else ""
        raise InputError(f"{folder}: not a run folder: it has no status.json{hint}")


class Row(NamedTuple):
    agent: int
    place: int  # in the status's lists
    node: Node
    state: str


class Watcher:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.status = RunStatus()
        self.stragglers: list[Straggler] = []
        self.events = Tail(folder, lambda agent: self.status.node_of.get(agent, agent))
        self._finder = Stragglers(lambda: self.members.pace_s)
        self._slow: set[int] = set()
        self._members = Members()
        self._members_stamp: Stamp = None
        self._status_stamps: list[Stamp] = []

    def look(self) -> bool:
        """Return whether the status is new. If it cannot be read, the last one stands."""
        stamps = [stamp(self.folder / name) for name in ("status.json", "summary.json")]
        if stamps == self._status_stamps or (status := read_status(self.folder)) is None:
            return False
        self._status_stamps, self.status = stamps, status
        self.stragglers = self._finder.find(status)
        self._slow = {straggler.node.agents[0] for straggler in self.stragglers}
        return True

    @property
    def members(self) -> Members:
        """Read only when wanted: for a large run that takes a second."""
        if (now := stamp(self.folder / "peers.toml")) != self._members_stamp:
            self._members_stamp, self._members = now, read_members(self.folder)
        return self._members

    @property
    def title(self) -> str:
        return self.status.name or self.folder.resolve().name

    def state(self, node: Node) -> str:
        """A healthy node flickers between computing and waiting; call that running."""
        if node.state not in ("computing", "waiting"):
            return node.state
        if node.agents[0] in self._slow:
            return "slow"
        stalled = node.waiting_for and node.numbers.get("stalled_s", 0) >= _VISIBLE_WAIT_S
        return "waiting" if stalled else "running"

    def waiting_share(self, node: Node) -> float | None:
        return self._finder.shares.get(node.agents[0])

    def barrier(self) -> str:
        """Who is holding it up and how, in words; empty if nobody is."""
        if len(self.stragglers) > _MAX_STRAGGLERS_TOLD:
            agents = [agent for straggler in self.stragglers for agent in straggler.node.agents]
            return f"{self.members.call(agents)}: {self.stragglers[0].reason}"
        return "; ".join(f"{self.members.call(h.node.agents)}: {h.reason}" for h in self.stragglers)

    def troubled_first(self, count: int) -> list[Row]:
        """Ties go by id, so that rows hold still."""
        status = self.status
        place = {agent: index for index, agent in enumerate(status.ids)}
        suspect, faults = status.column("suspect"), status.column("faults")
        attacked = set(status.attacked)
        rows = [
            Row(agent, place[agent], node, state)
            for node, state in zip(status.nodes, map(self.state, status.nodes), strict=True)
            for agent in node.agents
        ]

        def rank(row: Row) -> tuple[bool, bool, bool, bool, bool, int]:
            return (
                row.state in _UNTROUBLED,
                not suspect[row.place],
                not faults[row.place],
                row.state != "waiting",
                row.agent not in attacked,
                row.agent,
            )

        return heapq.nsmallest(count, rows, rank)
