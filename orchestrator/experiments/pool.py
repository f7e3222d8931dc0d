"""Worker processes that compute cells. Each reads keys from a pipe, and ends when that closes."""

import os
import selectors
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from p2p_agent.node.process import single_threaded_blas


def compute(
    folder: Path, keys: Sequence[str], jobs: int, report: Callable[[str, str | None], object]
) -> None:
    """Call `report(key, error)` as each cell ends. A cell that kills its worker fails alone."""
    waiting = list(reversed(keys))
    with ExitStack() as stack, selectors.DefaultSelector() as busy:

        def assign(worker: subprocess.Popen[bytes] | None) -> None:
            if waiting:
                worker, key = worker or _start(folder, stack), waiting.pop()
                assert worker.stdin and worker.stdout
                with suppress(BrokenPipeError):  # its end shows when its answer is read
                    worker.stdin.write(f"{key}\n".encode())
                busy.register(worker.stdout, selectors.EVENT_READ, (worker, key))

        for _ in range(jobs):
            assign(None)
        while busy.get_map():
            for ready, _ in busy.select():
                worker, key = ready.data
                busy.unregister(worker.stdout)
                if answer := worker.stdout.readline():
                    report(key, answer.decode().strip() or None)
                    assign(worker)
                else:
                    _end(worker)
                    code = worker.returncode
                    cause = f"signal {-code}" if code < 0 else f"exit code {code}"
                    report(key, f"its process ended with {cause}")
                    assign(None)


def _start(folder: Path, stack: ExitStack) -> subprocess.Popen[bytes]:
    worker = subprocess.Popen(
        [sys.executable, "-P", "-m", "orchestrator.experiments.worker", folder],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | single_threaded_blas(),
        start_new_session=True,  # Ctrl-C reaches the parent alone, which ends the workers
    )
    stack.callback(_end, worker)
    return worker


def _end(worker: subprocess.Popen[bytes]) -> None:
    with worker:
        worker.kill()
