import re
import shlex
import shutil
from pathlib import Path

import click

from orchestrator.commands import _options as options
from orchestrator.init.examples import example, examples
from p2p_agent.errors import InputError
from p2p_agent.quoting import printable


@click.command("init", epilog=f"Examples: {', '.join(examples())}.")
@click.argument("name", metavar="[EXAMPLE]", required=False)
@click.option("--data", type=options.PATH, metavar="FILE", help="Fit the file to this table.")
@click.option("--label", metavar="COLUMN", help="The column to predict [default: a guess].")
@click.option("--site", metavar="COLUMN", help="The column that says whose row it is.")
@click.option("--sheet", metavar="NAME", help="The sheet to read, if the table is a workbook.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="topology.toml",
    metavar="FILE",
    show_default=True,
)
def command(name: str | None, data: Path | None, out: Path, **columns: str | None) -> int:
    """Write a commented topology file: an example, or one that fits your --data."""
    if data is None and (given := [option for option in columns if columns[option]]):
        raise InputError(f"--{given[0]} goes with --data FILE")
    if data is not None and name is not None:
        raise InputError("give either an example's name or --data FILE")
    written = _copy_example(name or "sensing", out) if data is None else _fit(data, out, **columns)
    click.echo(f"Wrote {', '.join(map(str, written))}. Next:")
    click.echo(f"  p2p-orchestrator run {shlex.quote(re.sub('^-', './-', str(out)))}")
    return 0


def _fit(data: Path, out: Path, **columns: str | None) -> list[Path]:
    from orchestrator.init.draft import draft
    from orchestrator.metrics import Evaluator
    from orchestrator.topology.network import load_network

    if out.exists():
        raise InputError(f"{out}: already exists; move it, or choose another --out")
    made = draft(data, out.parent, **columns)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(made.text(), "utf-8")
    click.echo("\n".join(map(printable, made.notes)))
    try:  # what would stop the run is better known now
        network = load_network(out, {})
        Evaluator(network.topology, network.graph)
    except InputError as error:
        raise InputError(f"wrote {out}, but it needs a change: {error}") from None
    return [out]


def _copy_example(name: str, out: Path) -> list[Path]:
    source = example(name)
    copies = {out: source}
    for word in re.findall(r'"([\w-]+\.\w+)[":]', source.read_text()):
        if (companion := source.with_name(word)).is_file():
            copies[out.with_name(word)] = companion
    for target, origin in copies.items():
        if target.exists() and (target == out or target.read_bytes() != origin.read_bytes()):
            raise InputError(f"{target}: already exists; move it, or choose another --out")
    out.parent.mkdir(parents=True, exist_ok=True)
    for target, origin in copies.items():
        shutil.copyfile(origin, target)
    return [*copies]
