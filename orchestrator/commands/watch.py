import time
from contextlib import suppress
from pathlib import Path

import click

from orchestrator.commands import _options as options
from orchestrator.folder import load
from orchestrator.monitor.reading.status import read_status
from orchestrator.monitor.reading.watcher import check_run_folder
from orchestrator.monitor.words import duration
from orchestrator.runs.outcome_text import describe
from p2p_agent.errors import InputError, RunError

_POLL_S = 0.1
_GIVE_UP_S = 60.0


@click.command("watch")
@click.argument("folder", metavar="DIR", type=options.PATH)
@options.web
def command(folder: Path, web: str | None) -> int:
    """Show a run, live or finished. With --web, serve its page until Ctrl-C."""
    check_run_folder(folder)
    if read_status(folder) is None and web is None:
        raise InputError(f"{folder / 'status.json'}: missing or damaged; try `report` or --web")
    with options.views(web, own_run=False)(folder) as watcher:
        while not watcher.status.ended and (web or watcher.status.stale_s < _GIVE_UP_S):
            time.sleep(_POLL_S)
    if not watcher.status.ended:
        raise RunError(
            f"{folder}: the run has not ended, yet nothing was written for "
            f"{duration(watcher.status.stale_s)}; `p2p-orchestrator resume` goes on with it"
        )
    with suppress(InputError, LookupError):  # the view has shown what a damaged summary cannot
        click.echo(describe(load(folder)))
    if web is not None:
        click.echo("The page stays up until Ctrl-C.")
        with suppress(KeyboardInterrupt):
            while True:
                time.sleep(3600)
    return 0
