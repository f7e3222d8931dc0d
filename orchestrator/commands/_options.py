"""Options that several commands share, and the views that accompany a running one."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from orchestrator.topology.file import parse_changes

PATH = click.Path(path_type=Path)

topology = click.argument("topology", type=PATH)
out = click.option("--out", type=PATH, metavar="DIR", help="The run folder [default: under runs/].")
rounds = click.option("--rounds", type=int, metavar="N", help="Short for --set rounds=N.")
seed = click.option("--seed", type=int, metavar="N", help="Short for --set seed=N.")
assignments = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change a setting, as in algorithm.kind=dsgd or attacks.0.count=5.",
)
transport = click.option(
    "--transport", type=click.Choice(["ipc", "tcp"]), help="Between local nodes [default: ipc]."
)
on = click.option(
    "--on",
    type=click.Choice(["local", "ray", "network"]),
    default="local",
    help="Where the nodes run.",
)
address = click.option("--address", help="The Ray cluster to join, with --on ray.")
home = click.option("--home", type=PATH, help="Ask the standing network that this site is in.")
web = click.option("--web", metavar="[HOST:]PORT", help="Also serve the live page there.")


def placed(command: Callable[..., int]) -> Callable[..., int]:
    """Add the options on where nodes run and who watches, and pass them as one `Setting`."""
    from orchestrator.runs.starting import WAIT_S, Setting

    @wraps(command)
    def run(web: str | None, **rest: Any) -> int:
        where = {key: rest.pop(key) for key in ("transport", "on", "address", "home", "wait_s")}
        started_at = click.get_current_context().obj
        return command(
            Setting(views=views(web), say=click.echo, started_at=started_at, **where), **rest
        )

    wait = click.option(
        "--wait",
        "wait_s",
        type=click.FloatRange(0, 86_400),
        default=WAIT_S,
        metavar="SECONDS",
        help=f"With --home: for owners' approvals [default: {WAIT_S:g}].",
    )
    return transport(web(on(address(home(wait(run))))))


def changes(assignments: Iterable[str], **shorthands: int | None) -> dict[str, Any]:
    given = {key: value for key, value in shorthands.items() if value is not None}
    return parse_changes(assignments) | given


if TYPE_CHECKING:
    from orchestrator.monitor.reading.watcher import Watcher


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
