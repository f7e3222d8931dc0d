"""The `p2p-agent` command."""

from pathlib import Path
from typing import Any

import click

from p2p_agent import __version__
from p2p_agent.graphs.ids import parse_ids
from p2p_agent.node.process import Signals, exit_after, prepare_environment, quick_imports

_PATH = click.Path(path_type=Path)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
@click.option(
    "--id",
    "ids",
    required=True,
    multiple=True,
    metavar="IDS",
    help="The agents to host: 7, or 0-7,12.",
)
@click.option("--peers", required=True, type=_PATH, metavar="FILE", help="The peers file.")
@click.option("--out", type=_PATH, metavar="DIR", help="For results [default: under runs/].")
@click.option("--data", type=_PATH, help="This host's data, in place of problem.data.")
@click.option("--listen", metavar="ADDRESS", help="Bind this, not the advertised address.")
@click.option("--key", "key_file", type=_PATH, metavar="FILE", help="This node's secret key.")
@click.option("--resume", is_flag=True, help="Go on from the checkpoints, if there are any.")
@click.option(
    "--checkpoints",
    "checkpoint_folder",
    type=_PATH,
    metavar="DIR",
    help="For checkpoints [default: OUT/checkpoints].",
)
@click.option(
    "--show-profile", is_flag=True, help="Print what it would tell the others of its rows, and end."
)
def command(ids: tuple[str, ...], peers: Path, show_profile: bool, **options: Any) -> int:
    """Run one node: learn together with the neighbors that the peers file names."""
    signals = Signals()
    agents = parse_ids(",".join(ids))
    prepare_environment()
    if show_profile:
        from p2p_agent.node.preview import preview

        click.echo(preview(agents, peers, options["data"]))
        return 0
    with quick_imports():
        from p2p_agent.node.assembly import run_node  # numpy reads the environment as it loads

    return run_node(agents, peers, on_interrupt=signals.use, **options)


def run() -> None:
    exit_after(lambda: command(prog_name="p2p-agent", standalone_mode=False))
