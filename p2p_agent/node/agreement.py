"""Before the rounds: settle with the other sites how everyone's rows are prepared."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import msgpack
import zmq

from p2p_agent import input_warnings
from p2p_agent.data.sites import exposure
from p2p_agent.errors import InputError, RunError
from p2p_agent.files.atomic import replacing
from p2p_agent.files.results import writing
from p2p_agent.limits import MAX_SITES, max_text_bytes
from p2p_agent.problems.oracle import Block, Texts
from p2p_agent.protocol.gather import SETTLED, Entry, Gather, entry_of
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.trust import doubted
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.mesh import Mesh

FORMAT = 1
_TURN_MESSAGES = 128
_LOG_S = 10.0

Log = Callable[[str], None]


def _names(stage: int) -> tuple[str, str]:
    """A stage's topic, and its file."""
    number = f"-{stage + 1}" * bool(stage)
    return f"profiles{number}", f"agreement{number}.msgpack"


TOPIC, _FILE = _names(0)


def own_profiles(peers: Peers, agents: Sequence[int], folder: Path, resuming: bool) -> Texts:
    """Nothing, unless there is something to agree on. The owner is warned of what they show."""
    block = Block(peers.graph, agents, peers.seed)
    with input_warnings.held_back(), exposure.watching() as shown:  # loading says the former
        own = peers.problem.profiles(block, resuming and not (folder / _FILE).exists())
    if own and len(peers.graph) > MAX_SITES:
        raise InputError(f"problem.pinned: over {MAX_SITES:,} sites must be given all its keys")
    input_warnings.say(shown if peers.privacy is None else ())
    return own


def agree(
    node: Neighbors, connect: Callable[[], Mesh], own: Texts, folder: Path, resuming: bool, log: Log
) -> tuple[Peers, dict[str, Gather], list[str]]:
    """The settings with all that was agreed, the means to tell latecomers, and any warnings."""
    peers, gathers, warnings = node.peers, dict[str, Gather](), list[str]()
    block, forgers = Block(peers.graph, node.agents, peers.seed), peers.algorithm.forgers
    for stage in range(peers.problem.agreement_stages):
        topic, name = _names(stage)
        own = own_profiles(peers, node.agents, folder, resuming=False) if stage else own
        stored = _read(folder / name) if resuming else {}
        node.await_anew(time.monotonic())
        gather = Gather(node, topic, stored or _stamped(own, peers), time.monotonic())
        gathers[topic] = gather
        if stored:
            gather.depth = SETTLED
        else:
            mesh = connect()
            log("meeting the other sites, to agree on the data")
            _exchange([*gathers.values()], node, mesh, log)
        agreed, news = peers.problem.agreed(gather.by_agent, own, block, peers.names, forgers)
        if not stored:
            _write(folder / name, gather)
            log(f"agreed with {len(gather.by_agent.keys() - own.keys())} other sites on the data")
        input_warnings.say(news)
        peers, warnings = peers.changed(problem=agreed), warnings + news
    return peers, gathers, warnings


def _write(path: Path, gather: Gather) -> None:
    with writing(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, durable=True, private=True) as file:
            file.write(msgpack.packb({"format": FORMAT, "profiles": [*gather.texts.items()]}))


def _stamped(profiles: Mapping[int, bytes], peers: Peers) -> dict[Entry, bytes]:
    most = max_text_bytes(len(peers.graph))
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


def _exchange(gathers: Sequence[Gather], node: Neighbors, mesh: Mesh, log: Log) -> None:
    """Until the last has settled. The earlier ones answer those who are behind."""
    *earlier, gather = gathers
    sockets = [(socket, zmq.POLLIN) for socket in mesh.inlet.sockets.values()]
    log_at = (tick_at := time.monotonic()) + 2
    while not gather.settled:
        zmq.zmq_poll(sockets, round(1000 * max(0.0, tick_at - time.monotonic())))
        if (now := time.monotonic()) >= tick_at:
            tick_at = now + node.tick_s
            mesh.tend(now)
            gather.tick(now, node.tick(now))
            node.dropped.note_refusals(mesh.inlet.connections["refused"])
        for station in mesh.inlet.sockets:
            gather.receive(station, mesh.inlet.drain(station, _TURN_MESSAGES), now, earlier)
        mesh.send(node.outbox)
        while node.events:
            log(node.events.pop(0).text)
        if not gather.settled and node.met_nobody(now):
            hint = "; the peers files differ in run_id or the graph"
            raise RunError(node.unmet + hint * ("wrong-run" in node.dropped.counts))
        if now >= log_at and (awaited := gather.waiting_for()):
            log_at = now + _LOG_S
            log(f"agreeing on the data: waiting for {node.peers.called(awaited)}")
