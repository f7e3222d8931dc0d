"""Signs of life from a process that is deep in a long computation."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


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
