from pathlib import Path

import click

from orchestrator.commands import _options as options
from orchestrator.monitor.reading.overlay import read_runs
from orchestrator.monitor.report import report
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import replacing
from p2p_agent.quoting import printable

_ENDINGS = (".html", ".png", ".pdf", ".svg")


@click.command("report")
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=options.PATH)
@click.option(
    "--out",
    "outs",
    type=options.PATH,
    metavar="FILE",
    multiple=True,
    default=["report.html"],
    show_default=True,
    help="A page (.html) or a figure (.png, .pdf, .svg). May be repeated.",
)
def command(folders: tuple[Path, ...], outs: tuple[Path, ...]) -> int:
    """Overlay runs in one self-contained page, or in a figure for print."""
    for out in outs:
        if out.suffix.lower() not in _ENDINGS:
            raise InputError(f"--out {out}: should end in one of {', '.join(_ENDINGS)}")
    runs = read_runs(folders)
    for out in outs:
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            if out.suffix.lower() == ".html":
                with replacing(out) as file:
                    file.write(report(runs).encode())
            else:
                from orchestrator.monitor import figures

                if not (panels := figures.usual_panels(runs)):
                    raise InputError(f"{folders[0] / 'metrics.csv'}: has no rows to draw")
                figures.save(out, runs, panels)
        except OSError as error:
            raise InputError(f"--out {out}: cannot write there: {error.strerror}") from None
        click.echo(printable(f"Wrote {out}"))
    return 0
