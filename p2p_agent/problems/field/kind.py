"""The `[problem]` table of a sensor field."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from p2p_agent.data.places import Places
from p2p_agent.data.settings import AGENT, _encoding, _path
from p2p_agent.files.schema import after
from p2p_agent.problems.kind import ProblemSettings

SENSOR = "{sensor}"


def _zone(name: str, _folder: Path) -> str:
    from zoneinfo import ZoneInfo

    try:
        ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError(f'unknown time zone {name!r}; write it like "Europe/Paris"') from None
    return name


class FieldSettings(ProblemSettings):
    kind: Literal["field"]
    data: Annotated[str, after(_path)]
    sensor: str = "sensor"
    time: str | Annotated[list[str], Field(min_length=1)] = "time"
    value: str = "value"
    covariates: list[str] | None = None
    day_first: bool | None = None
    time_zone: Annotated[str, after(_zone)] | None = None
    follow: bool = False
    patience_s: Annotated[int, Field(ge=1, le=1e6)] = 10
    missing_values: list[float | str] | None = None
    delimiter: Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Annotated[str, after(_encoding)] | None = None
    sheet: str | None = None
    places: Places | None = None  # the orchestrator fills it in from the graph's table

    @property
    def file_each(self) -> bool:
        return AGENT in self.data or SENSOR in self.data

    @property
    def time_columns(self) -> list[str]:
        return [self.time] if isinstance(self.time, str) else self.time

    def file_of(self, agent: int) -> Path:
        name = self.places.names[agent] if self.places else SENSOR
        return Path(self.data.replace(AGENT, str(agent)).replace(SENSOR, name))

    def files(self, agents: Sequence[int]) -> list[Path]:
        """The files that a node hosting `agents` reads."""
        return list(dict.fromkeys(map(self.file_of, agents)))

    def check(self) -> None:
        if self.start:
            raise ValueError("a field starts from its first readings; leave start out")
        if len({self.sensor, *self.time_columns, self.value}) < 2 + len(self.time_columns):
            raise ValueError("sensor, time and value should name different columns")
        for name in self.places.names if self.places and SENSOR in self.data else ():
            if "/" in name or "\0" in name or name == "..":
                raise ValueError(f"the sensor {name!r} cannot be part of a file name; use {AGENT}")
