"""The Ray actor that keeps one node alive on a worker, whose disk is only a scratch pad."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import ray

from orchestrator.folder import node_files
from orchestrator.launchers.launcher import Exit
from orchestrator.launchers.local import node_arguments, node_exit, reserve_port
from p2p_agent import __version__
from p2p_agent.node.process import GRACE_S, PARENT
from p2p_agent.settings.address import Tcp
from p2p_agent.transport.keys import Key, write_key

MAX_RESTARTS = 5
_ORPHAN_S = round(GRACE_S) + 2  # for which a node can outlive a killed actor

# Removes the folder if its input closes without a word, as it does when the actor is killed.
_JANITOR = f'exec 3<&0; (read word <&3 || {{ sleep {_ORPHAN_S}; rm -rf -- "$0"; }}) &'

Stamps = Mapping[str, int]
"""Files by their name in the run folder, each with the time at which it was written."""


class Report(NamedTuple):
    ending: Exit | None
    log: bytes  # since the last report
    stamps: Stamps  # of all checkpoints and results
    changed: Mapping[str, bytes]


def own_files(folder: Path, station: int) -> list[Path]:
    """A node's checkpoints and results, in the run folder or in an actor's."""
    _, out, checkpoints = node_files(folder, station)
    tops = [*checkpoints.glob("[!.]*"), *out.glob("[!.]*")]  # the hidden ones are half written
    return [path for top in tops for path in (top, *top.rglob("[!.]*")) if path.is_file()]


class NodeActor:
    """When Ray restarts it, it has forgotten everything; `report` says so by returning None."""

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._node: subprocess.Popen[bytes] | None = None
        self._restarts = self._log_bytes = 0
        self._stopping = False

    def reserve(self, host: str) -> tuple[str, int]:
        return __version__, reserve_port(self._stack, host)

    def start(
        self, agents: Sequence[int], address: Tcp, key: Key, files: Mapping[str, object]
    ) -> None:
        """`files` holds references into Ray's object store."""
        self._agents, self._folder = agents, Path(tempfile.mkdtemp(prefix="p2p-"))
        self._log = node_files(self._folder, agents[0]).log
        reading, self._janitor = os.pipe()
        subprocess.run(
            ["sh", "-c", _JANITOR, self._folder], stdin=reading, start_new_session=True, check=True
        )
        os.close(reading)
        self._stack.callback(os.write, self._janitor, b"\n")
        self._stack.callback(shutil.rmtree, self._folder, ignore_errors=True)
        write_key(self._folder / "key", key)
        for name, reference in files.items():
            (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / name).write_bytes(ray.get(reference))
        _await_port(address)
        self._node = self._spawn()

    def report(self, known: Stamps, stop: bool) -> Report | None:
        """Pass on a wish to stop, restart a node that was killed, and tell what is new."""
        if self._node is None:
            return None
        if stop and not self._stopping:
            self._stopping = True
            self._node.terminate()
        code = self._node.poll()
        ending = None if code is None else node_exit(code, self._log)
        killed = ending is not None and (ending.code < 0 or ending.code == 130)
        if ending and killed and not stop and self._restarts < MAX_RESTARTS:
            with self._log.open("a") as log:
                log.write(f"the node ended: {ending.message}; starting it again\n")
            self._node, ending = self._spawn(), None
            self._restarts += 1
        with self._log.open("rb") as file:
            file.seek(self._log_bytes)
            news = file.read()
        self._log_bytes += len(news)
        stamps, changed = {}, {}
        for path in own_files(self._folder, self._agents[0]):
            name = str(path.relative_to(self._folder))
            with suppress(FileNotFoundError):  # the node prunes its checkpoints meanwhile
                if (stamp := path.stat().st_mtime_ns) != known.get(name):
                    changed[name] = path.read_bytes()
                stamps[name] = stamp
        return Report(ending, news, stamps, changed)

    def close(self) -> None:
        if self._node is not None:
            self._node.kill()
            self._node.wait()
        self._stack.close()

    def _spawn(self) -> subprocess.Popen[bytes]:
        arguments = node_arguments(self._folder, self._agents, self._folder / "key")
        command = [sys.executable, "-P", "-m", "p2p_agent", *arguments]
        environment = os.environ | {PARENT: str(os.getpid())}
        with self._log.open("ab") as log:
            return subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment
            )


def _await_port(address: Tcp) -> None:
    """Give the node of a killed actor time to let go of it."""
    deadline = time.monotonic() + _ORPHAN_S
    while time.monotonic() < deadline:
        with socket.socket(socket.AF_INET6 if ":" in address.host else socket.AF_INET) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            with suppress(OSError):
                probe.bind(address)
                return
        time.sleep(0.1)
