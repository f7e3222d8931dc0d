"""What a private node keeps to go on from: the record of all, and checkpoints of its own."""

import secrets
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

import msgpack
import numpy as np

from p2p_agent.engine import Engine
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import own_file, replacing
from p2p_agent.files.results import writing
from p2p_agent.files.schema import digest
from p2p_agent.node.checkpoints import Checkpoints
from p2p_agent.node.identity import Identity
from p2p_agent.privacy.record import Entries, Record
from p2p_agent.settings.peers import Peers

_OF_ROUNDS = {"rounds", "mean", "whole"}
_DAMAGE = (OSError, ValueError, TypeError, LookupError, msgpack.UnpackException)


class Memory:
    """For a run that is never resumed: it keeps nothing on the disk."""

    way_on = "ask again"
    sent_bytes = 0  # up to the checkpoint that was restored

    def __init__(self) -> None:
        self.record = Record(Entries(), lambda *_: None)
        self.secret_seed: int | None = secrets.randbits(128)  # no draw need ever come again

    def restore(self, peers: Peers, engine: Engine) -> int:
        return 0

    def enrol(self, agents: Collection[int]) -> None: ...

    def save(self, engine: Engine, steps: int, sent_bytes: int) -> None: ...

    def wait(self) -> None: ...


class Store(Memory):
    """Each round overwrites a small file with no wait for the disk, so that none is done twice."""

    way_on = "go on with --resume"

    def __init__(self, folder: Path, terms: Mapping[str, str]) -> None:
        self._folder, self._run = folder, digest({**terms, "rounds": ""})
        self._whole, self._round = folder / "record.msgpack", folder / "last-round.msgpack"
        self._checksum = folder / "fingerprint.txt"
        if self._checksum.exists() and not self._checksum.stat().st_size:
            self._checksum.unlink()  # an earlier start never came to know it
        self._checkpoints: Checkpoints | None = None
        self._saved = 0
        self.record, self.secret_seed = Record(self._read(), self._write), None

    def _read(self) -> Entries:
        if not self._whole.exists():
            return Entries()
        try:
            entries = self._entries(self._whole)
        except _DAMAGE:
            raise InputError(
                f"{self._whole}: it is damaged, or of a later release. Remove it only if another"
                " site still has its own, which this node then takes up"
            ) from None
        with suppress(*_DAMAGE):
            if (latest := self._entries(self._round)).rounds > entries.rounds:
                return entries.changed(**{key: getattr(latest, key) for key in _OF_ROUNDS})
        return entries

    def _entries(self, path: Path) -> Entries:
        (unpacker := msgpack.Unpacker(max_buffer_size=0)).feed(path.read_bytes())
        run, checksum, data = unpacker.unpack()
        if zlib.crc32(data) != checksum:
            raise ValueError
        if run != self._run:
            raise InputError(f"{path}: belongs to a run with other settings; choose another --out")
        return Entries.model_validate(msgpack.unpackb(data))

    def _write(self, entries: Entries, only_a_round: bool) -> None:
        data = msgpack.packb(entries.model_dump(include=_OF_ROUNDS if only_a_round else None))
        with writing(self._folder):
            whole = replacing(self._whole, durable=True, private=True)
            with own_file(self._round) if only_a_round else whole as file:
                file.write(msgpack.packb([self._run, zlib.crc32(data), data]))
            if not only_a_round:  # it may be of a record that has been given up
                self._round.unlink(missing_ok=True)

    def restore(self, peers: Peers, engine: Engine) -> int:
        """Give the engine the newest checkpoint that the record has reached. Return its steps."""
        identity, most = Identity(peers, engine), self.record.entries.rounds + 1
        self._checkpoints = Checkpoints(
            self._folder, identity.terms, peers.checkpoint_interval, identity.as_in
        )
        self._saved = max((s for s in self._checkpoints.starts() if s <= most), default=0)
        if self._saved:
            engine.restore(snapshot := self._checkpoints.read(self._saved))
            self.sent_bytes = int(snapshot.get("sent_bytes", [0])[0])
        self._check_rows(engine)
        return self._saved

    def enrol(self, agents: Collection[int]) -> None:
        """Call it after a roll call. A site that was in exact totals must have its checksum."""
        if self._checksum.exists():
            return
        if any({*one.among} & {*agents} for one in self.record.entries.exposures):
            raise self._changed("may have changed, as this file is missing,")
        self._keep_checksum(b"")  # it is known once the rows are prepared

    def _check_rows(self, engine: Engine) -> None:
        own = f"{engine.problem.fingerprint}\n".encode()
        if not (kept := self._checksum.read_bytes()):
            self._keep_checksum(own)
        elif kept != own:
            raise self._changed("have changed")

    def _keep_checksum(self, text: bytes) -> None:
        with writing(self._folder), replacing(self._checksum, durable=True, private=True) as file:
            file.write(text)

    def _changed(self, how: str) -> InputError:
        return InputError(
            f"{self._checksum}: this site's rows {how} since the run began. Totals before and after"
            " would show the change, so put that right, or start a new run at every site"
        )

    def save(self, engine: Engine, steps: int, sent_bytes: int) -> None:
        if self._checkpoints and steps > self._saved:
            self.wait()
            self._write(self.record.entries, only_a_round=False)
            sent = {"sent_bytes": np.array([float(sent_bytes)])}
            self._checkpoints.write(steps, engine.snapshot() | sent)
            self._saved = steps

    def wait(self) -> None:
        with writing(self._folder):
            if self._checkpoints:
                self._checkpoints.wait()
