"""The kinds of problem, and reading what a run of any kind has left."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from p2p_agent.errors import InputError
from p2p_agent.files.schema import kinds
from p2p_agent.files.text import read_text
from p2p_agent.files.toml import validate
from p2p_agent.problems.describe.kind import DescribeKind
from p2p_agent.problems.field.kind import FieldKind
from p2p_agent.problems.glm.kind import LinearKind
from p2p_agent.problems.glm.study.kind import StudyKind
from p2p_agent.problems.kind import Kind
from p2p_agent.problems.model import FILE, Model
from p2p_agent.problems.python import PythonKind
from p2p_agent.problems.standing import missing_sites
from p2p_agent.problems.synthetic.kind import QuadraticKind, SensingKind
from p2p_agent.problems.torch.kind import TorchKind

Study = StudyKind  # for those who write a topology for one
AnyProblem = (
    SensingKind
    | FieldKind
    | QuadraticKind
    | LinearKind
    | StudyKind
    | DescribeKind
    | TorchKind
    | PythonKind
)
_ALL: tuple[type[Kind], ...] = get_args(AnyProblem)
KINDS: Mapping[str, type[Kind]] = kinds(AnyProblem)

MAX_MODEL_BYTES = 2**30


def recorded_map(folder: Path) -> dict[str, Any] | None:
    return next(filter(None, (kind.recorded_map(folder) for kind in _ALL)), None)


def findings(summary: Mapping[str, Any]) -> list[str]:
    """What is said first. Before all else, that is whose rows are missing."""
    return missing_sites(summary) + [line for kind in _ALL for line in kind.findings(summary)]


def remarks(summary: Mapping[str, Any]) -> list[str]:
    return [line for kind in _ALL for line in kind.remarks(summary)]


def load_model(path: str | Path) -> Model:
    """Read a `model.json`, or the one in a run's or a node's folder."""
    path = Path(path)
    for kind in _ALL if path.is_dir() else ():
        if model := kind.recorded_model(path):  # there is one while it runs, and if it is stopped
            return model
    if path.is_dir():
        if not (path / FILE).exists():
            raise InputError(f"{path}: has no {FILE}; {_why_absent(path)}")
        path /= FILE
    return parse_model(read_text(path, MAX_MODEL_BYTES), path)


def parse_model(text: str | bytes, source: Path) -> Model:
    try:
        content = json.loads(text)
        version, kind = content["format"], content["kind"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{source}: not a run's {FILE}, or a damaged one") from None
    if version != 1:
        raise InputError(f"{source}: has format {version!r:.20}; this release reads 1")
    table: type[Kind] = kinds(AnyProblem, content).get(str(kind), Kind)
    if (model := table.model_class()) is None:
        raise InputError(f"{source}: this release has no model of the kind {kind!r:.40}")
    return validate(model, content, source)


def _why_absent(folder: Path) -> str:
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        status = summary["status"]
    except (OSError, ValueError, LookupError, TypeError):
        return "is it the folder of a run that has ended?"
    if status not in ("finished", "degraded"):
        return f"the run's status is {status!r:.20}"
    if "model" not in summary:
        return "an earlier release made the run; resume it with more rounds to get one"
    if not (folder / "final.npz").exists():
        return "no agent in it had a result"
    return "only a problem that reads data has one, and the iterates are in final.npz"
