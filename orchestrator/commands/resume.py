from pathlib import Path

import click

from orchestrator.commands import _options as options
from orchestrator.runs import starting
from orchestrator.runs.outcome_text import describe, exit_code


@click.command("resume")
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--rounds", type=int, metavar="N", help="Extend the run to this many in all.")
@options.placed
def command(setting: starting.Setting, folder: Path, rounds: int | None) -> int:
    """Go on with a run from its checkpoints."""
    result = starting.resume(folder, rounds, setting)
    click.echo(describe(result))
    return exit_code(result)
