"""Before the rounds: settle with the other sites how everyone's rows are prepared."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import msgpack
import zmq

from p2p_agent import input_warnings
from p2p_agent.errors import InputError, RunError
from p2p_agent.files.atomic import replacing
from p2p_agent.files.results import writing
from p2p_agent.problems.oracle import Block
from p2p_agent.protocol.gather import (
    MAX_SITES,
    SETTLED,
    VOID,
    Agreement,
    Entry,
    entry_of,
    max_profile_bytes,
)
from p2p_agent.protocol.witnesses import doubted
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.keys import Key
from p2p_agent.transport.mesh import Mesh
from p2p_agent.transport.sockets import new_context

FORMAT = 1
_FILE = "agreement.msgpack"
_TURN_MESSAGES = 128
_LOG_S = 10.0


def agree(
    peers: Peers,
    agents: Sequence[int],
    key: Key | None,
    listen: str | None,
    folder: Path,
    resuming: bool,
    log: Callable[[str], None],
) -> tuple[Peers, Agreement | None, list[str]]:
    """The settings with all that was agreed, the means to tell latecomers, and any warnings."""
    block = Block(peers.graph, agents, peers.seed)
    with input_warnings.held_back():  # loading says them
        own = peers.problem.profiles(block, resuming and not (folder / _FILE).exists())
    if not own:
        return peers, None, []
    if len(peers.graph) > MAX_SITES:
        raise InputError(f"problem.pinned: over {MAX_SITES:,} sites must be given all its keys")
    if stored := resuming and _read(folder / _FILE):
        agreement = Agreement(peers, agents, stored, time.monotonic())
        agreement.depth = SETTLED
    else:
        agreement = Agreement(peers, agents, _stamped(own, peers), time.monotonic())
        _exchange(agreement, peers, agents, key, listen, log)
    told = {e.agent: profile for e, profile in agreement.profiles.items() if profile != VOID}
    agreed, warnings = peers.problem.agreed(told, own, block, peers.names, peers.algorithm.forgers)
    if not stored:
        content = {"format": FORMAT, "profiles": [*agreement.profiles.items()]}
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(folder / _FILE, durable=True) as file:
                file.write(msgpack.packb(content))
        log(f"agreed with {len(told) - len(own.keys() & told.keys())} other sites on the data")
    input_warnings.say(warnings)
    return peers.changed(problem=agreed), agreement, warnings


def _stamped(profiles: Mapping[int, bytes], peers: Peers) -> dict[Entry, bytes]:
    most = max_profile_bytes(len(peers.graph))
    stamp = 0 if doubted(peers.graph, peers.algorithm.forgers) else time.time_ns()  # one word each
    if (size := max(map(len, profiles.values()))) > most:
        raise InputError(
            f"problem.data: telling the other sites of its columns takes {size:,} bytes, over the"
            f" limit of {most:,}; give every key of [problem.pinned] instead"
        )
    return {entry_of(agent, stamp, profile): profile for agent, profile in profiles.items()}


def _read(path: Path) -> dict[Entry, bytes]:
    """Nothing if the file is lost or damaged, and the neighbors are then asked."""
    with suppress(OSError, ValueError, TypeError, LookupError):
        content = msgpack.unpackb(path.read_bytes())
        if content["format"] != FORMAT:
            raise InputError(f"{path}: this release reads format {FORMAT}, not {content['format']}")
        profiles = {Entry(*entry): profile for entry, profile in content["profiles"]}
        if all(entry_of(e.agent, e.stamp, profile) == e for e, profile in profiles.items()):
            return profiles
    return {}


def _exchange(
    agreement: Agreement,
    peers: Peers,
    agents: Sequence[int],
    key: Key | None,
    listen: str | None,
    log: Callable[[str], None],
) -> None:
    """On sockets of its own, as the size of the rounds' messages depends on what is agreed."""
    with ExitStack() as stack:
        context = new_context()
        mesh = Mesh(context, peers, agents, agreement.links, 0, key, listen)
        stack.callback(context.term)
        stack.callback(mesh.close)
        poller = zmq.Poller()
        for socket in mesh.inlet.sockets.values():
            poller.register(socket, zmq.POLLIN)
        log(f"listening on {listen or peers.by_id[agents[0]].address}, to agree on the data")
        tick_at = time.monotonic()
        log_at = tick_at + 2
        while not agreement.settled:
            poller.poll(round(1000 * max(0.0, tick_at - time.monotonic())))
            now = time.monotonic()
            for station in mesh.inlet.sockets:
                agreement.receive(station, mesh.inlet.drain(station, _TURN_MESSAGES), now)
            if now >= tick_at:
                tick_at = now + agreement.tick_s
                mesh.tend(now)
                agreement.tick(now)
            mesh.send(agreement.outbox)
            if agreement.unmet(now):
                raise RunError(_unmet(agreement, peers, mesh))
            if now >= log_at and (awaited := agreement.waiting_for()):
                log_at = now + _LOG_S
                log(f"agreeing on the data: waiting for {peers.called(awaited)}")


def _unmet(agreement: Agreement, peers: Peers, mesh: Mesh) -> str:
    who = peers.called(agent for link in agreement.links for agent in link.receives)
    text = f"no answer from {who} within {peers.network.startup_timeout_s:g} s"
    if dropped := [*agreement.dropped, *["refused"] * bool(mesh.inlet.connections["refused"])]:
        text += f"; dropped what came as: {', '.join(dropped)}"
    if "wrong-run" in dropped:
        text += "; the peers files differ in run_id or the graph"
    return text
