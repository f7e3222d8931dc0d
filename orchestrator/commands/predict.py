import csv
import io
import os
import sys
from pathlib import Path
from typing import IO

import click

from orchestrator.commands import _options as options
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import replacing
from p2p_agent.problems.catalog import load_model
from p2p_agent.problems.model import Columns
from p2p_agent.quoting import inert, printable


@click.command("predict")
@click.argument("run", type=options.PATH)
@click.argument("data", type=options.PATH)
@click.option("--out", type=options.PATH, metavar="FILE", help="[default: standard output]")
@click.option("--sheet", metavar="NAME", help="The sheet to read, if DATA is a workbook.")
def command(run: Path, data: Path, out: Path | None, sheet: str | None) -> int:
    """Write DATA as CSV, with a prediction beside each row.

    RUN is a run folder, a node's --out folder or a model.json.
    """
    model = load_model(run) if sheet is None else load_model(run).on_sheet(sheet)
    if out is not None and out.exists():
        if out.is_dir():
            raise InputError(f"--out: {out} is a folder; name a file")
        if any(path.exists() and out.samefile(path) for path in (data, run, run / "model.json")):
            raise InputError(f"--out: {out} is one of the inputs; choose another name")
    columns = model.tabulate(data)
    if out is None or (out.exists() and not out.is_file()):  # a pipe cannot be replaced
        _stream(columns, out)
        return 0
    out.parent.mkdir(parents=True, exist_ok=True)
    with replacing(out) as file:
        _write(columns, file)
    count = len(columns[-1][1])
    click.echo(f"Wrote {count:,} row{'s' * (count != 1)} to {out}")
    return 0


def _stream(columns: Columns, out: Path | None) -> None:
    try:
        with click.open_file(str(out or "-"), "wb") as file:
            _write(columns, file)
    except BrokenPipeError:  # as under `head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _write(columns: Columns, file: IO[bytes]) -> None:
    text = io.TextIOWrapper(file, "utf-8", "replace", newline="")
    writer = csv.writer(text, lineterminator="\n")
    shown = _on_terminal if file.isatty() else inert
    writer.writerow(shown(name) for name, _ in columns)
    writer.writerows(zip(*(map(shown, cells) for _, cells in columns), strict=True))
    text.detach()


def _on_terminal(value: object) -> object:
    return inert(printable(value) if isinstance(value, str) else value)
