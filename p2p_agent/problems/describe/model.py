"""What a site says of its columns, and the table that comes of all that."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from p2p_agent.arrays import Floats
from p2p_agent.errors import InputError
from p2p_agent.files.results import write_csv
from p2p_agent.files.schema import NonNegative, Schema
from p2p_agent.problems.model import Columns, Model
from p2p_agent.problems.standing import Rows
from p2p_agent.quoting import aligned, figure

OVERALL = "overall"
_GROUPS_SHOWN = 8


class Tally(Schema):
    """One column in one group of rows."""

    present: Rows
    mean: float = 0.0
    squares: NonNegative = 0.0  # about the mean
    levels: dict[str, Rows] | None = None  # unless there are too many


class Variable(Schema):
    text: bool
    groups: dict[str, Tally]  # all rows are the group ""
    moments: Annotated[list[float], Field(min_length=6, max_length=6)]  # for screening


class Account(Schema):
    rows: dict[str, Rows]  # by group
    variables: dict[str, Variable]


class Line(Schema):
    variable: str
    level: str | None = None
    group: str
    n: Rows
    missing: Rows
    mean: float | None = None
    sd: float | None = None
    share: float | None = None


class Description(Model):
    kind: Literal["describe"] = "describe"
    by: str | None = None
    groups: dict[str, Rows]
    lines: list[Line]
    warnings: list[str]

    def fitted(self, x: Floats, origin: str) -> Self:
        return self.changed(origin=origin)

    def tabulate(self, data: Path) -> Columns:
        raise InputError("this run describes its rows, and predicts nothing")

    def iterate_for(self, blank: Model) -> Floats:
        raise ValueError("a description cannot start a run")

    def reported(self) -> dict[str, Any]:
        description = self.model_dump(include={"by", "groups", "lines", "warnings"})
        return super().reported() | {"description": description, "warnings": self.warnings}

    def save(self, path: str | Path) -> None:
        super().save(path)
        if Path(path).is_dir():
            write_csv(Path(path, "describe.csv"), [*Line.model_fields], map(dict, self.lines))


def in_words(summary: Mapping[str, Any]) -> list[str]:
    description = summary["description"]
    by, groups = description["by"], [*description["groups"]]
    shown = groups if len(groups) <= _GROUPS_SHOWN + 1 else groups[:1]
    cells: dict[tuple[str, str | None], dict[str, str]] = {}
    gaps: dict[str, int] = {}
    for line in map(Line.model_validate, description["lines"]):
        if line.level is not None:
            cells.setdefault((line.variable, None), {})
            text = f"{line.n:,}" + ("" if line.share is None else f" ({line.share:.1%})")
        elif line.mean is not None:
            text = figure(line.mean) + ("" if line.sd is None else f" ({figure(line.sd)})")
        else:
            text = f"{line.n:,} values"
        cells.setdefault((line.variable, line.level), {})[line.group] = text
        gaps.setdefault(line.variable, line.missing)
    table = [
        ["mean (sd) or n (%)", OVERALL, *(f"{by} = {group}" for group in shown[1:]), "missing"],
        ["rows", *(f"{description['groups'][group]:,}" for group in shown), ""],
    ]
    for (variable, level), own in cells.items():
        name, missing = (variable, f"{gaps[variable]:,}") if level is None else (f"  {level}", "")
        table.append([name, *(own.get(group, "") for group in shown), missing])
    more = [f"The {len(groups) - 1:,} groups by {by} are in describe.csv."] * (shown != groups)
    return [*aligned(table), *more, "", *(f"Warning: {text}." for text in description["warnings"])]
