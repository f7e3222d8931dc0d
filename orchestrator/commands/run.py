from dataclasses import replace
from pathlib import Path
from time import time

import click

from orchestrator.commands import _options as options
from orchestrator.runs import starting
from orchestrator.runs.outcome_text import describe, exit_code, side_by_side
from orchestrator.topology.file import read_topology
from p2p_agent.errors import InputError


@click.command("run")
@options.topology
@options.out
@click.option("--nodes", type=int, metavar="N", help="Processes [default: one an agent, to 32].")
@options.rounds
@options.seed
@options.assignments
@click.option("--baselines", is_flag=True, help="Then run the file's [[baselines]], and compare.")
@options.placed
def command(
    setting: starting.Setting,
    topology: Path,
    out: Path | None,
    nodes: int | None,
    assignments: tuple[str, ...],
    baselines: bool,
    **shorthands: int | None,
) -> int:
    """Run a topology file on real processes."""
    changes = options.changes(assignments, **shorthands)
    if setting.on_network:
        if baselines or nodes is not None:
            raise InputError("--baselines and --nodes do not go with a network")
        from orchestrator.network.running import ask

        click.echo(describe(result := ask(topology, changes, out, setting)))
        return exit_code(result)
    others = read_topology(topology, changes).baselines if baselines else []
    if baselines and not others:
        raise InputError(f"--baselines: {topology} has no [[baselines]] table")
    results = [starting.start(topology, changes, out, nodes, setting)]
    click.echo(describe(results[0]))
    for number, other in enumerate(others, 1):
        if exit_code(results[-1]):
            break
        click.echo()
        folder = results[0].folder / f"baseline-{number}-{other.kind}"
        changed = changes | {"algorithm": other.model_dump()}
        results.append(
            starting.start(topology, changed, folder, nodes, replace(setting, started_at=time()))
        )
        click.echo(describe(results[-1]))
    if len(results) > 1:
        click.echo(f"\n{side_by_side(results)}")
    return exit_code(results[-1])
