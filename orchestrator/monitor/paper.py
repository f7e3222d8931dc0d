"""The paper's experiments as a table and as figures, from their run folders."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from orchestrator.monitor import figures
from orchestrator.monitor.reading.curves import TITLES, read_curves
from orchestrator.monitor.reading.members import read_members
from orchestrator.monitor.reading.overlay import COLORS, Run
from orchestrator.monitor.reading.status import RunStatus, read_status


class Case(NamedTuple):
    folder: str
    label: str
    changes: Mapping[str, Any]
    color: str
    dash: str


_DSGD, _CALM = {"algorithm.kind": "dsgd"}, {"attacks": list[object]()}
CASES = (
    Case("clip-vrg-attacked", "CLIP-VRG, attacked", {}, COLORS[0], "solid"),
    Case("dsgd-attacked", "DSGD, attacked", _DSGD, COLORS[1], "solid"),
    Case("clip-vrg-no-attack", "CLIP-VRG, no attack", _CALM, COLORS[5], "dash"),
    Case("dsgd-no-attack", "DSGD, no attack", _DSGD | _CALM, COLORS[4], "dot"),
)


def _runs(folder: Path) -> list[Run]:
    return [
        Run(
            case.label,
            case.color,
            case.dash,
            read_status(folder / case.folder) or RunStatus(status="unknown"),
            read_curves(folder / case.folder),
        )
        for case in CASES
    ]


def _panels(run: Run) -> list[figures.Panel]:
    if "gap_mean" not in run.curves:
        agents = len(run.status.ids)
        # DSGD passes through 1e11 in its first rounds, which would flatten all the rest.
        return [figures.Panel("error_max", f"largest error / {agents}", agents, settled_by=50)]
    return [figures.Panel(name, TITLES[name]) for name in ("gap_mean", "accuracy_mean")]


def draw(folder: Path) -> list[Path]:
    """One experiment's network and curves, beside its folder."""
    runs = _runs(folder)
    network = figures.Drawing(read_members(folder / CASES[0].folder), runs[0].status.attacked)
    paths = [folder.with_suffix(suffix) for suffix in (".png", ".pdf")]
    for path in paths:
        figures.save(path, runs, _panels(runs[0]), network)
    return paths


def table(folder: Path) -> str:
    runs = _runs(folder)
    panels = _panels(runs[0])
    rows: list[Sequence[str]] = [[folder.name, "status", "rounds", *(p.title for p in panels)]]
    for run in runs:
        values = ((run.status.metrics.get(p.column), p.divisor) for p in panels)
        numbers = ["-" if value is None else f"{value / by:.4g}" for value, by in values]
        rows.append([f"  {run.label}", run.status.status, f"{run.status.round:,}", *numbers])
    return "\n".join(f"{a:<24}{''.join(f'{c:<12}' for c in rest)}".rstrip() for a, *rest in rows)
