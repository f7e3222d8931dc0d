import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from orchestrator.commands import _options as options
from orchestrator.folder import load
from orchestrator.init.examples import example
from orchestrator.runs import starting
from orchestrator.runs.outcome_text import describe, exit_code
from p2p_agent.errors import InputError, RunError
from p2p_agent.quoting import printable, suggest

_EXPERIMENTS = ("grid", "fashion-mnist", "cifar-10")


@click.command("paper")
@click.option(
    "--out", type=options.PATH, default="runs/paper", metavar="DIR", help="[default: runs/paper]"
)
@click.option("--only", multiple=True, metavar="NAME", help=f"Of {', '.join(_EXPERIMENTS)}.")
@options.rounds
@click.option("--nodes", type=int, default=2, metavar="N", help="Processes [default: 2].")
@options.assignments
def command(
    out: Path, only: tuple[str, ...], rounds: int | None, nodes: int, assignments: tuple[str, ...]
) -> int:
    """Run the paper's experiments and draw its figures.

    Each runs four times: CLIP-VRG and DSGD, with and without attack. Runs that --out already holds
    are kept, or resumed if they were cut short.
    """
    names = [*dict.fromkeys(name.removeprefix("paper-") for name in only or _EXPERIMENTS)]
    for name in names:
        if name not in _EXPERIMENTS:
            raise InputError(f"--only {name}: no such experiment; {suggest(name, _EXPERIMENTS)}")
    changes = options.changes(assignments, rounds=rounds)

    from orchestrator.monitor import paper

    results, failures = [], {}
    for name in names:
        folder = out / name
        try:
            _claim(folder, changes)
            for case in paper.CASES:
                click.echo(f"{name}: {case.label}")
                source = example(f"paper-{name}")
                _complete(source, {**changes, **case.changes}, folder / case.folder, nodes)
        except (InputError, RunError) as error:
            failures[name] = error
            click.echo(f"{name} is left out; the reason is at the end")
        else:
            drawn = printable(f"  figures: {', '.join(map(str, paper.draw(folder)))}")
            results.append(f"\n{paper.table(folder)}\n{drawn}")
    click.echo("\n".join(results))
    for name, failure in failures.items():
        click.echo(printable(f"error: {name}: {failure}"), err=True)
    return max((failure.exit_code for failure in failures.values()), default=0)


def _claim(folder: Path, changes: Mapping[str, Any]) -> None:
    """Runs made with other changes must not pass for these. Where the data lies does not matter."""
    path = folder / "changes.json"
    kept = {key: value for key, value in changes.items() if key != "problem.data"}
    wanted = json.dumps(kept, sort_keys=True, default=str)
    try:
        if any(folder.glob("*/peers.toml")) and (made := path.read_text()) != wanted:
            raise InputError(
                f"{folder}: holds runs made with the changes {made}, not {wanted}; "
                "choose another --out"
            )
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(wanted)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}; choose another --out") from None


def _complete(source: Path, changes: Mapping[str, Any], folder: Path, nodes: int) -> None:
    with suppress(InputError):  # it has not ended
        if not exit_code(load(folder)):
            click.echo("kept from before")
            return
    setting = starting.Setting(views=options.views(None), say=click.echo)
    if (folder / "peers.toml").exists():
        result = starting.resume(folder, None, setting)
    else:
        result = starting.start(source, changes, folder, nodes, setting)
    if exit_code(result) == 130:
        click.echo("Interrupted; the same command goes on from here.")
        raise click.Abort
    if exit_code(result):
        click.echo(describe(result))
        raise RunError(f"{folder}: the run {result.status}")
