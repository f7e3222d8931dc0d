import posixpath
import re
import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from orchestrator.commands import _options as options
from orchestrator.launchers import host_list
from orchestrator.launchers.compose import ROWS, write_project
from orchestrator.launchers.compose_setup import RUN, prepare
from orchestrator.launchers.hosts import Site, plan_bundles, write_bundles
from orchestrator.launchers.site_rows import Dealt, deal, shared
from orchestrator.launchers.user_files import MAX_COPIED_BYTES, UserFiles, kept_apart
from orchestrator.metrics import Evaluator
from orchestrator.topology.file import read_topology
from orchestrator.topology.network import Network, blaming, load_network
from orchestrator.topology.placement import MAX_UNPACKED_AGENTS, place
from p2p_agent import input_warnings
from p2p_agent.errors import InputError
from p2p_agent.graphs.ids import parse_ids
from p2p_agent.quoting import printable

_PACKED_CONTAINERS = 8

_out = click.option(
    "--out", type=options.PATH, metavar="DIR", default="deploy", help="A new folder [deploy]."
)


@click.group("deploy")
def command() -> None:
    """Write what Docker Compose, or your own hosts, need to run a topology."""


@command.command()
@options.topology
@_out
@click.option("--nodes", type=int, metavar="N", help="Containers [default: one an agent, to 32].")
@options.rounds
@options.seed
@options.assignments
def compose(
    topology: Path,
    out: Path,
    nodes: int | None,
    assignments: tuple[str, ...],
    **shorthands: int | None,
) -> int:
    """Write a Compose project: a container for each agent, and a collector."""
    with _filling(out):
        network = _checked(topology, changes := options.changes(assignments, **shorthands))
        if network.topology.privacy is not None:
            network, notes = _dealt(network, topology, changes, out.resolve() / ROWS, "container")
        else:
            notes = shared(network, "container")
            notes += ["The collector gets every site's file."] * kept_apart(
                network.topology.problem
            )
        agents = len(network.graph)
        if nodes is None:
            nodes = agents if agents <= MAX_UNPACKED_AGENTS else _PACKED_CONTAINERS
        write_project(out, topology, network, place(network, nodes))
    _say(
        *notes,
        f"Wrote {out / 'docker-compose.yml'}: {agents:,} agents in {nodes} "
        f"container{'s' * (nodes > 1)}. The run folder will be {out / RUN}. Next:",
        f"  cd {shlex.quote(str(out))} && docker compose up",
    )
    return 0


@command.command()
@options.topology
@click.option(
    "--hosts",
    "lists",
    multiple=True,
    metavar="HOST,...",
    help=f"Each is HOST[:PORT][=BOUND[:PORT]]; the port is {host_list.NODE_PORT} by default.",
)
@click.option("--hosts-file", type=options.PATH, metavar="FILE", help="The same, one a line.")
@click.option(
    "--collector",
    metavar="HOST",
    help=f"Written like a host [default: the first, port {host_list.COLLECTOR_PORT}].",
)
@_out
@click.option(
    "--prefix",
    default="/opt/p2p-agent",
    metavar="DIR",
    show_default=True,
    help="Where the units look for the folders, and for venv/.",
)
@click.option("--user", default="p2p-agent", show_default=True, help="Whom the units run as.")
@options.rounds
@options.seed
@options.assignments
def hosts(
    topology: Path,
    lists: tuple[str, ...],
    hosts_file: Path | None,
    collector: str | None,
    out: Path,
    prefix: str,
    user: str,
    assignments: tuple[str, ...],
    **shorthands: int | None,
) -> int:
    """Write a folder for each host: peers file, key, start script and systemd unit."""
    prefix = posixpath.normpath(prefix)  # systemd takes no ".." in a path
    site, machines = Site(prefix, user), host_list.read_hosts(lists, hosts_file)
    receiver = host_list.collector_beside(machines[0])
    if collector is not None:
        receiver = host_list.parse_host(collector, "--collector", host_list.COLLECTOR_PORT)
    with _filling(out), TemporaryDirectory(dir=out) as scratch:
        network = _checked(topology, changes := options.changes(assignments, **shorthands))
        bundles, rows = plan_bundles(network, machines, receiver), Path(scratch).resolve() / ROWS
        network, notes = _dealt(network, topology, changes, rows, "host")
        user_files = UserFiles(network.topology, list(network.graph), made=rows)
        write_bundles(out, network, bundles, user_files, site)
    width = max(len(str(out / bundle.name)) for bundle in bundles)
    _say(*(f"{out / b.name!s:<{width}}  {b.who} at {b.host.advertised}" for b in bundles))
    if kept_apart(network.topology.problem):
        _say("Each host gets its own sites' rows. The collector gets none, and so shows no loss.")
    elif network.topology.problem.files(list(network.graph)):
        notes.append("The collector gets all the data too.")
    for note in notes:
        _say(note)
    if user_files.too_heavy:
        _say(
            f"The data is over {MAX_COPIED_BYTES // 2**30} GiB and was not copied. "
            "Put it at the same path on each host, or change the path in its peers.toml."
        )
    _say(
        f"Each folder holds a secret key. Copy it into {prefix} on its own host only,",
        "then run its start.sh or install its systemd unit.",
    )
    return 0


@command.command("compose-setup", hidden=True)
@click.argument("groups", metavar="IDS...", nargs=-1, required=True)
@click.option("--user", required=True, metavar="UID:GID")
def compose_setup(groups: tuple[str, ...], user: str) -> int:
    """Prepare the volumes of a Compose project, from inside its setup container."""
    if not (match := re.fullmatch(r"([0-9]{1,9}):([0-9]{1,9})", user)):
        raise InputError(f"P2P_AGENT_USER={user}: should be two numbers, like 1000:1000")
    _say(prepare(Path("/"), [parse_ids(ids) for ids in groups], int(match[1]), int(match[2])))
    return 0


def _checked(topology: Path, changes: dict[str, object]) -> Network:
    """Load the problem too, so that its mistakes show here and not on some other machine."""
    network = load_network(topology, changes)
    with blaming(topology):
        Evaluator(network.topology, network.graph)
    return network


def _dealt(
    network: Network, topology: Path, changes: dict[str, object], folder: Path, who: str
) -> Dealt:
    with input_warnings.held_back():  # loading has said them
        written = read_topology(topology, changes).problem
    dealt, notes = deal(network, written, folder)
    notes += shared(dealt, who)
    if folder.exists():
        with input_warnings.held_back():
            Evaluator(dealt.topology, dealt.graph)
    return Dealt(dealt, notes)


@contextmanager
def _filling(out: Path) -> Iterator[None]:
    """Take a new or empty folder, and leave nothing in it after a failure."""
    existed = out.exists()
    if existed and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out}: already exists, and is not an empty folder; choose another --out")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot write there: {error.strerror}") from None
    try:
        yield
    except BaseException:
        for path in out.iterdir() if existed else [out]:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        raise


def _say(*lines: str) -> None:
    click.echo("\n".join(map(printable, lines)))
