"""The `--web` option, and the views that accompany a running command."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from orchestrator.monitor.reading.watcher import Watcher

web = click.option("--web", metavar="[HOST:]PORT", help="Also serve the live page there.")


def views(
    web: str | None, *, own_run: bool = True
) -> Callable[[Path], AbstractContextManager["Watcher"]]:
    """The port is taken at once, and kept until the command ends, however many runs it shows."""

    def follow(folder: Path, address: str | None = None) -> AbstractContextManager["Watcher"]:
        from orchestrator.monitor.following import following

        return following(folder, address, own_run=own_run)

    if web is None:
        return follow

    from orchestrator.monitor.web.listener import listen

    context, listener = click.get_current_context(), listen(web)
    context.with_resource(listener.socket)

    from orchestrator.monitor.web.server import Server

    server = Server(listener)
    context.call_on_close(server.close)

    def show(folder: Path) -> AbstractContextManager["Watcher"]:
        server.show(folder)
        click.echo(f"Live page: {listener.address}")
        return follow(folder, listener.address)

    return show
