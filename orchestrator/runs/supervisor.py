"""One run from start to end: addresses, nodes, the collector, and the summary."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path

from orchestrator.collector.service import Collector
from orchestrator.collector.source import Listening
from orchestrator.launchers.launcher import Exit, Launcher
from orchestrator.launchers.local import Local
from orchestrator.metrics import Evaluator
from p2p_agent.errors import InputError, RunError
from p2p_agent.files.results import writing
from p2p_agent.graphs.ids import name_agents
from p2p_agent.node.process import GRACE_S, stop_signals
from p2p_agent.node.reporter import log
from p2p_agent.protocol.events import Outcome
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.inlet import await_address
from p2p_agent.transport.keys import Key, new_key
from p2p_agent.transport.mesh import files_needed
from p2p_agent.transport.sockets import check_file_limit

Views = Callable[[Path], AbstractContextManager[object]]
"""Shows a run folder for as long as its context lasts."""

_KEPT = "the cause is in the node's own log"
_POLL_S = 0.1
_OWN_FILES = 28  # open ones, besides those for each node
_LAST_REPORTS_S = 0.3  # for a node's reports to arrive after its process has ended
_DECIDING_REPORTS_S = 5.0  # for those that the run's status depends on


def no_views(_folder: Path) -> AbstractContextManager[object]:
    return nullcontext()


@contextmanager
def interruptions(evaluator: Evaluator, flag: threading.Event) -> Iterator[threading.Event]:
    """Turn signals into a flag, so that they never land in the middle of a write."""
    previous = {}

    def on_signal(*_: object) -> None:
        flag.set()
        evaluator.objective.abandoned = True

    if threading.current_thread() is threading.main_thread():
        for number in stop_signals():
            previous[number] = signal.signal(number, on_signal)
    try:
        yield flag
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def launch(
    peers: Peers,
    folder: Path,
    evaluator: Evaluator,
    launcher: Launcher,
    views: Views,
    started_at: float,
    interrupted: threading.Event,
) -> None:
    """Give the stations of `peers` new addresses and keys, and run them into `folder`."""
    needs = [_OWN_FILES + 2 * len(peers.stations)]
    if isinstance(launcher, Local):  # its nodes inherit our limit
        needs += [files_needed(peers, agents) for agents in peers.stations.values()]
    check_file_limit(max(needs), "a process of this run")
    addresses = launcher.reserve(list(peers.stations.values()), peers.problem.needs_gpu)
    address_of = dict(zip(peers.stations, addresses.nodes, strict=True))
    keys = {station: new_key() for station in peers.stations} if addresses.keyed else {}
    own_key = new_key() if addresses.keyed else None
    entries = []
    for peer in peers.peers:
        station = peers.station_of[peer.id]
        public = keys[station].public if keys else None
        entries.append(peer.changed(address=address_of[station], public_key=public))
    peers = peers.replace(
        peers=entries, collector=addresses.collector, collector_key=own_key and own_key.public
    )
    with writing(folder):
        (folder / "logs").mkdir(exist_ok=True)
    source = Listening(peers, evaluator.dimension, addresses.collector, own_key)
    with (
        interruptions(evaluator, interrupted),
        Collector(peers, folder, evaluator, source) as collector,
        ExitStack() as shown,
    ):
        launcher.start(folder.resolve(), peers, keys)
        shown.enter_context(views(folder))  # they load while the nodes do
        failure = _supervise(collector, launcher, interrupted)
        verdict = "failed" if failure else "interrupted" if interrupted.is_set() else None
        cause = _KEPT if peers.privacy and isinstance(failure, InputError) else failure
        collector.conclude(started_at, verdict, str(cause or ""))
    if failure:
        raise failure
    if (refusal := collector.reports.refusal) and not any(
        node.has_result for node in collector.reports.roster.nodes
    ):
        raise InputError(refusal)


def collect(
    peers: Peers,
    folder: Path,
    evaluator: Evaluator,
    listen: str,
    key: Key | None,
    views: Views,
) -> None:
    """Receive from nodes that someone else starts, until they have all ended."""
    check_file_limit(_OWN_FILES + len(peers.stations), "the collector")
    await_address(listen, peers.network.startup_timeout_s, lambda text: log("collector", text))
    started_at, source = time.time(), Listening(peers, evaluator.dimension, listen, key)
    with (
        interruptions(evaluator, threading.Event()) as interrupted,
        Collector(peers, folder, evaluator, source) as collector,
        views(folder),
    ):
        while not collector.settled and not interrupted.is_set():
            collector.poll(_POLL_S)
        deadline = time.monotonic() + 1  # the nodes may have been stopped along with us
        while not collector.settled and time.monotonic() < deadline:
            collector.poll(_POLL_S)
        collector.conclude(started_at, "interrupted" if interrupted.is_set() else None, "")


def _supervise(
    collector: Collector, launcher: Launcher, interrupted: threading.Event
) -> InputError | RunError | None:
    """Wait for the end. A node that cannot start fails the run; one that dies later does not."""
    failure: InputError | RunError | None = None
    deadline = None
    seen: dict[int, float] = {}
    while not collector.settled:
        busy = collector.poll(_POLL_S)
        now = time.monotonic()
        exits = launcher.exits()
        if launcher.failure and not deadline:
            failure = RunError(launcher.failure)
        for station in exits.keys() - seen.keys():
            seen[station] = now
        for station, since in seen.items():
            deciding = not deadline and _awaits_reports(collector, exits[station], len(exits))
            if now > since + (_DECIDING_REPORTS_S if deciding else _LAST_REPORTS_S) and not busy:
                seen[station] = float("inf")
                found = _note_exit(collector, station, exits[station], stopping=bool(deadline))
                failure = failure or found
        if deadline is None and (failure or interrupted.is_set()):
            launcher.interrupt()
            deadline = now + GRACE_S + 1
        if deadline is not None and now > deadline:
            break
    return failure


def _awaits_reports(collector: Collector, ending: Exit, exited: int) -> bool:
    """A node that ended well has sent its result. Of a crash, the others may say that it ran."""
    if ending.code in (0, 130, InputError.exit_code):
        return ending.code == 0
    return exited < len(collector.reports.roster.nodes) and not _has_begun(collector)


def _has_begun(collector: Collector) -> bool:
    return collector.reports.began < math.inf


def _note_exit(
    collector: Collector, station: int, ending: Exit, stopping: bool
) -> InputError | RunError | None:
    reports = collector.reports
    node = reports.roster.of[station]
    if stopping and not node.ended:
        node.state = Outcome.INTERRUPTED
    if node.ended:
        return None
    node.exited_at = time.monotonic()
    who = name_agents(node.agents)
    code = f" with code {ending.code}" if ending.code >= 0 else ""
    private = reports.peers.privacy is not None and ending.code >= 0
    node.death = f"{who} exited{code}: {_KEPT if private else ending.message}"
    reports.journal.event("exited", node.round, node.agents, node.death)
    if private and ending.code == InputError.exit_code:  # whoever started it is its owner
        return InputError(ending.message)
    if _has_begun(collector) or ending.code == 130:
        return None
    if ending.code == InputError.exit_code:
        return InputError(f"{who} failed to start: {ending.message}")
    return RunError(f"{who} failed to start: {ending.message}" + f" (it exited{code})" * bool(code))
