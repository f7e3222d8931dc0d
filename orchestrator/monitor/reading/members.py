"""Who is in the run, from `peers.toml`: names, neighbors and positions."""

import tomllib
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from orchestrator.monitor.reading.status import Record, read_bounded
from p2p_agent.graphs.ids import name_agents

_MAX_NAMED = 3
_MAX_NAME_CHARACTERS = 60


class Member(Record):
    id: int
    neighbors: Sequence[int] = ()
    name: str | None = None
    position: tuple[float, float] | None = None


class Pace(Record):
    min_round_s: float = 0.0


class Members(Record):
    peers: Sequence[Member] = ()
    network: Pace | None = None

    @property
    def pace_s(self) -> float:
        return self.network.min_round_s if self.network else 0.0

    @cached_property
    def in_order(self) -> list[Member]:
        return sorted(self.peers, key=lambda member: member.id)

    @cached_property
    def names(self) -> dict[int, str]:
        return {m.id: m.name[:_MAX_NAME_CHARACTERS] for m in self.peers if m.name}

    def aside(self, agents: Sequence[int]) -> str:
        """A few agents' names in brackets, to follow their ids; empty if they have none."""
        if len(agents) > _MAX_NAMED:
            return ""
        names = [self.names[agent] for agent in agents if agent in self.names]
        return f" ({', '.join(names)})" if names else ""

    def annotated(self, text: str, agents: Sequence[int]) -> str:
        """With the agents' names, unless it has them."""
        return text if (aside := self.aside(agents)) in text else text + aside

    def call(self, agents: Sequence[int]) -> str:
        return name_agents(agents) + self.aside(agents)


def read_members(folder: Path) -> Members:
    """A folder with no sound `peers.toml` has none."""
    try:
        return Members.model_validate(tomllib.loads(read_bounded(folder / "peers.toml").decode()))
    except (OSError, ValueError):
        return Members()
