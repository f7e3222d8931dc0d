"""`status.json`, checked, so that no view has to doubt its shape."""

import json
import time
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from p2p_agent.limits import MAX_ROUNDS

MAX_FILE_BYTES = 128 * 2**20
_STALE_S = 3.0
_AGENTS_PER_STALE_S = 2000  # the collector of a large run writes less often

Round = Annotated[int, Field(ge=0, le=MAX_ROUNDS)]


def read_bounded(path: Path) -> bytes:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"{path} is too large")
    return path.read_bytes()


class Record(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Node(Record):
    agents: Annotated[list[int], Field(min_length=1)]
    state: str
    round: Round
    waiting_for: list[int]
    lost: list[int]
    silent_s: float | None
    numbers: dict[str, float]


class RunStatus(Record):
    format: int = 1
    name: str | None = None
    status: str = "starting"
    updated: float = 0.0
    algorithm: str = ""
    problem: str = ""
    round: Round = 0
    rounds: Round = 0
    rounds_per_second: float = 0.0
    seconds_left: float | None = None
    attacked: list[int] = []
    metrics: dict[str, float | None] = {}
    nodes: list[Node] = []
    agents: dict[str, list[int | float | None]] = {}
    evidence: dict[int, str] = {}
    shortened: list[tuple[int, int]] = []  # an agent, and whose messages it keeps shortening

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        hosted = sorted(agent for node in self.nodes for agent in node.agents)
        if self.agents.get("id", []) != hosted:
            raise ValueError("nodes and agents differ")
        if any(len(column) != len(hosted) for column in self.agents.values()):
            raise ValueError("a list of readings is cut short")
        return self

    @cached_property
    def node_of(self) -> dict[int, int]:
        """For each agent, the lowest id of its node."""
        return {agent: node.agents[0] for node in self.nodes for agent in node.agents}

    @cached_property
    def ids(self) -> list[int]:
        return [int(agent or 0) for agent in self.agents.get("id", [])]

    @property
    def ended(self) -> bool:
        return self.status not in ("starting", "running")

    @property
    def stale_s(self) -> float:
        """For how long a run that has not ended has gone unwritten; 0 while that is normal."""
        age_s = time.time() - self.updated
        patience_s = _STALE_S + len(self.agents.get("id", [])) / _AGENTS_PER_STALE_S
        return age_s if self.updated and not self.ended and age_s > patience_s else 0.0

    def column(self, name: str) -> list[int | float | None]:
        return self.agents.get(name) or [None] * len(self.agents.get("id", []))

    def having(self, name: str) -> list[int]:
        """The agents whose reading of this name is above zero."""
        return [agent for agent, value in zip(self.ids, self.column(name), strict=True) if value]

    def in_state(self, state: str) -> list[int]:
        return sorted(agent for node in self.nodes if node.state == state for agent in node.agents)


def read_status(folder: Path) -> RunStatus | None:
    """Without a sound `status.json`, what `summary.json` can tell; None without either."""
    try:
        return RunStatus.model_validate_json(read_bounded(folder / "status.json"))
    except (OSError, ValueError):
        pass
    try:
        summary = json.loads(read_bounded(folder / "summary.json"))
        shared = ("name", "status", "algorithm", "rounds", "rounds_per_second", "attacked")
        return RunStatus.model_validate(
            {key: summary[key] for key in shared if key in summary}
            | {"round": summary["rounds"], "metrics": summary.get("final", {})}
        )
    except (OSError, ValueError, LookupError, TypeError):
        return None
