from pathlib import Path

import click

from orchestrator.commands._shared import options, views
from orchestrator.runs import starting
from orchestrator.runs.outcome_text import describe, exit_code


@click.command("resume")
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--rounds", type=int, metavar="N", help="Extend the run to this many in all.")
@options.transport
@views.web
@options.on
@options.address
@click.pass_obj
def command(
    started_at: float,
    folder: Path,
    rounds: int | None,
    transport: str | None,
    web: str | None,
    on: str,
    address: str | None,
) -> int:
    """Go on with a run from its checkpoints."""
    setting = starting.Setting(transport, on, address, views.views(web), click.echo, started_at)
    result = starting.resume(folder, rounds, setting)
    click.echo(describe(result))
    return exit_code(result)
