"""A process that imports a node's modules once, and then forks each local node.

It reads one line of JSON, with libraries to import and a list of [log file, arguments], and answers
with a line "INDEX CODE" as each node ends. Its first argument is the descriptor to answer on, since
a start-up hook may print. The second lists further modules to import.
When its input closes it stops them all, and kills those that take too long.
"""

import importlib
import json
import os
import select
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

from setproctitle import setproctitle

from p2p_agent.node.command import run
from p2p_agent.node.process import GRACE_S, PARENT, prepare_environment, quick_imports, stop_signals

_POLL_S = 0.02


def _preload(modules: list[str]) -> bool:
    """Return whether a fork may go on as a node. On macOS, or with threads, it is not safe."""
    if sys.platform != "linux":
        return False
    with quick_imports():
        import numpy.random  # noqa: F401 (numpy may load it only on use)

        import p2p_agent.node.assembly  # noqa: F401
        from p2p_agent.settings.peers import Peers

        Peers.model_rebuild()
        if modules:  # Arrow's allocator would start a thread
            os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")
        for module in modules:
            importlib.import_module(module)
    return len([*Path("/proc/self/task").glob("*")]) == 1


def _become_node(log: str, arguments: list[str], preloaded: bool) -> None:
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666), 1)
    os.dup2(1, 2)
    if not preloaded:
        os.execv(sys.executable, [sys.executable, "-P", "-m", "p2p_agent", *arguments])
    sys.modules["numpy.random"].seed()  # or all users' oracles that call it would draw alike
    sys.argv = ["p2p-agent", *arguments]
    setproctitle(" ".join(sys.argv))
    run()


def _signal(nodes: dict[int, int], *numbers: int) -> None:
    for pid in nodes:
        for number in numbers:
            os.kill(pid, number)


def serve() -> None:
    prepare_environment()
    os.environ |= {PARENT: str(os.getpid()), "SPT_NOENV": "1"}  # a title leaves the variables be
    signal.pthread_sigmask(signal.SIG_BLOCK, stop_signals())  # a node lets them in once it is ready
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if ignored, there is no exit code to wait for
    answers, preloaded, nodes = int(sys.argv[1]), _preload(sys.argv[2].split()), {}
    libraries, orders = json.loads(sys.stdin.readline() or "[[], []]")
    if preloaded and libraries:
        preloaded = _preload(libraries)
    for index, (log, arguments) in enumerate(orders):
        if not (pid := os.fork()):
            os.close(answers)
            _become_node(log, arguments, preloaded)
        nodes[pid] = index
    deadline = None
    while nodes:
        pid, status = os.waitpid(-1, os.WNOHANG)
        if pid:
            with suppress(OSError):
                os.write(
                    answers, f"{nodes.pop(pid)} {os.waitstatus_to_exitcode(status)}\n".encode()
                )
        elif select.select([] if deadline else [0], [], [], _POLL_S)[0]:
            _signal(nodes, signal.SIGTERM, signal.SIGCONT)  # a suspended one could not act on it
            deadline = time.monotonic() + GRACE_S + 1
        elif deadline and time.monotonic() > deadline:
            _signal(nodes, signal.SIGKILL)
    os._exit(0)


if __name__ == "__main__":
    serve()
