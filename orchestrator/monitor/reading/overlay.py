"""Runs read to be shown together, each with a label and a line of its own."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from orchestrator.monitor.reading.curves import Curves, read_curves
from orchestrator.monitor.reading.status import RunStatus, read_status
from orchestrator.monitor.reading.watcher import check_run_folder
from p2p_agent.errors import InputError

# Okabe and Ito's colors, which color-blind readers can tell apart; dashes serve a gray print.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f7f7f")
DASHES = ("solid", "dash", "dot")
MAX_RUNS = 100


class Run(NamedTuple):
    label: str
    color: str
    dash: str
    status: RunStatus
    curves: Curves
    folder: Path | None = None


def read_runs(given: Sequence[Path]) -> list[Run]:
    """A run brings along the baselines that were run beside it."""
    by_place: dict[Path, Path] = {}
    for folder in given:
        check_run_folder(folder)
        for path in (folder, *sorted(p.parent for p in folder.glob("baseline-*/status.json"))):
            by_place.setdefault(path.resolve(), path)
    if len(by_place) > MAX_RUNS:
        raise InputError(f"{len(by_place)} runs are over a report's limit of {MAX_RUNS}")
    statuses, curves = [], []
    for folder in by_place.values():
        status, found = read_status(folder), read_curves(folder)
        if status is None and not found:
            raise InputError(
                f"{folder}: its status, summary and metrics are all missing or damaged"
            )
        statuses.append(status or RunStatus(status="unknown", round=int(found["round"][-1] or 0)))
        curves.append(found)
    return [
        Run(label, COLORS[i % len(COLORS)], DASHES[i % len(DASHES)], statuses[i], curves[i], folder)
        for i, (folder, label) in enumerate(
            zip(by_place, _labels([*by_place], statuses), strict=True)
        )
    ]


def _labels(folders: Sequence[Path], statuses: Sequence[RunStatus]) -> list[str]:
    """Name and algorithm, and as little of the folder's path as tells runs apart."""
    stems = [
        ", ".join(filter(None, (status.name or folder.name, status.algorithm)))
        for folder, status in zip(folders, statuses, strict=True)
    ]
    labels = stems
    for depth in range(1, max(len(folder.parts) for folder in folders)):
        counts = Counter(labels)
        labels = [
            f"{stem} ({Path(*folder.parts[-depth:])})" if counts[label] > 1 else label
            for stem, label, folder in zip(stems, labels, folders, strict=True)
        ]
    return labels
