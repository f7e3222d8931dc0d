import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import click
import rich.box
import rich.table
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.text import Text

from orchestrator.commands import _options as options
from orchestrator.experiments import pool
from orchestrator.experiments.heatmap import heatmap
from orchestrator.experiments.plan import MAX_CELLS, Cell, Choices, parse_sweep, plan
from orchestrator.experiments.simulation import CellResult
from orchestrator.experiments.store import Store
from orchestrator.experiments.table import Comparison, as_csv, tabulate
from orchestrator.metrics import NAMES
from orchestrator.topology.file import read_topology
from orchestrator.topology.placement import MAX_NODES
from p2p_agent.files.atomic import replacing
from p2p_agent.files.results import holding
from p2p_agent.machine import cores
from p2p_agent.quoting import printable


@click.command("compare")
@options.topology
@click.option("--algorithms", default="", metavar="A,B", help="[default: all five]")
@click.option("--attacks", default="", metavar="A,B", help="[default: none, and every kind]")
@click.option(
    "--seeds",
    type=click.IntRange(1, MAX_CELLS),
    default=3,
    metavar="N",
    help="How many, counting from the file's.",
    show_default=True,
)
@click.option("--sweep", metavar="KEY=V1,V2", help="Vary a setting, as attacks.0.fraction=0.1,0.3.")
@click.option("--metric", type=click.Choice(NAMES), metavar="NAME", help="A column of metrics.csv.")
@options.rounds
@options.assignments
@click.option("--out", type=options.PATH, metavar="DIR", help="[default: runs/compare-NAME]")
@click.option("--jobs", type=click.IntRange(1, MAX_NODES), metavar="N", help="[default: all cores]")
@click.option("--fresh", is_flag=True, help="Compute finished cells again.")
def command(
    topology: Path,
    algorithms: str,
    attacks: str,
    seeds: int,
    sweep: str | None,
    metric: str | None,
    rounds: int | None,
    assignments: tuple[str, ...],
    out: Path | None,
    jobs: int | None,
    fresh: bool,
) -> int:
    """Run every algorithm against every attack, over several seeds."""
    changes = options.changes(assignments, rounds=rounds)
    names = (re.findall(r"[^,\s]+", listed) for listed in (algorithms, attacks))
    choices = Choices(next(names), next(names), seeds, parse_sweep(sweep) if sweep else None)
    base = read_topology(topology, changes)
    out = out or Path("runs", "compare-" + re.sub(r"[^\w-]+", "-", topology.stem)[:40])
    with holding(out):
        (out / "cells").mkdir(exist_ok=True)
        store = Store(out / "cells")
        cells = plan(topology, changes, choices, store)
        outcomes = _outcomes(cells, store, jobs or cores(), fresh)
        swept = choices.sweep.key if choices.sweep else ""
        table = tabulate(cells, outcomes, swept, metric)
        files = {
            "table.md": table.markdown(),
            "cells.csv": as_csv(cells, outcomes, swept),
            "heatmap.svg": heatmap(table),
        }
        for name, text in files.items():
            with replacing(out / name) as file:
                file.write(text.encode())
    _show(table)
    measured = {name for outcome in outcomes.values() for name in outcome.final}
    if metric and measured and metric not in measured:
        click.echo(f"This problem has no {metric}, but has {', '.join(sorted(measured))}.")
    written = {settings.kind for settings in [base.algorithm, *base.baselines]}
    if untuned := dict.fromkeys(
        c.algorithm for c in cells if c.topology.algorithm.kind not in written
    ):
        click.echo(f"Untuned, with no [[baselines]] table in the file: {', '.join(untuned)}.")
    if measured == {"disagreement"}:
        click.echo("Agents can agree on a wrong answer. Give problem.optimum to see their error.")
    _show_notes(cells, outcomes)
    click.echo(f"Wrote {', '.join(files)} in {out}")
    return int(any(outcome.status == "failed" for outcome in outcomes.values()))


def _outcomes(cells: Sequence[Cell], store: Store, jobs: int, fresh: bool) -> dict[str, CellResult]:
    topologies = {cell.key: cell.topology for cell in cells}
    outcomes = {key: found for key in topologies if not fresh and (found := store.get(key))}
    missing = [key for key in topologies if key not in outcomes]
    click.echo(f"Cells: {len(outcomes):,} already done, {len(missing):,} to compute.", err=True)
    for key in missing:
        store.add(key, topologies[key])
    console = Console(stderr=True)
    columns = [*Progress.get_default_columns(), MofNCompleteColumn()]
    progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = progress.add_task("", total=len(missing))

    def report(key: str, error: str | None) -> None:
        stored = None if error else store.get(key)
        outcomes[key] = stored or CellResult("failed", note=error or "its result cannot be read")
        progress.advance(task)
        if not console.is_terminal and not len(outcomes) % -(-len(topologies) // 10):
            click.echo(f"{len(outcomes):,} of {len(topologies):,}", err=True)

    try:
        with progress:
            pool.compute(store.folder, missing, jobs, report)
    except KeyboardInterrupt:
        click.echo("\nInterrupted. Finished cells are kept; the same command goes on.", err=True)
        raise
    return outcomes


def _show(table: Comparison) -> None:
    shown = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in [table.corner, *table.columns]:
        shown.add_column(Text(name), overflow="fold")
    for row, entries in table.rows.items():
        styles = {table.best(row): "bold green", None: "red"}
        shown.add_row(Text(row), *(Text(e.text, styles.get(e.mean, "")) for e in entries))
    click.echo(table.caption)
    (Console() if Console().is_terminal else Console(width=1000)).print(shown)


def _show_notes(cells: Sequence[Cell], outcomes: Mapping[str, CellResult]) -> None:
    noted = [(cell, outcomes[cell.key]) for cell in cells if outcomes[cell.key].note]
    for status in dict.fromkeys(outcome.status for _, outcome in noted):
        (cell, outcome), *others = [pair for pair in noted if pair[1].status == status]
        what = "Failed" if status == "failed" else "A function failed in"
        more = f" and {len(others):,} more" * bool(others)
        click.echo(printable(f"{what} {cell.algorithm} / {cell.attack}{more}: {outcome.note}"))
