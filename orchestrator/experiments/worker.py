"""A process of the pool. For each key it stores the outcome, then answers with any error."""

import os
import queue
import sys
import threading
from pathlib import Path

from orchestrator.experiments.store import Store
from orchestrator.topology.file import read_topology
from p2p_agent.errors import InputError
from p2p_agent.quoting import printable


def main(folder: Path) -> None:
    # Users' functions must not read or print into the pipes.
    orders, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    keys: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in orders:
            keys.put(line.strip())
        os._exit(0)  # the parent is gone

    threading.Thread(target=listen, daemon=True).start()
    store = Store(folder)
    while key := keys.get():
        error = ""
        try:
            store.compute(key, read_topology(folder / f"{key}.toml", {}))
        except InputError as failure:
            error = str(failure)
        except Exception as failure:
            error = f"{type(failure).__name__}: {failure}"
        sys.stdout.flush()
        answers.write(f"{printable(error)}\n".encode())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
