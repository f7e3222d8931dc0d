import signal
import threading
from contextlib import suppress
from pathlib import Path

import click

from orchestrator.commands import _options as options
from orchestrator.folder import check_unused, load, new_folder
from orchestrator.metrics import Evaluator
from orchestrator.runs.outcome_text import describe, exit_code
from orchestrator.runs.supervisor import collect
from orchestrator.topology.network import blaming
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import replacing
from p2p_agent.files.results import holding, writing
from p2p_agent.node.process import stop_signals
from p2p_agent.problems.objective import Objective
from p2p_agent.quoting import printable
from p2p_agent.settings.peers import Peers, read_peers
from p2p_agent.transport.keys import read_own_key
from p2p_agent.transport.mesh import check_listen

_REPORT = "report.html"


@click.command("collect")
@click.argument("peers_file", metavar="PEERS", type=options.PATH)
@options.out
@click.option("--listen", metavar="ADDRESS", help="Bind this, not the advertised address.")
@click.option("--key", "key_file", type=options.PATH, metavar="FILE", help="The collector's key.")
@click.option("--resume", is_flag=True, help="Add to --out if it holds this run already.")
@click.option("--report", "with_report", is_flag=True, help="Leave report.html in the run folder.")
@options.web
@click.option(
    "--keep-page",
    is_flag=True,
    envvar="P2P_AGENT_KEEP_PAGE",
    help="With --web, serve the page after the run too, until Ctrl-C.",
)
def command(
    peers_file: Path,
    out: Path | None,
    listen: str | None,
    key_file: Path | None,
    resume: bool,
    with_report: bool,
    web: str | None,
    keep_page: bool,
) -> int:
    """Collect telemetry from nodes that were started elsewhere."""
    peers = read_peers(peers_file)
    if peers.collector is None:
        raise InputError(
            f'{peers_file}: collector: add one at the top, like "tcp://127.0.0.1:7100"'
        )
    key = read_own_key(key_file, peers.collector_key, "the collector")
    if listen is not None:
        check_listen(listen, key is not None or peers.insecure)
    if out is not None and resume and (out / "peers.toml").exists():
        _check_same_run(read_peers(out / "peers.toml"), peers, out)
    elif out is not None:
        check_unused(out)
    shown = options.views(web)
    with blaming(peers_file):
        objective = Objective()
        if peers.privacy is None:
            objective = peers.problem.remote_objective(
                peers, peers.graph, lambda text: click.echo(printable(text), err=True)
            )
        evaluator = Evaluator(peers, peers.graph, objective)
    folder = out or new_folder(peers.name or peers_file.stem)
    with holding(folder):
        (folder / _REPORT).unlink(missing_ok=True)  # it would speak for this start too
        collect(peers, folder, evaluator, listen or peers.collector, key, shown)
        result = load(folder)
        click.echo(describe(result))
        if with_report:
            _leave_report(folder)
        if keep_page and web is not None and result.status != "interrupted":
            _wait_for_signal("The page stays up until Ctrl-C.")
    return exit_code(result)


def _leave_report(folder: Path) -> None:
    from orchestrator.monitor.reading.overlay import read_runs
    from orchestrator.monitor.report import report

    with writing(folder), replacing(folder / _REPORT) as file:
        file.write(report(read_runs([folder])).encode())
    click.echo(printable(f"Open {folder / _REPORT} in a browser to see the run."))


def _wait_for_signal(notice: str) -> None:
    for number in stop_signals():
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        click.echo(notice)
        threading.Event().wait()


def _check_same_run(earlier: Peers, peers: Peers, out: Path) -> None:
    for name, term in peers.terms.items():
        if name != "rounds" and earlier.terms[name] != term:
            raise InputError(f"{out}: holds a run that differs in {name}; choose another --out")
