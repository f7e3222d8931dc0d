"""Options that several commands share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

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
    "--on", type=click.Choice(["local", "ray"]), default="local", help="Where the nodes run."
)
address = click.option("--address", help="The Ray cluster to join, with --on ray.")


def changes(assignments: Iterable[str], **shorthands: int | None) -> dict[str, Any]:
    given = {key: value for key, value in shorthands.items() if value is not None}
    return parse_changes(assignments) | given
