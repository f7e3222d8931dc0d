"""What the `setup` container does at every `up`: prepare a new run, or let the last one go on."""

import os
import shutil
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from orchestrator.folder import load
from orchestrator.launchers.compose import service_name
from orchestrator.launchers.host_list import COLLECTOR_PORT, NODE_PORT
from orchestrator.launchers.site_rows import unpinned
from orchestrator.topology.file import read_topology
from orchestrator.topology.network import Network, dump_peers, load_network, write_peers
from p2p_agent.errors import InputError
from p2p_agent.files.results import holding
from p2p_agent.files.schema import digest
from p2p_agent.graphs.ids import name_agents
from p2p_agent.settings.peers import Peers, read_peers
from p2p_agent.transport.keys import new_key, read_key, write_key

RUN = "runs/compose"
MAX_SHELVED_RUNS = 8


def prepare(root: Path, groups: Sequence[Sequence[int]], uid: int, gid: int) -> str:
    """Work on the mounts under `root`, for containers that run as `uid`. Say what was decided."""
    topology, run = root / "input/topology.toml", root / "work" / RUN
    network = load_network(topology, {})
    if network.topology.privacy is not None:
        problem = unpinned(network.topology.problem, read_topology(topology, {}).problem)
        network = replace(network, topology=network.topology.changed(problem=problem))
    served = sorted(agent for group in groups for agent in group)
    if served != list(network.graph):
        raise InputError(
            f"the topology has {name_agents(network.graph)}, but docker-compose.yml starts "
            f"{name_agents(served)}; write it again with `p2p-orchestrator deploy compose`"
        )
    volumes = [root / "volumes" / name for name in [*map(service_name, groups), "collector"]]
    with ExitStack() as stack:
        try:
            stack.enter_context(holding(run))
        except InputError:
            if not os.access(run, os.W_OK):
                raise
            return f"The run in {RUN} is under way."
        peers = _peers(network, groups, volumes)
        words = f"Going on with the run in {RUN}."
        continued, held = _continuation(run, peers), _run_id(root / "peers/peers.toml")
        if switching := not continued or continued.run_id != held:
            _check_idle(volumes)
        if not continued:
            words = f"Starting a new run in {RUN}.{_set_aside(run)}"
        write_peers(run / "peers.toml", peers := continued or peers)
        for volume in volumes if switching else ():
            _shelve(volume, held)
        write_peers(root / "peers/peers.toml", peers)
        for volume in volumes:
            _unshelve(volume, peers.run_id)
    for folder in [*volumes, run]:
        _hand_over(folder, uid, gid)
    _share(run, topology.stat(), gid)
    return words


def _peers(network: Network, groups: Sequence[Sequence[int]], volumes: Sequence[Path]) -> Peers:
    for volume in volumes:
        if not (volume / "key").exists():
            write_key(volume / "key", new_key())
    *keys, collector_key = (read_key(volume / "key").public for volume in volumes)
    return network.peers(
        groups,
        [f"tcp://{service_name(group)}:{NODE_PORT}" for group in groups],
        keys,
        collector=f"tcp://collector:{COLLECTOR_PORT}",
        collector_key=collector_key,
    )


def _continuation(run: Path, peers: Peers) -> Peers | None:
    """`peers` under the earlier run's id, if that is the same run and has rounds left to do."""
    try:
        earlier = read_peers(run / "peers.toml")
    except InputError:
        return None
    peers = peers.replace(run_id=earlier.run_id)
    ended = False
    with suppress(InputError):
        ended = load(run).status not in ("interrupted", "failed")
    alike = earlier.replace(name=peers.name, rounds=peers.rounds, network=peers.network)
    same = dump_peers(alike) == dump_peers(peers)
    return peers if same and peers.rounds >= earlier.rounds + ended else None


def _run_id(path: Path) -> str:
    try:
        return read_peers(path).run_id
    except InputError:
        return ""


def _check_idle(volumes: Sequence[Path]) -> None:
    try:
        for volume in volumes:
            if (volume / "run").exists():
                with holding(volume / "run"):
                    pass
    except InputError:
        raise InputError(
            "the agents of another run are using this project's volumes; stop them, "
            "or give this folder a COMPOSE_PROJECT_NAME of its own in .env"
        ) from None


def _shelf(volume: Path, run_id: str) -> Path:
    return volume / "earlier" / digest(run_id)


def _shelve(volume: Path, run_id: str) -> None:
    """Keep a run's checkpoints: a clone or a copy of this folder may have the same volumes."""
    if (volume / "run").exists():
        (shelf := _shelf(volume, run_id)).parent.mkdir(exist_ok=True)
        shutil.rmtree(shelf, ignore_errors=True)
        (volume / "run").rename(shelf).touch()


def _unshelve(volume: Path, run_id: str) -> None:
    with suppress(FileNotFoundError):
        _shelf(volume, run_id).rename(volume / "run")
    shelved = sorted(volume.glob("earlier/*"), key=lambda path: path.stat().st_mtime)
    for oldest in shelved[:-MAX_SHELVED_RUNS]:
        shutil.rmtree(oldest)


def _set_aside(run: Path) -> str:
    if all(path.name == ".lock" for path in run.iterdir()):
        return ""
    stamp = time.strftime("-%Y%m%d-%H%M%S", time.gmtime(run.stat().st_mtime))
    while (kept := run.with_name(run.name + stamp)).exists():
        stamp += "+"
    run.rename(kept)
    run.mkdir()
    return f" The last one is now {RUN}{stamp}."


def _hand_over(folder: Path, uid: int, gid: int) -> None:
    with suppress(PermissionError):  # a folder shared by Docker Desktop has no owners
        os.chown(folder, uid, gid)
        for parent, folders, files in os.walk(folder):
            for name in folders + files:
                os.chown(Path(parent, name), uid, gid, follow_symlinks=False)


def _share(run: Path, project: os.stat_result, gid: int) -> None:
    """Give the folders to the project's owner, who can then read, move and delete the results.

    The collector writes as a member of the group. Docker makes a missing `runs` as root.
    """
    with suppress(PermissionError):
        if run.parent.stat().st_uid == 0:
            os.chown(run.parent, project.st_uid, project.st_gid)
        os.chown(run, project.st_uid, gid)
        run.chmod(0o775)
