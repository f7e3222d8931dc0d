"""`metrics.csv`, thinned by seeking, so that a run of any length costs the same to read."""

import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

Curves = dict[str, list[float | None]]
"""Columns of equal length, by name. None is an empty cell, or a number that is not finite."""

TITLES = {
    "error_max": "largest error",
    "gap_mean": "loss gap",
    "loss_mean": "loss",
    "accuracy_mean": "accuracy",
    "rmse_mean": "RMS residual",
    "backdoor_success": "backdoor",
    "disagreement": "disagreement",
}

LINEAR = ("accuracy_mean", "rmse_mean", "backdoor_success")  # the rest are on a log scale

_FIRST_ROWS = 16  # are all kept: most happens at the start
_MAX_LINE_BYTES = 4096


def headline(metrics: Mapping[str, object]) -> list[str]:
    """The metrics that say most about this run: how good, how accurate, how far apart."""
    choices = (("gap_mean", "error_max", "loss_mean"), ("accuracy_mean", "rmse_mean"))
    best = [next((name for name in names if name in metrics), "") for names in choices]
    return [name for name in (*best, "disagreement") if name in metrics]


def read_curves(folder: Path, rows: int = 1000) -> Curves:
    """At most `rows` evenly spread rows, and the first few and the last. Bad rows are left out."""
    try:
        with (folder / "metrics.csv").open("rb") as file:
            header = file.readline(_MAX_LINE_BYTES).decode(errors="replace").strip().split(",")
            parsed = [_parse(line, len(header)) for line in _thinned(file, rows)]
    except OSError:
        return {}
    by_round = {row[0]: row for row in parsed if row and row[0] is not None}
    if header[0] != "round" or not by_round:
        return {}
    columns = zip(*(by_round[t] for t in sorted(by_round)), strict=True)
    return {
        name: list(column)
        for name, column in zip(header, columns, strict=True)
        if any(cell is not None for cell in column)
    }


def _thinned(file: BinaryIO, rows: int) -> Iterator[bytes]:
    size = os.fstat(file.fileno()).st_size
    for _ in range(_FIRST_ROWS):
        yield file.readline(_MAX_LINE_BYTES)
    # A power of two, so that a growing file keeps giving the same rows and curves hold still.
    stride = 1 << (size // rows).bit_length()
    for offset in range(stride, size, stride):
        if offset > file.tell():
            file.seek(offset - 1)
            file.readline(_MAX_LINE_BYTES)
        yield file.readline(_MAX_LINE_BYTES)
    file.seek(max(0, size - 2 * _MAX_LINE_BYTES))
    for last in file.read(2 * _MAX_LINE_BYTES).split(b"\n")[1:-1][-1:]:
        yield last + b"\n"


def _parse(line: bytes, width: int) -> list[float | None]:
    cells = line.split(b",")
    if len(cells) != width or not line.endswith(b"\n"):
        return []
    try:
        numbers = [float(cell.strip() or "nan") for cell in cells]
    except ValueError:
        return []
    return [number if math.isfinite(number) else None for number in numbers]
