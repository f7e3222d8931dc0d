"""Files that are either whole or absent."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from p2p_agent.quoting import printable


@contextmanager
def replacing(path: Path, *, durable: bool = False, private: bool = False) -> Iterator[BinaryIO]:
    """Write to a hidden sibling that takes `path`'s place on success.

    With `durable`, the new content is on the disk before the old is given up. A `private` file
    is its owner's alone.
    """
    partial = path.with_name(f".{path.name}.{os.getpid()}-{threading.get_native_id()}.partial")
    try:
        if private:
            partial.touch(0o600)
        with partial.open("wb", buffering=2**16) as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def own_file(path: Path, append: bool = False) -> BinaryIO:
    """One that only its owner may read, to write in place."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND * append
    return os.fdopen(os.open(path, flags, 0o600), "wb")


def append_line(path: Path, text: str) -> None:
    """Add a dated line to a private log, in one write, so that processes can share the file."""
    with own_file(path, append=True) as file:
        file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S %z')}  {printable(text)}\n".encode())


def remembered(paths: Iterable[Path]) -> Callable[[], None]:
    """A function that puts these small files back as they are now."""
    contents = {path: path.read_bytes() for path in paths if path.is_file()}

    def put_back() -> None:
        for path, content in contents.items():
            with replacing(path) as file:
                file.write(content)

    return put_back
