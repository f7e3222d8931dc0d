"""`summary.json`, `final.npz` and `model.json`, as both a node and the collector write them."""

import csv
import fcntl
import io
import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.errors import InputError, RunError
from p2p_agent.files.atomic import replacing
from p2p_agent.quoting import inert

FORMAT = 1
BEST = "best"


def strict(content: Any) -> Any:
    """A copy that is strict JSON: NaN and infinity become null."""
    if isinstance(content, float):
        return content if math.isfinite(content) else None
    if isinstance(content, Mapping):
        return {key: strict(item) for key, item in content.items()}
    return [strict(item) for item in content] if isinstance(content, list | tuple) else content


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn a failed write into a message."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write in {folder}: {error.strerror or error}. The checkpoints there are "
            "whole; resume once that is mended"
        ) from None


def write_results(
    folder: Path,
    summary: Mapping[str, Any],
    final: tuple[Sequence[int] | Ints, Floats] | None,
    save_model: Callable[[Path], None] | None = None,
    save_best: Callable[[Path], None] | None = None,
) -> None:
    """The summary comes last: whoever sees it may read the rest."""
    with writing(folder):
        if final is not None:
            # Not `np.savez`: in numpy 2.0, a write that fails ends in a traceback.
            with replacing(folder / "final.npz") as file, ZipFile(file, "w") as archive:
                for name, array in ("ids", np.asarray(final[0], np.int64)), ("x", final[1]):
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array)
        if save_model is not None:
            save_model(folder)
        elif final is not None:
            (folder / "model.json").unlink(missing_ok=True)  # that of the run before its extension
        if save_best is not None:
            save_best(folder / BEST)
        with replacing(folder / "summary.json") as file:
            file.write(json.dumps(strict({"format": FORMAT, **summary}), indent=2).encode() + b"\n")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    """Numbers keep all their digits, and a key that a row lacks is an empty cell."""
    text = io.StringIO()
    cells = ([inert(row.get(name)) for name in header] for row in rows)
    csv.writer(text, lineterminator="\n").writerows([header, *cells])
    with replacing(path) as file:
        file.write(text.getvalue().encode("utf-8", "replace"))


@contextmanager
def holding(folder: Path, patience_s: float = 0) -> Iterator[None]:
    """Create a folder if need be, and keep other runs out of it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / ".lock").open("a")
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}") from None
    with lock:
        deadline = time.monotonic() + patience_s
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    raise InputError(f"{folder}: a running process is using this folder") from None
                time.sleep(0.1)
        yield
