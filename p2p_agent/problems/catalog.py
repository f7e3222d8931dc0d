"""From a `model.json` to the model of its kind."""

import json
from pathlib import Path

from p2p_agent.errors import InputError
from p2p_agent.files.text import read_text
from p2p_agent.files.toml import validate
from p2p_agent.problems.field.estimates import files_in
from p2p_agent.problems.model import FILE, Model

MAX_MODEL_BYTES = 2**30


def _class_of(kind: object) -> type[Model] | None:
    # Only the kind in hand is imported.
    match kind:
        case "logistic" | "softmax" | "least-squares":
            from p2p_agent.problems.glm.model import LinearModel

            return LinearModel
        case "torch":
            from p2p_agent.problems.torch.model import NeuralModel

            return NeuralModel
        case "field":
            from p2p_agent.problems.field.model import FieldModel

            return FieldModel
    return None


def load_model(path: str | Path) -> Model:
    """Read a `model.json`, or the one in a run's or a node's folder."""
    path = Path(path)
    if path.is_dir() and files_in(path):  # a field has estimates while it runs, and if stopped
        from p2p_agent.problems.field.history import History
        from p2p_agent.problems.field.model import FieldModel

        return FieldModel.of(History(path))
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
    if (model := _class_of(kind)) is None:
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
