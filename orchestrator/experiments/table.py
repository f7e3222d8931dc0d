"""A comparison's outcomes as a table with a row for each attack, and as CSV."""

import csv
import io
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from orchestrator.experiments.plan import Cell
from orchestrator.experiments.simulation import CellResult
from orchestrator.metrics import NAMES
from p2p_agent.quoting import inert, printable

_HEADLINES = {
    "gap_mean_honest": "Honest agents' mean loss above the minimum",
    "error_max_honest": "Honest agents' largest distance to the optimum",
    "accuracy_mean_honest": "Honest agents' mean accuracy",
    "disagreement": "Largest distance from an agent to the agents' mean",
    "backdoor_success": "Share of other classes' rows that follow the trigger",
}


@dataclass(frozen=True)
class Score:
    """One algorithm against one attack, over the seeds."""

    text: str
    mean: float | None = None  # None unless every seed finished with a value


@dataclass(frozen=True)
class Comparison:
    metric: str
    caption: str
    corner: str
    columns: list[str]
    rows: dict[str, list[Score]]
    start: float | None  # the metric before the first round

    @property
    def rising(self) -> bool:
        """Whether more is better."""
        return self.metric.startswith("accuracy")

    def best(self, row: str) -> float | None:
        means = [entry.mean for entry in self.rows[row] if entry.mean is not None]
        return (max if self.rising else min)(means, default=None) if self.columns[1:] else None

    def markdown(self) -> str:
        lines = [[self.corner, *self.columns], ["---"] * (1 + len(self.columns))]
        for row, entries in self.rows.items():
            best = self.best(row)
            marks = ["**" * (best is not None and entry.mean == best) for entry in entries]
            lines.append([row, *(m + e.text + m for m, e in zip(marks, entries, strict=True))])
        escaped = ([text.replace("|", r"\|") for text in line] for line in lines)
        return f"{self.caption}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in escaped)


def summarize(outcomes: Sequence[CellResult], metric: str) -> Score:
    for status in ("failed", "diverged"):
        if count := sum(outcome.status == status for outcome in outcomes):
            return Score(status if count == len(outcomes) else f"{status} {count}/{len(outcomes)}")
    if any(metric not in outcome.final for outcome in outcomes):
        return Score("n/a")
    values = [outcome.final[metric] for outcome in outcomes]
    mean = statistics.fmean(values)
    text = f"{mean:.0f}" if 100 <= mean < 1e5 else f"{mean:.3g}"
    if len(values) > 1 and mean:
        text += f" ±{statistics.stdev(values) / abs(mean):.0%}"
    # A backdoor costs no accuracy, so by that alone it would look harmless.
    if metric != "backdoor_success" and all("backdoor_success" in o.final for o in outcomes):
        success = statistics.fmean(outcome.final["backdoor_success"] for outcome in outcomes)
        text += f", backdoor {success:.0%}"
    return Score(text, mean)


def tabulate(
    cells: Sequence[Cell], outcomes: Mapping[str, CellResult], swept: str, metric: str | None
) -> Comparison:
    starts = [outcomes[cell.key].start for cell in cells]
    applying = (name for name in _HEADLINES if any(name in start for start in starts))
    metric = metric or next(applying, "disagreement")
    groups: dict[str, dict[str, list[CellResult]]] = {}
    for cell in cells:
        row = printable(f"{cell.attack}, {cell.value}") if swept else cell.attack
        groups.setdefault(row, {}).setdefault(cell.algorithm, []).append(outcomes[cell.key])
    first = next(iter(groups.values()))
    seeds = len(next(iter(first.values())))
    before = [start[metric] for start in starts if metric in start]
    start = statistics.fmean(before) if before and metric != "disagreement" else None
    caption = _HEADLINES.get(metric, metric)
    caption += "" if swept == "rounds" else f" after {cells[0].topology.rounds:,} rounds"
    caption += "" if start is None else f" ({start:.4g} at the start)"
    caption += f": mean ± standard deviation of {seeds} seeds." if seeds > 1 else ", one seed."
    rows = {row: [summarize(o, metric) for o in group.values()] for row, group in groups.items()}
    corner = printable(f"attack, {swept}") if swept else "attack"
    return Comparison(metric, caption, corner, list(first), rows, start)


def as_csv(cells: Sequence[Cell], outcomes: Mapping[str, CellResult], swept: str) -> str:
    names = [name for name in NAMES if any(name in o.final for o in outcomes.values())]
    sweeping = bool(swept)
    lines: list[list[object]] = [
        ["algorithm", "attack", *[swept] * sweeping, "seed", "status", *names, "note", "topology"]
    ]
    for cell in cells:
        outcome = outcomes[cell.key]
        which = [
            cell.algorithm,
            cell.attack,
            *[printable(str(cell.value))] * sweeping,
            cell.topology.seed,
        ]
        numbers = [outcome.final.get(name, "") for name in names]
        lines.append(
            [*which, outcome.status, *numbers, printable(outcome.note), f"cells/{cell.key}.toml"]
        )
    text = io.StringIO()
    csv.writer(text).writerows(map(inert, line) for line in lines)
    return text.getvalue()
