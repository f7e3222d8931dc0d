"""Starting and resuming runs, for the commands and the Python API alike."""

import shutil
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from orchestrator.collector.journal import drop_warnings, keep_warnings, kept_warnings
from orchestrator.folder import Result, check_unused, load, new_folder
from orchestrator.launchers.launcher import Launcher
from orchestrator.launchers.local import Local
from orchestrator.metrics import Evaluator
from orchestrator.runs.supervisor import Views, launch, no_views
from orchestrator.topology.network import blaming, load_network
from orchestrator.topology.paths import stored_peers
from orchestrator.topology.placement import place, usable_nodes
from p2p_agent import input_warnings
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import remembered
from p2p_agent.files.results import holding
from p2p_agent.graphs.distances import Graph
from p2p_agent.node.checkpoints import steps_of
from p2p_agent.node.engines import check_memory
from p2p_agent.problems.objective import Objective
from p2p_agent.problems.oracle import Block
from p2p_agent.settings.peers import Peers
from p2p_agent.settings.run import RunSettings

WAIT_S = 120.0  # for owners who approve each request


@dataclass(frozen=True)
class Setting:
    """Where a run's nodes live, and who watches."""

    transport: str | None = None
    on: str = "local"
    address: str | None = None
    views: Views = no_views
    say: Callable[[str], object] = str
    started_at: float = field(default_factory=time.time)
    interrupted: threading.Event = field(default_factory=threading.Event)  # set by a signal
    opened: Launcher | None = None
    home: Path | None = None  # of a member of a standing network
    wait_s: float = WAIT_S

    @property
    def on_network(self) -> bool:
        return self.on == "network" or self.home is not None

    @contextmanager
    def early(self, preload: Sequence[str]) -> Iterator["Setting"]:
        """Local nodes load their code, and these modules, while the caller reads its table."""
        if self.on != "local" or self.on_network:
            yield self
            return
        with self.launcher(preload=preload) as launcher:
            yield replace(self, opened=launcher)

    def launcher(self, transport: str = "ipc", preload: Sequence[str] = ()) -> Launcher:
        if self.opened is not None:
            return self.opened
        if self.transport not in (None, "ipc", "tcp") or self.on not in ("local", "ray"):
            raise InputError("transport should be ipc or tcp, and on should be local or ray")
        if self.on == "local":
            if self.address is not None:
                raise InputError("--address names a Ray cluster, so it goes with --on ray")
            return Local(self.transport or transport, preload)
        if self.transport == "ipc":
            raise InputError("--transport ipc: nodes on Ray talk over tcp")
        from orchestrator.launchers.ray import OnRay

        return OnRay(self.address)

    def launch(self, peers: Peers, folder: Path, evaluator: Evaluator, on: Launcher) -> None:
        launch(peers, folder, evaluator, on, self.views, self.started_at, self.interrupted)


def start(
    source: Path | Mapping[str, Any],
    changes: Mapping[str, Any],
    out: Path | None,
    nodes: int | None,
    setting: Setting,
) -> Result:
    if out is not None:
        check_unused(out)
    network = load_network(source, changes)
    topology, agents = network.topology, len(network.graph)
    with blaming(source):
        evaluator = _evaluator(topology, network.graph)
    with setting.launcher() as launcher:
        usual = usable_nodes(network, launcher.default_nodes(agents))
        with blaming(source):
            groups = place(network, usual if nodes is None else nodes)
            Block(network.graph, max(groups, key=len), 0).check_size(evaluator.dimension or 1)
            if setting.on == "local":
                check_memory(topology, network.graph, groups, evaluator.dimension or 1)
        if nodes is None and len(groups) < agents:
            setting.say(
                f"Packing {agents:,} agents onto {len(groups)} nodes; --nodes changes that."
            )
        peers = network.peers(groups, [f"ipc:///{group[0]}" for group in groups])
        folder = out or new_folder(topology.name)
        with holding(folder):
            check_unused(folder)
            keep_warnings(folder, [] if topology.privacy else network.warnings)
            peers = _with_kept_start(peers, folder, keep=True)
            setting.launch(peers, folder, evaluator, launcher)
    return load(folder)


def _evaluator(settings: RunSettings, graph: Graph) -> Evaluator:
    """Under `[privacy]` the collector has no rows, so it shows what it would far from them."""
    return Evaluator(settings, graph, Objective() if settings.privacy else None)


def _with_kept_start(peers: Peers, folder: Path, *, keep: bool) -> Peers:
    """Use the run folder's copy of `problem.start`, so that resuming needs no earlier run."""
    if not (start := peers.problem.start):
        return peers
    copy = folder.resolve() / f"start{Path(start).suffix}"
    if keep and str(copy) != start:
        shutil.copyfile(start, copy)
    return peers.replace(problem=peers.problem.changed(start=str(copy))) if copy.exists() else peers


def resume(folder: Path, rounds: int | None, setting: Setting) -> Result:
    path = folder / "peers.toml"
    if not path.is_file():
        raise InputError(f"{folder}: not a run folder: it has no peers.toml")
    peers = _with_kept_start(stored_peers(folder, setting.say), folder, keep=False)
    if setting.on_network or (peers.collector_key and not peers.collector):
        raise InputError(f"{folder}: an analysis on a network is not resumed; ask again")
    if not (folder / "logs").is_dir() and not (folder / "checkpoints").is_dir():
        raise InputError(
            f"{folder}: this run's nodes were started elsewhere; start them again with "
            "`p2p-agent --resume`, and the collector with `p2p-orchestrator collect --resume`"
        )
    if extended := rounds not in (None, peers.rounds):
        peers = peers.replace(rounds=rounds)
        done = max(map(steps_of, folder.glob("checkpoints/*/*.ckpt")), default=0)
        if peers.rounds < done:
            raise InputError(f"--rounds {rounds}: the run has done {done} already")
    elif (folder / "summary.json").exists() and (result := load(folder)).status == "finished":
        setting.say("This run has finished; --rounds would extend it.")
        return result
    with (
        holding(folder),
        _unchanged_if_refused(folder),
        setting.launcher("tcp" if peers.keyed else "ipc") as launcher,
    ):
        if extended:
            drop_warnings(folder, "rounds = ")
        input_warnings.forget()
        input_warnings.say(kept_warnings(folder))
        with blaming(path):
            evaluator = _evaluator(peers, peers.graph)
        setting.launch(peers, folder, evaluator, launcher)
    return load(folder)


@contextmanager
def _unchanged_if_refused(folder: Path) -> Iterator[None]:
    """Nodes refuse their input before any round, so what has been written of that is void."""
    names = ["summary.json", "status.json", "peers.toml", "origin.json", "warnings.txt"]
    names += ["events.jsonl", "metrics.csv", "history.npz"]
    put_back = remembered([*map(folder.joinpath, names), *folder.glob("nodes/*/summary.json")])
    try:
        yield
    except InputError:
        put_back()
        raise
