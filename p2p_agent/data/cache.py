"""Prepared arrays in memory-mapped files, so that the nodes of one machine share one copy.

An entry is one file: a line of JSON, then each array's bytes, all padded to `_ALIGNMENT`.
"""

import fcntl
import hashlib
import json
import logging
import math
import mmap
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2p_agent import __version__
from p2p_agent.data import limits
from p2p_agent.files.atomic import replacing

log = logging.getLogger(__name__)

Arrays = dict[str, NDArray[Any]]

_FORMAT = 15  # raise it when the same file and settings would be prepared differently
_ALIGNMENT = 64
# An entry carries this modification time. Any later write changes it, which reveals damage
# without reading gigabytes for a checksum. The access time orders entries for eviction.
_SEALED_AT = 10**9


class Prepared(NamedTuple):
    arrays: Arrays
    notes: dict[str, Any]


def cached(key: object, build: Callable[[], Prepared]) -> Prepared:
    """Return the entry for `key`. Of several processes that ask at once, one builds it."""
    name = hashlib.sha256(json.dumps([__version__, _FORMAT, key]).encode()).hexdigest()[:32]
    built = None
    for folder in _folders():
        path = folder / f"{name}.arrays"
        if entry := _open(path):
            return entry
        try:
            # Lock files are never removed, which would race, so there are only 256 of them.
            with locked(folder / f"{name[:2]}.lock"):
                if entry := _open(path):
                    return entry
                built = built or build()
                _evict(folder, sum(array.nbytes for array in built.arrays.values()))
                _write(path, built)
                return _open(path) or _read_only(built)
        except OSError as error:
            log.info("cannot keep prepared data in %s: %s", folder, error)
    log.warning("no cache folder is writable, so this process keeps its own copy of the data")
    return _read_only(built or build())


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock that the system releases if this process dies."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with path.open("ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _folders() -> Iterator[Path]:
    base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    with suppress(RuntimeError):  # a container's user may have no home
        yield Path(os.environ.get("P2P_AGENT_CACHE") or f"{base}/p2p-agent").expanduser()
    import tempfile

    with suppress(OSError):
        spare = Path(tempfile.gettempdir(), f"p2p-agent-cache-{os.getuid()}")
        spare.mkdir(mode=0o700, exist_ok=True)
        status = spare.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield spare


def _open(path: Path) -> Prepared | None:
    try:
        with path.open("rb") as file:
            if os.fstat(file.fileno()).st_mtime != _SEALED_AT:
                return None
            header, offset = json.loads(file.readline()), file.tell()
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        arrays = {}
        for name, dtype, shape in header["arrays"]:
            offset += -offset % _ALIGNMENT
            arrays[name] = np.frombuffer(memory, dtype, math.prod(shape), offset).reshape(shape)
            offset += arrays[name].nbytes
    except (OSError, ValueError):
        return None
    with suppress(OSError):
        os.utime(path, (time.time(), _SEALED_AT))
    return Prepared(arrays, header["notes"])


def _write(path: Path, entry: Prepared) -> None:
    layout = [(name, array.dtype.str, array.shape) for name, array in entry.arrays.items()]
    with replacing(path, durable=True) as file:
        file.write(json.dumps({"arrays": layout, "notes": entry.notes}).encode() + b"\n")
        for array in entry.arrays.values():
            file.write(bytes(-file.tell() % _ALIGNMENT))
            file.write(array.data)
    os.utime(path, (time.time(), _SEALED_AT))


def _evict(folder: Path, incoming_bytes: int) -> None:
    """Make room, least recently used first. A process that has an entry mapped keeps it."""
    with suppress(FileNotFoundError):  # another process is evicting too
        for partial in folder.glob(".*.arrays.*.partial"):
            if partial.stat().st_mtime < time.time() - 3600:
                partial.unlink()
        for path in sorted(folder.glob("*.arrays"), key=lambda path: -path.stat().st_atime):
            incoming_bytes += path.stat().st_size
            if incoming_bytes > limits.MAX_CACHE_BYTES:
                path.unlink()


def _read_only(entry: Prepared) -> Prepared:
    for array in entry.arrays.values():
        array.flags.writeable = False
    return entry
