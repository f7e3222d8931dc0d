"""From the command's arguments to a node that has run and written its result."""

import asyncio
import json
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from p2p_agent import input_warnings
from p2p_agent.algorithms.breakdown import past_the_proof
from p2p_agent.data.settings import KNOWN_NAMES
from p2p_agent.engine import Engine
from p2p_agent.errors import InputError, RunError
from p2p_agent.files.results import holding, write_results
from p2p_agent.files.schema import Schema, digest
from p2p_agent.files.toml import validate
from p2p_agent.graphs.ids import format_ids, name_agents
from p2p_agent.node.agreement import agree, needs_agreement
from p2p_agent.node.checkpoints import Checkpoints, identity_in
from p2p_agent.node.core import Core, terms
from p2p_agent.node.folder import check_usable, default_folder
from p2p_agent.node.heartbeat import heartbeat
from p2p_agent.node.own_model import own_model, score_words
from p2p_agent.node.process import GRACE_S, keep_freed_memory
from p2p_agent.node.reporter import Reporter, log
from p2p_agent.node.shell import Shell
from p2p_agent.problems.field.estimates import Writer
from p2p_agent.problems.field.kind import FieldSettings
from p2p_agent.protocol.events import Event, Outcome
from p2p_agent.settings.migrations import as_begun, later_keys
from p2p_agent.settings.peers import Peers, read_peers
from p2p_agent.settings.problems import LearningSettings
from p2p_agent.settings.unused_keys import check_partition, idle_keys
from p2p_agent.transport.keys import read_own_key
from p2p_agent.transport.mesh import Mesh, check_host
from p2p_agent.transport.sockets import new_context
from p2p_agent.transport.telemetry import Telemetry

_BEAT_S = 0.5  # while a node scores its model, which may take minutes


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
    peers = _with_data(read_peers(peers_file), data)
    _check_hosted(peers, agents, peers_file)
    key = read_own_key(key_file, peers.by_id[agents[0]].public_key, name_agents(agents))
    out = out or default_folder(peers_file, agents, resume)
    check_usable(out, resume)
    say = partial(log, peers.called(agents))
    check_host(peers, agents, listen, say)
    folder = checkpoint_folder or out / "checkpoints"
    if (begun := identity_in(folder)) is not None:
        peers = as_begun(peers, begun)
    check_partition(peers)
    idle = [*idle_keys(peers, len(peers.graph)), *past_the_proof(peers.algorithm, peers.graph)]
    input_warnings.say(idle)
    agreement, warnings = None, list[str]()
    if needs_agreement(peers, agents, folder, begun is not None):
        peers, agreement, warnings = agree(peers, agents, key, listen, folder, bool(begun), say)
    engine = Engine(peers, peers.graph, agents)

    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        for own in {out.resolve(): out, folder.resolve(): folder}.values():
            # The node that this one replaces may still be writing its last checkpoint.
            stack.enter_context(holding(own, patience_s=GRACE_S + 1 if resume else 0))
        checkpoints = Checkpoints(folder, _identity(peers, engine), peers.checkpoint_interval)
        starts = checkpoints.starts()
        if max(starts) > peers.rounds:
            raise InputError(
                f"{peers_file}: rounds is {peers.rounds}, but {folder} is at round {max(starts)}"
            )
        core = Core(peers, engine, starts, time.monotonic())

        context = new_context()
        mesh = Mesh(context, peers, agents, core.barrier.links, engine.width, key, listen)
        stack.callback(context.term)
        telemetry = None
        if peers.collector is not None:
            telemetry = Telemetry(context, peers, key, engine.x.nbytes)
            stack.callback(telemetry.close)
        stack.callback(mesh.close)

        (out / "summary.json").unlink(missing_ok=True)  # it would speak for this start too
        writer = None
        if isinstance(peers.problem, FieldSettings) and (places := peers.problem.places):
            writer = Writer(out, engine.dimension, places.model_dump(), anew=not max(starts))
        reporter = Reporter(peers, core, telemetry, writer)
        reporter.log(f"listening on {listen or peers.by_id[agents[0]].address}; writing to {out}")
        if resume and not max(starts):
            reporter.log(f"no checkpoint in {folder}, so starting from the beginning")
        for path in checkpoints.corrupt:
            reporter.event(Event("checkpoint-corrupt", agents, f"{path} is damaged; skipping it"))
        of_data = reporter.data(peers, idle + warnings, alone=agreement is not None)
        shell = Shell(peers, core, mesh, checkpoints, reporter, agreement)
        on_interrupt(core.interrupt)
        np.setbufsize(1024)  # with the default, numpy copies rows about to lengthen its loops
        keep_freed_memory()
        asyncio.run(shell.run())
        return _conclude(peers, core, shell.numbers(), reporter, out, of_data)


def _with_data(peers: Peers, data: Path | None) -> Peers:
    if data is None:
        return peers
    if not isinstance(peers.problem, LearningSettings | FieldSettings):
        raise InputError(f"--data: a {peers.problem.kind} problem reads no data")
    named = str(data) in KNOWN_NAMES and not data.exists()
    keys = peers.problem.model_dump(exclude_unset=True)
    keys["data"] = str(data if named else data.resolve())
    return peers.replace(problem=validate(type(peers.problem), keys, Path("--data")))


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
    if len({peers.by_id[agent].public_key for agent in agents}) > 1:
        raise InputError(f"--id: in {path} these agents have several keys, and a node has one")


def _identity(peers: Peers, engine: Engine) -> dict[str, str]:
    """What may not change between a checkpoint and its use. Files may move, and rounds grow."""

    def essence(table: Schema) -> str:
        free = {"data", "test_data", "oracle", "attack", "timeout_s", "optimum", "start"}
        free |= {"patience_s", "day_first"}
        content = table.model_dump(exclude=free | later_keys("problem"), exclude_defaults=True)
        return json.dumps(content, default=str, sort_keys=True)

    identity = terms(peers, engine) | {
        "agents": digest(engine.agents),
        "seed": str(peers.seed),
        "problem settings": digest(essence(peers.problem)),
        "attacks": digest([*map(essence, peers.attacks)]),
    }
    del identity["rounds"]
    return identity


def _conclude(
    peers: Peers,
    core: Core,
    numbers: dict[str, float],
    reporter: Reporter,
    out: Path,
    of_data: dict[str, Any],
) -> int:
    barrier, engine = core.barrier, core.engine
    outcome = barrier.outcome
    assert outcome is not None
    status, code, text = _verdict(peers, core, outcome)
    reporter.observe()
    if outcome == Outcome.DIVERGED:
        reporter.sample()
    summary: dict[str, Any] = {
        "status": status,
        "outcome": str(outcome),
        "message": text,
        "agents": format_ids(engine.agents),
        "rounds": barrier.round,
        "rounds_per_second": numbers["rounds_per_second"],
        "lost": core.lost,
        "alone": core.alone,
        "suspects": [suspect["id"] for suspect in reporter.suspects()],
        "suspicion": reporter.suspects(),
        "shortened": sorted(reporter.shortened),
        "faults": reporter.faults,
        "numbers": numbers,
        **of_data,
    }
    final = None
    if code == 0:
        keep = np.isin(engine.agents, core.alone, invert=True)
        final = np.array(engine.agents)[keep], engine.x[keep]
    ended_well = final if outcome == Outcome.FINISHED else None
    with heartbeat(lambda: reporter.progress("closing", numbers, time.monotonic()), _BEAT_S):
        model, summary["model"] = own_model(
            engine.problem, ended_well, summary["suspects"], barrier.round
        )
    if model is not None:
        reporter.blank()
        if words := score_words(summary["model"]):
            reporter.log(f"its model, {words}")
        own = summary["model"].get("training", {})
        numbers = numbers | {f"own_{name}": value for name, value in own.items() if value < 1e18}
    if engine.tracker is not None and ended_well is not None:
        from p2p_agent.problems.field.model import results

        model, found = results(out, finished=True)
        summary |= found
    try:
        write_results(out, summary, final, model.save if model else None)
    finally:
        if code in (0, 130):
            reporter.log(text)
        reporter.progress(str(outcome), numbers, time.monotonic())
    if code in (1, 2):
        raise (InputError if code == 2 else RunError)(text)
    return code


def _verdict(peers: Peers, core: Core, outcome: Outcome) -> tuple[str, int, str]:
    """The status, the exit code, and both in words."""
    t, links = core.barrier.round, core.barrier.links
    without = f" without {peers.called(core.lost)}" if core.lost else ""
    match outcome:
        case Outcome.FINISHED if len(core.alone) < len(core.engine.agents):
            text = f"finished {t} rounds{without}"
            if core.alone:
                text += f"; no result for {peers.called(core.alone)}, left alone"
            return "finished" if core.exact else "degraded", 0, text
        case Outcome.ALONE | Outcome.FINISHED:
            text = f"left alone at round {t}: its value is not the network's, so it has no result"
            return "failed", 1, text
        case Outcome.DIVERGED:
            return (
                "diverged",
                0,
                f"diverged at round {t}: an iterate is not finite or too large",
            )
        case Outcome.INTERRUPTED:
            return "interrupted", 130, f"interrupted at round {t}; go on with --resume"
        case Outcome.STOPPED:
            who = peers.called(core.lost) if core.lost else "a node"
            text = f'stopped at round {t}: {who} fell silent, and on_silence is "stop"'
            return "interrupted", 1, f"{text}; go on with --resume"
        case Outcome.MISMATCHED:
            return "failed", 2, next(link.disagreement for link in links if link.disagreement)
        case Outcome.UNMET:
            who = peers.called(agent for link in links for agent in link.receives)
            text = f"no answer from {who} within {peers.network.startup_timeout_s:g} s"
            if dropped := [reason for reason, n in core.barrier.dropped.counts.items() if n]:
                text += f"; dropped what came as: {', '.join(dropped)}"
            return "failed", 1, text
