"""Nodes as processes on this machine."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from orchestrator.folder import node_files
from orchestrator.launchers.launcher import Addresses, Exit, Launcher
from orchestrator.topology.placement import MAX_UNPACKED_AGENTS
from p2p_agent.graphs.ids import format_ids
from p2p_agent.machine import cores
from p2p_agent.node.process import GRACE_S, stop_signals
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.keys import Key, write_key

FORK_SERVER = [sys.executable, "-P", "-m", "orchestrator.launchers.fork_server"]
_ROOM_FOR_TITLE = " " * 4096  # a node writes its command line over this, for `ps` to show


def reserve_port(stack: ExitStack, host: str) -> int:
    """A free port. On Linux it stays ours until `stack` closes, while a node may still bind it."""
    holder = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    holder.bind((host, 0))
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    port: int = holder.getsockname()[1]
    if sys.platform == "linux":
        stack.enter_context(holder)
    else:
        holder.close()
    return port


def _search_path() -> str:
    """What the caller can import, its nodes can: a notebook may have added to `sys.path`."""
    return os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path)


def _take_turns(pid: int) -> None:
    """When nodes far outnumber cores, most of a round goes on switching between them.

    Under batch scheduling, a message that wakes a node does not push aside the one that is running.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(pid, os.SCHED_BATCH, os.sched_param(0))


def node_arguments(folder: Path, agents: Sequence[int], key_file: Path | None) -> list[str]:
    """For a `p2p-agent` that writes into the run folder `folder`."""
    log, out, checkpoints = node_files(folder, agents[0])
    log.parent.mkdir(exist_ok=True)
    # Linux limits one argument to 128 KiB.
    pairs = [("id", format_ids(agents[i : i + 10_000])) for i in range(0, len(agents), 10_000)]
    paths = {
        "peers": folder / "peers.toml",
        "out": out,
        "checkpoints": checkpoints,
        "key": key_file,
    }
    pairs += [(name, str(path)) for name, path in paths.items() if path]
    return [*(word for name, value in pairs for word in (f"--{name}", value)), "--resume"]


def node_exit(code: int, log: Path) -> Exit:
    if code < 0:
        return Exit(code, f"killed by signal {-code} ({signal.strsignal(-code)})")
    with log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - 4096))
        lines = file.read().decode(errors="replace").splitlines() or [""]
    if lines[-1].startswith("error: "):
        return Exit(code, lines[-1].removeprefix("error: "))
    return Exit(code, f'its log ends with "{lines[-1][-300:]}"')


class Local(Launcher):
    """ipc in a folder that only this user can enter, or loopback tcp with fresh keys."""

    def __init__(self, transport: str, preload: Sequence[str] = ()) -> None:
        self._transport = transport
        self._stack = ExitStack()
        self._logs: dict[int, Path] = {}  # by station
        self._exits: dict[int, Exit] = {}
        ours, theirs = os.pipe()
        self._answers = self._stack.enter_context(os.fdopen(ours, "rb"))
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, stop_signals())  # it starts with this mask
        try:
            self._server = subprocess.Popen(
                [*FORK_SERVER, str(theirs), " ".join(preload) + _ROOM_FOR_TITLE],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs],
                env=os.environ | {"PYTHONPATH": _search_path()},
            )
        finally:
            os.close(theirs)
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        assert self._server.stdin
        self._orders = self._server.stdin

    def __exit__(self, *_: object) -> None:
        self.interrupt()
        with suppress(subprocess.TimeoutExpired):
            self._server.wait(GRACE_S + 3 if self._logs else 0)
        with self._stack, self._server:
            self._server.kill()

    def default_nodes(self, agents: int) -> int:
        return agents if agents <= MAX_UNPACKED_AGENTS else min(agents, cores())

    def reserve(self, groups: Sequence[Sequence[int]], gpu: bool = False) -> Addresses:
        parent = tempfile.gettempdir()
        short = parent if len(parent.encode()) < 60 else "/tmp"  # ipc paths are limited
        self._private = Path(
            self._stack.enter_context(tempfile.TemporaryDirectory(prefix="p2p-", dir=short))
        )
        names = [*(group[0] for group in groups), "collector"]
        if self._transport == "ipc":
            addresses = [f"ipc://{self._private}/{name}" for name in names]
        else:
            addresses = [f"tcp://127.0.0.1:{reserve_port(self._stack, '127.0.0.1')}" for _ in names]
        return Addresses(addresses[:-1], addresses[-1], keyed=self._transport == "tcp")

    def start(self, folder: Path, peers: Peers, keys: Mapping[int, Key]) -> None:
        orders = []
        for station, agents in peers.stations.items():
            key_file = None
            if keys:  # not in the run folder, which people pass around
                write_key(key_file := self._private / f"{station}.key", keys[station])
            log = self._logs[station] = node_files(folder, station).log
            orders.append([str(log), node_arguments(folder, agents, key_file)])
        if len(orders) >= 3 * cores():
            _take_turns(self._server.pid)
        # Forked nodes share the pages of those that it took to check the problem here.
        shared = [name for name in peers.problem.libraries if name in sys.modules and orders[1:]]
        os.set_blocking(self._answers.fileno(), False)
        with suppress(BrokenPipeError):  # `exits` tells of it
            self._orders.write(json.dumps([shared, orders]).encode() + b"\n")
            self._orders.flush()

    def exits(self) -> Mapping[int, Exit]:
        gone, stations = self._server.poll() is not None, list(self._logs)
        for line in (self._answers.read() or b"").splitlines():
            index, code = map(int, line.split())
            self._exits[stations[index]] = node_exit(code, self._logs[stations[index]])
        if gone and len(self._exits) < len(stations):
            code = self._server.returncode
            how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
            self.failure = f"the process that starts the nodes {how}; `resume` goes on with the run"
        for station in stations if gone else ():
            self._exits.setdefault(station, Exit(1, "the process that started it has ended"))
        return self._exits

    def interrupt(self) -> None:
        with suppress(BrokenPipeError):
            self._orders.close()
