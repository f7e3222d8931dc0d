"""Making a run folder, and reading a finished one."""

import json
import re
import time
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.errors import InputError
from p2p_agent.files.results import FORMAT
from p2p_agent.problems.catalog import load_model


@dataclass(frozen=True)
class Result:
    """A run folder's content. `ids` and `x` are empty if the run left no final iterates."""

    folder: Path
    summary: dict[str, Any]
    ids: Ints
    x: Floats
    metrics: dict[str, Floats]  # the columns of metrics.csv that apply, as `pandas.DataFrame` takes

    @property
    def status(self) -> str:
        return str(self.summary["status"])

    @cached_property
    def model(self) -> Any:
        """What was learned. If the run left no model, this raises `InputError` with the cause."""
        return load_model(self.folder)

    def __repr__(self) -> str:
        return f"<Result {self.status} in {self.folder}: {self.summary.get('final', {})}>"


class NodeFiles(NamedTuple):
    log: Path
    out: Path
    checkpoints: Path


def node_files(folder: Path, station: int) -> NodeFiles:
    """Where a launcher keeps one node's files in a run folder."""
    name = f"agent-{station}"
    return NodeFiles(
        folder / "logs" / f"{name}.log", folder / "nodes" / name, folder / "checkpoints" / name
    )


def load(folder: str | Path) -> Result:
    """Read the folder of a run that has ended."""
    folder = Path(folder)
    path = folder / "summary.json"
    ids, x, metrics = np.empty(0, np.int64), np.empty((0, 0)), {}
    try:
        summary = json.loads(path.read_bytes())
        if summary["format"] != FORMAT:
            raise InputError(f"{path}: has format {summary['format']}; this release reads {FORMAT}")
        # An extension that was cut short leaves the shorter run's iterates in the folder.
        whole = summary["status"] not in ("interrupted", "failed")
        if whole and (path := folder / "final.npz").exists():
            with np.load(path) as final:
                ids, x = final["ids"], final["x"]
        if (path := folder / "metrics.csv").exists():
            header, *rows = (line.split(",") for line in path.read_text().splitlines())
            for name, cells in zip(header, zip(*rows, strict=True), strict=bool(rows)):
                if any(cells):
                    metrics[name] = np.array([cell or "nan" for cell in cells], np.float64)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; has the run ended?") from None
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path}: this file is damaged") from None
    return Result(folder, summary, ids, x, metrics)


def check_unused(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, not a folder")
    with suppress(InputError):
        if (
            (earlier := load(folder)).status == "failed"
            and not any(folder.rglob("*.ckpt"))
            and not earlier.metrics
        ):
            return  # it never started, so there is nothing to keep
    ours = ("peers.toml", "summary.json", "final.npz", "metrics.csv", "events.jsonl", "checkpoints")
    if any((folder / name).exists() for name in ours):
        raise InputError(
            f"{folder}: already holds a run; choose another --out, "
            "or go on with `p2p-orchestrator resume`"
        )


def new_folder(name: str | None) -> Path:
    """Make runs/NAME-DATE-TIME, with a number after it if another run has that."""
    word = re.sub(r"[^\w-]+", "-", name or "").strip("-")[:40] or "run"
    stem = f"{word}-{time.strftime('%Y%m%d-%H%M%S')}"
    Path("runs").mkdir(exist_ok=True)
    for number in count(1):
        folder = Path("runs", stem if number == 1 else f"{stem}.{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder
