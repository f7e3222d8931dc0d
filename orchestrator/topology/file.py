"""The topology file, and changes to it from the command line."""

import copy
import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import model_validator

from orchestrator.topology.graphs import AnyGraph
from p2p_agent.algorithms.settings import AlgorithmTable, AnyAlgorithm
from p2p_agent.attacks.settings import WHOM, AnyAttack
from p2p_agent.errors import InputError
from p2p_agent.files.schema import by_kind, kinds
from p2p_agent.files.toml import read_toml, validate
from p2p_agent.limits import MAX_ROUNDS
from p2p_agent.problems.catalog import KINDS, AnyProblem
from p2p_agent.problems.kind import Kind
from p2p_agent.settings.run import RunSettings

_KINDS: dict[object, Any] = {"attacks": AnyAttack, "graph": AnyGraph, "problem": AnyProblem}
BUDGET = {"local_steps", "bits"}
_PATHS = ("problem.data", "problem.test_data", "problem.start", "graph.path")


class Topology(RunSettings):
    graph: Annotated[AnyGraph, by_kind(AnyGraph)]
    baselines: list[AlgorithmTable] = []

    @model_validator(mode="before")
    @classmethod
    def _same_budget(cls, keys: Any) -> Any:
        """Baselines take as many steps and bits as the algorithm, unless they write their own."""
        with suppress(TypeError, LookupError, AttributeError):  # those are reported later
            keys = keys | {"baselines": [_budget(keys["algorithm"]) | b for b in keys["baselines"]]}
        return keys


def _budget(algorithm: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in algorithm.items() if key in BUDGET}


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def key_parts(key: str) -> list[str]:
    """`attacks.0.count` and `attacks[0].count` are the same place."""
    return re.findall(r"[^.\[\]]+", key)


def parse_changes(assignments: Iterable[str]) -> dict[str, Any]:
    changes = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: should be KEY=VALUE, like algorithm.kind=dsgd")
        key, value = key.strip(), parse_value(text.strip())
        if key in _PATHS and isinstance(value, str) and os.path.lexists(value):
            value = str(Path(value).resolve())  # typed in a shell, so from the working directory
        changes[key] = value
    return changes


def read_topology(source: Path | Mapping[str, Any], changes: Mapping[str, Any]) -> Topology:
    """`changes` maps dotted keys, like `attacks.0.count`, to their new values."""
    return validate(Topology, *read_content(source, changes))


def read_content(
    source: Path | Mapping[str, Any], changes: Mapping[str, Any]
) -> tuple[dict[str, Any], Path, str]:
    """Its tables, not yet checked; and the file's name and text, for messages."""
    if isinstance(source, Mapping):
        data, text, source = copy.deepcopy(dict(source)), "", Path("topology")
    else:
        data, text = read_toml(source)
    if "peers" in data and "graph" not in data:
        raise InputError(
            f"{source}: this is a peers file, not a topology file; "
            "give it to `p2p-agent` or `p2p-orchestrator collect`"
        )
    data.setdefault("name", source.stem[:200])
    # A new kind decides which of its table's keys remain, so only a new table may come before it.
    new_kinds = [parts for key in changes if (parts := key_parts(key))[-1:] == ["kind"]]

    def turn(key: str) -> float:
        parts = key_parts(key)
        return len(parts) if any(kind[: len(parts)] == parts for kind in new_kinds) else math.inf

    for key in sorted(changes, key=turn):
        _change(data, key, copy.deepcopy(changes[key]))
    kind = problem.get("kind") if isinstance(problem := data.get("problem"), dict) else None
    if KINDS.get(str(kind), Kind).open_ended:
        data.setdefault("rounds", MAX_ROUNDS)  # until its data ends
    return data, source, text


def _change(data: dict[str, Any], key: str, value: Any) -> None:
    parts = [int(part) if part.isdecimal() else part for part in key_parts(key)]
    table: Any = data
    try:
        *path, last = parts
        for part in path:
            if isinstance(table, dict) and table.get(part, "auto") == "auto":
                table[part] = [] if part in ("attacks", "baselines") else {}
            table = table[part]
        if parts == ["algorithm", "kind"] and value != table.get("kind", "clip-vrg"):
            # Schedules that the file gives for this kind under [[baselines]] suit it better.
            baseline = [b for b in data.get("baselines", []) if b.get("kind") == value]
            _keep_keys_of(value, AnyAlgorithm, table)
            if baseline:
                chosen = _budget(table) | baseline[0]
                table.clear()
                table.update(chosen)
        elif last == "kind" and path and path[0] in _KINDS:
            _keep_keys_of(value, _KINDS[path[0]], table)
        elif path[:1] == ["attacks"] and len(path) == 2 and last in WHOM:
            for choice in WHOM:
                table.pop(choice, None)
        table[last] = value
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            f"--set {key}: the file has no such place; keys look like attacks.0.count"
        ) from None


def _keep_keys_of(kind: object, models: Any, table: dict[str, Any]) -> None:
    """Drop the keys that only other kinds take. A misspelt key stays, to be reported."""
    keys = {name: model.model_fields for name, model in kinds(models, {*table, "kind"}).items()}
    for key in set().union(*keys.values()).difference(keys.get(str(kind), table)):
        table.pop(key, None)
