"""Process-wide matters for both commands. Import this before numpy."""

import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import click

from p2p_agent.errors import InputError, RunError
from p2p_agent.quoting import printable

PARENT = "P2P_AGENT_PARENT"
"""A launcher sets this to its process id, and the node ends when that process does."""

GRACE_S = 8.0  # under the 10 s after which Docker kills
_LONG_ROW_BYTES = 2**24


def prepare_environment() -> None:
    os.environ.update(single_threaded_blas())
    os.environ["PYDANTIC_DISABLE_PLUGINS"] = "__all__"  # some report what is validated


def single_threaded_blas() -> dict[str, str]:
    """Threads would fight with the other nodes for cores, and change the bits of long sums."""
    libraries = ["OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM"]
    return {f"{library}_THREADS": "1" for library in libraries}


@contextmanager
def quick_imports() -> Iterator[None]:
    """Modules live as long as the process, so the garbage collector need never look at them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def keep_freed_memory(row_bytes: int = 0) -> None:
    """Each round frees large arrays and asks for the same again.

    glibc would hand them back to the kernel, which then clears every page anew. Very long rows do
    go back: each thread's heap would keep as many as it has ever held at once.
    """
    import ctypes

    trim_threshold, mmap_threshold, mmap_max = -1, -3, -4  # from malloc.h
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        if row_bytes < _LONG_ROW_BYTES:
            mallopt(mmap_max, 0)
        else:
            mallopt(mmap_threshold, _LONG_ROW_BYTES)
            release_freed_memory()
        mallopt(trim_threshold, -1)


def release_freed_memory() -> None:
    """glibc would keep the heap at the size of the largest burst."""
    import ctypes

    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def exit_after(command: Callable[[], object]) -> NoReturn:
    """Run a click command that was given `standalone_mode=False`; failures become one line."""
    code, message = 0, ""
    try:
        result = command()
        code = result if isinstance(result, int) else 0
    except click.ClickException as error:
        error.show()
        code = error.exit_code
    except (InputError, RunError) as error:
        code, message = error.exit_code, str(error)
    except (KeyboardInterrupt, click.Abort):
        code = 130
    except MemoryError as error:
        code, message = 1, f"out of memory: {error}"
    except OSError as error:
        code, message = 1, f"{error.filename or 'system'}: {error.strerror or error}"
    if message:
        with suppress(OSError):
            print("error:", printable(message), file=sys.stderr)
    sys.exit(code)


def stop_signals() -> list[signal.Signals]:
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([] if under_nohup else [signal.SIGHUP])]


class Signals:
    """SIGINT, SIGTERM, SIGHUP and a launcher's death all stop a node, within `GRACE_S`."""

    def __init__(self) -> None:
        self._stop: Callable[[], None] | None = None
        for number in stop_signals():
            signal.signal(number, self._on_signal)
        signal.signal(signal.SIGALRM, self._give_up)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, stop_signals())
        if parent := os.environ.pop(PARENT, None):
            threading.Thread(target=self._watch, args=(int(parent),), daemon=True).start()

    def use(self, stop: Callable[[], None]) -> None:
        self._stop = stop

    def _on_signal(self, *_: object) -> None:
        if not signal.getitimer(signal.ITIMER_REAL)[0]:
            signal.setitimer(signal.ITIMER_REAL, GRACE_S)
        if self._stop is None:
            raise KeyboardInterrupt
        self._stop()

    def _give_up(self, *_: object) -> None:
        with suppress(OSError):
            os.write(2, b"interrupted with no time for a checkpoint; the last one stands\n")
        os._exit(130)

    def _watch(self, parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGTERM)


@contextmanager
def heartbeat(beat: Callable[[], object], period_s: float) -> Iterator[None]:
    """Call `beat` from another thread until the block ends. The block must leave its things be."""
    over = threading.Event()

    def keep_beating() -> None:
        while not over.wait(period_s):
            with suppress(OSError):
                beat()

    (thread := threading.Thread(target=keep_beating, name="heartbeat", daemon=True)).start()
    try:
        yield
    finally:
        over.set()
        thread.join()
