"""The `[problem]` table of a sensor field."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from p2p_agent.algorithms.settings import Descent, Schedule
from p2p_agent.data.places import Places
from p2p_agent.data.settings import AGENT, SENSOR, CellRules, _encoding, _path
from p2p_agent.errors import InputError
from p2p_agent.files.schema import Free, Own, after
from p2p_agent.graphs.distances import Drawn, Graph
from p2p_agent.problems.field.basis import Basis
from p2p_agent.problems.field.estimates import files_in
from p2p_agent.problems.field.history import History
from p2p_agent.problems.kind import Ground, Kind, Recorder, Resolved
from p2p_agent.problems.model import Model
from p2p_agent.problems.objective import Condition, Objective, Run
from p2p_agent.problems.oracle import INTACT, Block, Problem

_MAX_SPELLS = 10
_CONDITIONS = {
    "schedules": Condition(False, "A field's schedules do not decay, so that it can move."),
    "convexity": Condition(None, "Each sensor's loss is convex and smooth, but changes with time."),
    "minimizer": Condition(False, "The sensors' readings differ, and so do their minimizers."),
}


def _zone(name: str, _folder: Path) -> str:
    from zoneinfo import ZoneInfo

    try:
        ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError(f'unknown time zone {name!r}; write it like "Europe/Paris"') from None
    return name


class FieldKind(Kind):
    open_ended: ClassVar[bool] = True
    forgeable: ClassVar[bool] = False
    comparable: ClassVar[bool] = False

    kind: Literal["field"]
    data: Free[Annotated[str, after(_path)]]
    sensor: Own[str] = "sensor"
    time: Own[str | Annotated[list[str], Field(min_length=1)]] = "time"
    value: Own[str] = "value"
    covariates: Own[list[str] | None] = None
    day_first: Free[bool | None] = None
    time_zone: Own[Annotated[str, after(_zone)] | None] = None
    follow: bool = False
    patience_s: Free[Annotated[int, Field(ge=1, le=1e6)]] = 10
    missing_values: Own[list[float | str] | None] = None
    delimiter: Own[Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None] = None
    decimal: Own[Literal[".", ","] | None] = None
    encoding: Own[Annotated[str, after(_encoding)] | None] = None
    sheet: Own[str | None] = None
    cell_rules: Own[CellRules] = 2
    places: Places | None = None  # the orchestrator fills it in from the graph's table

    @property
    def time_columns(self) -> list[str]:
        return [self.time] if isinstance(self.time, str) else self.time

    def file_of(self, agent: int) -> Path:
        name = self.places.names[agent] if self.places else SENSOR
        return Path(self.data.replace(AGENT, str(agent)).replace(SENSOR, name))

    def files(self, agents: Sequence[int]) -> list[Path]:
        return list(dict.fromkeys(map(self.file_of, agents)))

    def check(self) -> None:
        if self.start:
            raise ValueError("a field starts from its first readings; leave start out")
        if len({self.sensor, *self.time_columns, self.value}) < 2 + len(self.time_columns):
            raise ValueError("sensor, time and value should name different columns")
        for name in self.places.names if self.places and SENSOR in self.data else ():
            if "/" in name or "\0" in name or name == "..":
                raise ValueError(f"the sensor {name!r} cannot be part of a file name; use {AGENT}")

    @property
    def grows(self) -> bool:
        return self.follow

    def places_of(self, graph: Graph) -> Places:
        if self.places is None or list(graph) != list(range(len(self.places.names))):
            raise InputError(
                "problem.places: should hold a place for each of the agents 0, 1, 2 and so on; the "
                'orchestrator writes it from a [graph] of the kind "positions"'
            )
        return self.places

    def check_use(self, algorithm: Descent) -> None:
        if any(isinstance(schedule, Schedule) for schedule in algorithm.schedules):
            raise InputError("algorithm: a field sets its own schedules; leave them out")
        if algorithm.forgers:
            raise InputError("algorithm.forgers: a field's clock cannot withstand forged messages")

    def build(self, block: Block) -> Problem:
        from p2p_agent.problems.field.oracle import Sensors

        return Sensors(self, block, INTACT)

    def objective(self, run: Run, graph: Graph) -> Objective:
        return Objective(Basis(self.places_of(graph)).dimension, conditions=_CONDITIONS)

    def laid_out(self, ground: Ground, run: Run) -> tuple["FieldKind", Drawn]:
        from p2p_agent.problems.field.layout import lay_out

        return lay_out(self, ground)

    def resolved(self, run: Run, graph: Graph, names: Mapping[int, str]) -> Resolved:
        from p2p_agent.problems.field.layout import with_rounds

        problem, rounds = with_rounds(self, run.rounds, graph)
        return Resolved(problem, names, rounds)

    def recorder(self, folder: Path, anew: bool) -> Recorder | None:
        from p2p_agent.problems.field.recorder import Estimates

        return Estimates(folder, self.places, anew) if self.places else None

    @staticmethod
    def model_class() -> type[Model]:
        from p2p_agent.problems.field.model import FieldModel

        return FieldModel

    @staticmethod
    def recorded_model(folder: Path) -> Model | None:
        if not files_in(folder):
            return None
        from p2p_agent.problems.field.model import FieldModel

        return FieldModel.of(History(folder))

    @staticmethod
    def recorded_map(folder: Path) -> dict[str, Any] | None:
        from p2p_agent.problems.field.map import field_map

        return field_map(History(folder)) if files_in(folder) else None

    @staticmethod
    def remarks(summary: Mapping[str, Any]) -> list[str]:
        if not (field := summary.get("field")) or not field["times"]:
            return []
        longest = sorted(field["faults"], key=lambda spell: -spell["times"])
        more = len(longest[_MAX_SPELLS:])
        return [
            f"  {'field':<15} {field['times']:,} times, from {field['first']} to {field['last']}",
            *(
                f"Sensor {spell['sensor']} (agent {spell['id']}) was {spell['fault']} from "
                f"{spell['began']} to {spell['released'] or 'the end'}: {spell['evidence']}."
                for spell in longest[:_MAX_SPELLS]
            ),
            *[f"summary.json lists {more:,} shorter faults too."] * (more > 0),
        ]
