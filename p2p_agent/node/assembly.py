"""From the command's arguments to a node that has run and written its result."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import cache, partial
from pathlib import Path

import numpy as np

from p2p_agent import input_warnings
from p2p_agent.algorithms.breakdown import past_the_proof
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import remembered
from p2p_agent.files.results import holding
from p2p_agent.graphs.ids import name_agents
from p2p_agent.node.agreement import agree, own_profiles
from p2p_agent.node.checkpoints import Checkpoints, identity_in
from p2p_agent.node.core import Core
from p2p_agent.node.engines import make_engine
from p2p_agent.node.identity import Identity, early_terms
from p2p_agent.node.process import GRACE_S, keep_freed_memory, release_freed_memory
from p2p_agent.node.reporter import Reporter, log
from p2p_agent.node.results import check_usable, conclude, default_folder, has_result, is_launched
from p2p_agent.node.shell import Shell
from p2p_agent.problems.best.keeper import Keeper
from p2p_agent.protocol.events import Event
from p2p_agent.protocol.gather import Gather
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.settings.migrations import as_begun
from p2p_agent.settings.peers import Peers, read_peers
from p2p_agent.settings.unused_keys import idle_keys
from p2p_agent.transport.keys import read_own_key
from p2p_agent.transport.mesh import Mesh, check_host
from p2p_agent.transport.sockets import new_context
from p2p_agent.transport.telemetry import SAMPLE_BYTES, Telemetry


def run_node(
    agents: Sequence[int],
    peers_file: Path,
    *,
    out: Path | None,
    checkpoint_folder: Path | None,
    data: Path | None,
    listen: str | None,
    key_file: Path | None,
    resume: bool,
    on_interrupt: Callable[[Callable[[], None]], None],
) -> int:
    """Return the exit code. `on_interrupt` is told how to stop the rounds cleanly."""
    peers = read_peers(peers_file)
    if data is not None:
        peers = peers.replace(problem=peers.problem.with_data(data))
    _check_hosted(peers, agents, peers_file)
    key = read_own_key(key_file, peers.by_id[agents[0]].public_key, name_agents(agents))
    out = out or default_folder(peers_file, agents, resume)
    check_usable(out, resume)
    say = partial(log, peers.called(agents))
    check_host(peers, agents, listen, say)
    folder = checkpoint_folder or out / "checkpoints"
    if (begun := identity_in(folder)) is not None:
        peers = as_begun(peers, begun)
    peers.check_use(len(peers.graph))
    idle = [*idle_keys(peers, len(peers.graph)), *past_the_proof(peers.algorithm, peers.graph)]
    input_warnings.say(idle)
    own = {} if peers.privacy else own_profiles(peers, agents, folder, begun is not None)
    neighbors = Neighbors(peers, agents, time.monotonic(), early=bool(own or peers.privacy))

    with ExitStack() as stack:
        # These end in turn: the mesh, the telemetry, all sockets, and the hold on the folders.
        locks, sockets, reports = (stack.enter_context(ExitStack()) for _ in range(3))
        context = new_context()

        @cache
        def connect() -> Mesh:
            mesh = stack.enter_context(closing(Mesh(context, neighbors, key, listen)))
            sockets.callback(context.term)  # it would wait for those of a mesh that failed to open
            say(f"listening on {listen or peers.by_id[agents[0]].address}")
            return mesh

        def hold_folders() -> None:
            for path in {out.resolve(): out, folder.resolve(): folder}.values():
                # The node that this one replaces may still be writing its last checkpoint.
                locks.enter_context(holding(path, patience_s=GRACE_S + 1 if resume else 0))

        def line(sample_bytes: int, rows: int = 1) -> Telemetry | None:
            if peers.collector is None:
                return None
            return reports.enter_context(
                closing(Telemetry(context, peers, key, sample_bytes, rows))
            )

        stack.enter_context(np.errstate(all="ignore"))
        if peers.privacy:
            from p2p_agent.node.private.log import FILE, SiteLog
            from p2p_agent.node.private.node import PrivateNode
            from p2p_agent.node.private.store import Store

            hold_folders()
            site_log, store = SiteLog(out / FILE, say), Store(folder, early_terms(peers))
            node = PrivateNode(neighbors, connect(), line(SAMPLE_BYTES), key, out, site_log, store)
            site_log.asked(f"whoever started this node with {peers_file}", peers)
            return node.run(on_interrupt)

        gathers, warnings = dict[str, Gather](), list[str]()
        if own:
            peers, gathers, warnings = agree(neighbors, connect, own, folder, bool(begun), say)
            neighbors.peers = peers
        apart = len(agents) == 1 and len(peers.stations) == len(peers.graph)
        engine = make_engine(peers, peers.graph, agents, apart)
        hold_folders()
        identity = Identity(peers, engine)
        checkpoints = Checkpoints(folder, identity.terms, peers.checkpoint_interval, identity.as_in)
        starts = checkpoints.starts()
        if max(starts) > peers.rounds:
            raise InputError(
                f"{peers_file}: rounds is {peers.rounds}, but {folder} is at round {max(starts)}"
            )
        core = Core(neighbors, engine, starts, time.monotonic())
        core.barrier.gathers |= gathers
        (mesh := connect()).widen()
        telemetry = line(engine.x.nbytes, len(agents))

        if has_result(out):  # it stands unless rounds are added
            put_back = remembered([out / "summary.json"])
            stack.callback(lambda: core.barrier.started or put_back())
        (out / "summary.json").unlink(missing_ok=True)  # it would speak for this start too
        reporter = Reporter(peers, core, telemetry, peers.problem.recorder(out, not max(starts)))
        reporter.log(f"writing to {out}")
        if resume and not max(starts):
            reporter.log(f"no checkpoint in {folder}, so starting from the beginning")
        for path in checkpoints.corrupt:
            reporter.event(Event("checkpoint-corrupt", agents, f"{path} is damaged; skipping it"))
        of_data = reporter.data(peers, idle + warnings, alone=bool(own))
        watched = None if is_launched(peers, peers_file, out) else engine.problem
        keeper = Keeper.of(watched, peers, out, anew=not max(starts))
        shell = Shell(peers, core, mesh, checkpoints, reporter, keeper)
        on_interrupt(core.interrupt)
        np.setbufsize(1024)  # with the default, numpy copies rows about to lengthen its loops
        keep_freed_memory(engine.x[0].nbytes)
        asyncio.run(shell.run())
        core.barrier.history.clear()  # to make room for scoring and saving the model
        release_freed_memory()
        return conclude(peers, core, shell.numbers(), reporter, out, of_data, keeper)


def _check_hosted(peers: Peers, agents: Sequence[int], path: Path) -> None:
    if unknown := set(agents).difference(peers.graph):
        raise InputError(
            f"--id: {path} has no {name_agents(unknown)}; it has {name_agents(peers.graph)}"
        )
    for station in {peers.station_of[agent] for agent in agents}:
        if not set(members := peers.stations[station]).issubset(agents):
            raise InputError(
                f"--id: in {path}, {name_agents(members)} share the address "
                f"{peers.by_id[station].address}, so one node must host them all"
            )
    if peers.privacy and len({peers.station_of[agent] for agent in agents}) > 1:
        raise InputError(
            f"--id: with [privacy] a node has one address, and in {path} these have several"
        )
    if len({peers.by_id[agent].public_key for agent in agents}) > 1:
        raise InputError(f"--id: in {path} these agents have several keys, and a node has one")
