"""Checkpoint files: a magic line, a CRC-32, and a msgpack map of raw float arrays."""

import io
import math
import re
import threading
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgpack
import numpy as np

from p2p_agent.arrays import DOUBLE, SINGLE, Floats, Snapshot
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import replacing
from p2p_agent.protocol.wire import Raw
from p2p_agent.quoting import contrast
from p2p_agent.settings.migrations import BEFORE

FORMAT = 2  # `upgraded` reads the arrays of format 1
KEPT = 3
_MAGIC = b"p2p-agent checkpoint\n"
_BINARY = b"\xc6"  # in msgpack: bytes, whose length follows
_COPIED_BYTES = 2**26  # rounds wait for a larger snapshot to be written, though not to be synced
_READ_BYTES = 2**20

Terms = Mapping[str, str]


class Corrupt(Exception):
    pass


class Checkpoint(NamedTuple):
    steps: int
    identity: Terms
    snapshot: Snapshot


def encode(checkpoint: Checkpoint) -> bytes:
    return b"".join(_parts(checkpoint))


def _parts(checkpoint: Checkpoint, copy: bool = True) -> list[Raw]:
    """numpy copies the arrays, as msgpack would hold the interpreter lock and silence the node."""
    packer = msgpack.Packer()
    steps, identity, snapshot = checkpoint
    head = ["format", FORMAT, "steps", steps, "identity", identity, "arrays"]
    body: list[Raw] = [packer.pack_map_header(4), *map(packer.pack, head)]
    body.append(packer.pack_map_header(len(snapshot)))
    for name, array in snapshot.items():
        precision = SINGLE if array.dtype == SINGLE else DOUBLE
        raw = np.array(array, precision, copy=copy or None, order="C").ravel().data
        body += [packer.pack(name), packer.pack_array_header(2), packer.pack(array.shape)]
        body += [_BINARY + raw.nbytes.to_bytes(4), raw]
    checksum = 0
    for part in body:
        checksum = zlib.crc32(part, checksum)
    return [_MAGIC, checksum.to_bytes(4, "little"), *body]


def decode(data: bytes) -> Checkpoint:
    return _load(io.BytesIO(data))


def _load(file: BinaryIO) -> Checkpoint:
    """Raise `Corrupt` for a damaged file, and `InputError` for a sound one of a later format."""
    head, checksum = file.read(len(_MAGIC) + 4), 0
    for part in iter(partial(file.read, _READ_BYTES), b""):
        checksum = zlib.crc32(part, checksum)
    if head != _MAGIC + checksum.to_bytes(4, "little"):
        raise Corrupt
    size = file.tell()
    file.seek(len(head))
    try:
        content = msgpack.Unpacker(
            file, max_buffer_size=size, max_array_len=8, max_map_len=2**20, max_ext_len=0
        ).unpack()
        if content["format"] not in (1, FORMAT):
            raise InputError(f"has format {content['format']!r}; this release reads 1 to {FORMAT}")
        snapshot = {name: _array(shape, raw) for name, (shape, raw) in content["arrays"].items()}
        return Checkpoint(int(content["steps"]), dict(content["identity"]), snapshot)
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        msgpack.UnpackException,
    ):
        raise Corrupt from None


def _array(shape: Sequence[int], raw: bytes) -> Floats:
    """The length tells the precision."""
    count = math.prod(map(int, shape))
    return np.frombuffer(raw, SINGLE if len(raw) == 4 * count else DOUBLE, count).reshape(shape)


def upgraded(snapshot: Snapshot, dimension: int, width: int) -> Snapshot:
    """In format 1, an audit had the slope test's place, with none to two votes for its one.

    A field kept its momentum under another name.
    """
    arrays = {**snapshot}
    if "rule.estimator" in arrays:
        arrays.setdefault("rule.momentum", arrays["rule.estimator"])
    if "rule.audit score" not in arrays:
        return arrays
    arrays["rule.slope score"] = arrays.pop("rule.audit score")
    first, before = dimension + 2, arrays["values"].shape[1]
    for name in filter(re.compile(r"values|forged|sent\d+").fullmatch, snapshot):
        if before != width:  # else its one vote was the same
            rows = np.delete(
                arrays[name].reshape(-1, before), np.s_[first : first + before - width + 1], 1
            )
            arrays[name] = np.insert(rows, first, 0, axis=1)
    return arrays


def steps_of(path: Path) -> int:
    """From a checkpoint's name; 0 for any other file."""
    match = re.fullmatch(r"round-([0-9]{9,})\.ckpt", path.name)
    return int(match[1]) if match else 0


def identity_in(folder: Path) -> Terms | None:
    """That of the run whose checkpoints lie there, if any do."""
    for path in folder.glob("*.ckpt"):
        with suppress(OSError, Corrupt, InputError), path.open("rb") as file:
            return _load(file).identity
    return None


def worth_keeping(held: Iterable[int], newest: int, interval: int) -> set[int]:
    """The one just written, and the last `KEPT` periodic ones: others may hold those too."""
    periodic = sorted(steps for steps in held if steps <= newest and steps % interval == 0)
    return {newest, *periodic[-KEPT:]}


def whole_since(steps: int, snapshot: Snapshot) -> int:
    """The checkpoint since which no round went without a neighbor, and none was skipped."""
    if "whole_since" in snapshot:
        return int(snapshot["whole_since"][0])
    return 0 if "exact" not in snapshot or snapshot["exact"][0] else steps


def usable_starts(held: Sequence[int], interval: int, since: int) -> list[int]:
    """Round 0 counts as the oldest periodic checkpoint, so a node that is far along forgets it.

    Going back is for nodes that were in step. Before `since`, the newest's `whole_since`, a
    neighbor fell behind: to go back to what that one holds would undo everyone else's work.
    """
    young = sum(steps % interval == 0 for steps in held) < KEPT
    return [steps for steps in (*[0] * young, *held[-KEPT - 2 :]) if steps >= since]


class Checkpoints:
    """One node's folder of them."""

    def __init__(
        self,
        folder: Path,
        identity: Terms,
        interval: int,
        as_in: Callable[[Terms], Terms] | None = None,
    ) -> None:
        """`as_in` words the identity as a stored one is worded."""
        self._as_in = as_in or (lambda _: identity)
        self.folder, self._identity, self._interval = folder, identity, interval
        self.corrupt: list[Path] = []
        self._writer = ThreadPoolExecutor(1, "checkpoint")
        self._held: dict[int, Path] = {}  # as the last write left them, if it went well
        self._writing: Future[None] | None = None

    def _files(self) -> dict[int, Path]:
        return {steps: path for path in self.folder.glob("*.ckpt") if (steps := steps_of(path))}

    def _path(self, steps: int) -> Path:
        return self.folder / f"round-{steps:09}.ckpt"

    def starts(self) -> list[int]:
        """The steps after which this node can start."""
        sound, since = [], 0
        for steps, path in sorted(self._files().items()):
            try:
                since = whole_since(steps, self.read(steps))
                sound.append(steps)
            except Corrupt:
                self.corrupt.append(path)
        return usable_starts(sound, self._interval, since)

    def read(self, steps: int) -> Snapshot:
        path = self._path(steps)
        try:
            with path.open("rb") as file:
                checkpoint = _load(file)
        except OSError:
            raise Corrupt from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if checkpoint.steps != steps:
            raise Corrupt
        both = checkpoint.identity, self._as_in(checkpoint.identity)
        for name in {**both[1], **both[0]}:
            theirs, ours = (str(terms.get(name, BEFORE.get(name, "not set"))) for terms in both)
            if theirs != ours:
                shown = contrast(theirs, ours)
                raise InputError(f"{path}: belongs to a run that differs in {name}{shown}")
        return checkpoint.snapshot

    def write(self, steps: int, snapshot: Snapshot) -> None:
        """Return once the snapshot may change, and go on in the background. Call `wait` first."""
        copy, written = sum(a.nbytes for a in snapshot.values()) <= _COPIED_BYTES, threading.Event()
        parts = _parts(Checkpoint(steps, self._identity, snapshot), copy)
        self._writing = self._writer.submit(self._store, steps, parts, written)
        if not copy:
            self._writing.add_done_callback(lambda _: written.set())  # it may fail
            written.wait()

    def wait(self, block: bool = True) -> None:
        """Raise the `OSError` of the last write, if it had one."""
        if self._writing is not None and (block or self._writing.done()):
            writing, self._writing = self._writing, None
            writing.result()

    def _store(self, steps: int, parts: Sequence[Raw], written: threading.Event) -> None:
        held, self._held = self._held, {}
        if not held or not self.folder.is_dir():
            self.folder.mkdir(parents=True, exist_ok=True)
            for leftover in self.folder.glob(".*.partial"):  # of a node that was killed as it wrote
                leftover.unlink(missing_ok=True)
            held = self._files()
        path = held[steps] = self._path(steps)
        with replacing(path, durable=True) as file:
            file.writelines(parts)
            written.set()
        for stale in held.keys() - worth_keeping(held, steps, self._interval):
            held.pop(stale).unlink(missing_ok=True)
        self._held = held
