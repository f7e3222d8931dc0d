"""The keys of `[problem]` that say where the data is and how to prepare it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, TypeVar

from pydantic import Field, model_validator

from p2p_agent.data.limits import MAX_CLASSES
from p2p_agent.files.schema import AgentId, Count, Free, Own, Positive, Schema, after
from p2p_agent.files.toml import beside_file

KNOWN_NAMES = ("fashion-mnist", "cifar-10")
AGENT = "{agent}"
SENSOR = "{sensor}"
OWN = "--data"  # in place of a path: each node is given its own
REST = "*"  # among the classes: every label that is not listed


def _path(path: str, folder: Path) -> str:
    if not path.strip():
        raise ValueError("should name a file or a folder")
    return beside_file(path, folder)


def _name_or_path(data: str, folder: Path) -> str:
    return data if data in (*KNOWN_NAMES, OWN) else _path(data, folder)


def _encoding(name: str, _folder: Path) -> str:
    try:
        "a".encode(name or "utf-8")
    except LookupError:
        raise ValueError(f'unknown encoding {name!r}; write it like "cp1251"') from None
    return name


class Task(NamedTuple):
    """What a model asks of its labels."""

    classes: int  # at most; 0 if a label is a number
    least: float = -math.inf  # of a number
    has_unit: bool = True  # sites whose labels are on other scales are then at fault
    for_numbers: str = 'kind = "least-squares"'  # what to set if the classes turn out to be that


BINARY, MULTICLASS, REGRESSION = Task(2), Task(MAX_CLASSES), Task(0)


class Flaw(Schema):
    """A site whose values are far from the other sites', and what is done about it."""

    agent: AgentId
    evidence: str
    fill: dict[str, float] | None = None  # what stands in for these columns; None: no row is used


class Pinned(Schema):
    """What preprocessing learns from all the rows, for agents that hold only their own."""

    columns: list[str] | None = None  # of a table
    features: Count | None = None  # of any other format
    zero_based: bool | None = None  # LIBSVM indices start at 0
    categories: dict[str, list[str]] | None = None
    means: list[float] | None = None
    deviations: list[Positive] | None = None
    # The next two have an entry for each agent, in the order of their ids.
    rows: list[Annotated[int, Field(ge=0)]] | None = None  # how many it trains on
    sites: list[str] | None = None  # its value of the partition column
    flaws: list[Flaw] | None = None


CellRules = Literal[1, 2]
"""Under 1, a code is its number, merged cells are gaps, and a narrow float has all its digits."""
Markers = list[str | int | float]
Merged = Annotated[list[int | str], Field(min_length=1)]


class FileSettings(Schema):
    """Where the rows are, and whose. Each site says how its own file is written."""

    data: Free[Annotated[str, after(_name_or_path)]] = OWN
    partition: str
    partition_column: str | int | None = None
    missing_values: Own[Markers | dict[str, Markers] | None] = None  # for all columns, or by column
    delimiter: Own[Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None] = None
    decimal: Own[Literal[".", ","] | None] = None
    encoding: Own[Annotated[str, after(_encoding)] | None] = None
    sheet: Own[str | None] = None
    offered: Own[list[str] | None] = None  # a table is read as if it had no other columns

    def files(self, agents: Sequence[int]) -> list[Path]:
        """The user's files and folders that a node hosting `agents` reads."""
        own = [self.data.replace(AGENT, str(agent)) for agent in agents]
        names = dict.fromkeys(own if AGENT in self.data else [self.data])
        return [Path(name) for name in names if name not in (*KNOWN_NAMES, OWN)]

    def check(self) -> None:
        if self.partition == "column" and self.partition_column is None:
            raise ValueError('partition = "column" needs partition_column = "a column\'s name"')
        if AGENT in self.data and self.partition != "files":
            raise ValueError(f'{AGENT} in data needs partition = "files"')


class DataSettings(FileSettings):
    """A column is given by its name, or by its position counted from 1.

    Nodes compare the columns and classes that result from each one's keys.
    """

    test_data: Free[Annotated[str, after(_path)] | None] = None
    holdout: Annotated[float, Field(ge=0, lt=1)] | None = None
    label: Own[str | int | None] = None
    classes: Own[Annotated[list[int | str | Merged], Field(min_length=2)] | None] = None
    scaling: Literal["none", "pixels", "unit-norm", "standard"] = "none"
    intercept: bool = False
    missing: Literal["refuse", "drop", "mean", "zero"] = "refuse"
    outliers: Literal["leave-out", "keep"] = "leave-out"
    sparse: bool = True
    categorical: Own[list[str | int] | None] = None
    ignore: Own[list[str | int] | None] = None
    cell_rules: Own[CellRules] = 2
    partition: Literal["shared", "iid", "dirichlet", "column", "files"] = "shared"
    concentration: Annotated[float, Field(ge=1e-6, le=1e9)] = 0.5
    pinned: Own[Pinned | None] = None

    @model_validator(mode="before")
    @classmethod
    def _own_files(cls, keys: object) -> object:
        if isinstance(keys, dict) and "data" not in keys:
            return {"partition": "files"} | keys
        return keys

    def files(self, agents: Sequence[int]) -> list[Path]:
        test = [Path(self.test_data)] if self.test_data else []
        return [*dict.fromkeys(super().files(agents) + test)]

    def check(self) -> None:
        super().check()
        if self.holdout and self.test_data:
            raise ValueError("holdout and test_data both give rows to measure on; keep one")
        if AGENT in (self.test_data or ""):
            raise ValueError(f"test_data is one file for all agents, so it cannot hold {AGENT}")


S = TypeVar("S", bound=DataSettings)
