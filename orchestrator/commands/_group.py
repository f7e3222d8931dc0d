"""The `p2p-orchestrator` command. Each subcommand is a module of `commands`, imported on use."""

import importlib
import pkgutil
import time

import click

from orchestrator import commands
from p2p_agent import __version__
from p2p_agent.node.process import exit_after, prepare_environment, quick_imports


def _modules() -> dict[str, str]:
    found = pkgutil.walk_packages(commands.__path__, f"{commands.__name__}.")
    names = {one.name.rpartition(".")[2]: one.name for one in found if not one.ispkg}
    return {name: names[name] for name in sorted(names) if not name.startswith("_")}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*_modules()]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in (names := self.list_commands(ctx)):
            from p2p_agent.quoting import suggest

            ctx.fail(f"no command {cmd_name!r}; {suggest(cmd_name, names)}")
        with quick_imports():
            module = importlib.import_module(_modules()[cmd_name])
        found: click.Command = module.command
        return found


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def group() -> None:
    """Run, watch and compare networks of agents that learn one model under attack.

    For a regression table, start with `fit`. For a model, start with `init`, then
    `run topology.toml`.
    """


def run() -> None:
    started_at = time.time()
    prepare_environment()
    exit_after(lambda: group(prog_name="p2p-orchestrator", standalone_mode=False, obj=started_at))
