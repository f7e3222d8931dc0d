"""`history.npz`, as the page draws it: the strip of waits, and one agent's past."""

import base64
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.monitor.reading.status import MAX_FILE_BYTES
from p2p_agent.arrays import Floats

_MAX_ROWS = 1000  # beyond that a row stands for several agents, and shows the worst of them
_HELD_S = 0.5
_FASTEST_S, _SLOWEST_S = 1e-4, 1.0
LEVELS, NOT_YET, GAP, HELD = 32, 0, 254, 255


def _read(folder: Path, *names: str) -> tuple[int, Floats, list[Floats]] | None:
    try:
        with np.load(folder / "history.npz") as file:
            if sum(entry.file_size for entry in file.zip.infolist()) > MAX_FILE_BYTES:
                return None
            width, ids = int(file["width"]), file["ids"]
            fields = [file[name].astype(np.float32, copy=False) for name in names]
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    shape = (*fields[0].shape[:1], ids.size)
    sound = width > 0 and ids.size and all(field.shape == shape for field in fields)
    return (width, ids, fields) if sound else None


def strip(folder: Path, lost: Sequence[int], pace_s: float) -> dict[str, Any] | None:
    """A byte a cell, row by row: 1 to `LEVELS` for the wait on a log scale, or one of the marks.

    Where an agent did no round, that is a gap only if it did later ones or is `lost`.
    """
    if (found := _read(folder, "wait_s", "held_s")) is None:
        return None
    width, ids, (wait_s, held_s) = found
    share = np.log(np.clip(wait_s, _FASTEST_S, _SLOWEST_S) / _FASTEST_S)
    share /= np.log(_SLOWEST_S / _FASTEST_S)
    cells = np.nan_to_num(1 + (LEVELS - 1) * share, nan=NOT_YET).astype(np.uint8)
    passed = np.maximum.accumulate(cells[::-1])[::-1] > NOT_YET
    passed |= passed.any(axis=1, keepdims=True) & np.isin(ids, lost)
    cells[passed & (cells == NOT_YET)] = GAP
    cells[held_s > max(_HELD_S, 2 * pace_s)] = HELD
    cells = cells[: np.flatnonzero(cells.any(axis=1)).max(initial=-1) + 1]
    together = -(-len(ids) // _MAX_ROWS)
    if together > 1:
        cells = np.maximum.reduceat(cells, np.arange(0, len(ids), together), axis=1)
    return {
        "width": width,
        "columns": cells.shape[0],
        "rows": cells.shape[1],
        "together": together,
        "cells": base64.b64encode(cells.T.tobytes()).decode(),
    }


def past(folder: Path, agent: int, reached: int) -> dict[str, dict[str, list[float]]]:
    """By reading, the rounds at which it is known and its largest value in the column before."""
    names = ("error", "norm", "threshold")
    if (found := _read(folder, *names)) is None or agent not in found[1]:
        return {}
    width, ids, fields = found
    place, curves = int(np.argmax(ids == agent)), {}
    for name, field in zip(names, fields, strict=True):
        seen = np.flatnonzero(np.isfinite(field[:, place]))
        rounds = np.minimum((seen + 1) * width, reached)
        curves[name] = {"round": rounds.tolist(), "value": field[seen, place].tolist()}
    return curves
