"""A site's folder. Each file is replaced whole. The member list, written last, makes it a home."""

import fcntl
import json
import secrets
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import Field

from p2p_agent.errors import InputError
from p2p_agent.files.atomic import append_line, own_file, replacing
from p2p_agent.files.schema import Schema, after
from p2p_agent.files.text import read_text
from p2p_agent.files.toml import read_toml, validate
from p2p_agent.site.membership.identity import Identity, MemberKey
from p2p_agent.site.membership.invitations import Invitations
from p2p_agent.site.membership.members import Members, Signed
from p2p_agent.site.policy import FORMAT, Policy, commented, known_format

S = TypeVar("S", bound=Schema)
_MAX_FILE_BYTES = 2**24
_CHANGING, _SERVING = ".changing", ".serving"  # locks
Format = Annotated[int, after(known_format)]


class _Secret(Schema):
    format: Format = FORMAT
    seed: str = Field(repr=False)


class _List(Schema):
    format: Format = FORMAT
    network: MemberKey
    changes: list[Signed]


class Approvals(Schema):
    format: Format = FORMAT
    members: list[MemberKey] = []
    askers: dict[str, MemberKey] = {}  # whom the policy's names stand for
    waiting: dict[str, str] = {}  # requests, by their digests
    approved: list[str] = []  # digests


_NAMES: dict[type[Schema], str] = {
    _Secret: "secret.key",
    _List: "members.json",
    Invitations: "invitations.json",
    Approvals: "approvals.json",
}


class Home:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.policy_file, self.log_file = folder / "site.toml", folder / "site.log"
        self.list_file, self.key_file = folder / _NAMES[_List], folder / _NAMES[_Secret]
        self.results, self.scratch = folder / "results", folder / "scratch"
        self.socket = folder / "serve.sock"

    @classmethod
    def open(cls, folder: Path) -> "Home":
        if not (home := cls(folder)).list_file.exists():
            cause = "its `create` or `join` did not end; run that again"
            if not home.key_file.exists():
                cause = "make one with `p2p-site create` or `p2p-site join`"
            raise InputError(f"{folder}: not a site's home; {cause}")
        return home

    def command(self, name: str) -> str:
        """To paste into a shell."""
        return f"p2p-site {name} {shlex.quote(str(self.folder))}"

    def make_key(self) -> None:
        """One that an earlier try has left is kept, as the inviter may have admitted it."""
        if self.list_file.exists():
            raise InputError(f"{self.folder}: is a site's home already; choose another folder")
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with self.locked():
                if not self.key_file.exists():
                    self.write(_Secret(seed=secrets.token_hex(32)))
        except OSError as error:
            raise InputError(f"{self.folder}: cannot make a home there: {error.strerror}") from None

    def unmake(self) -> None:
        """Take back `make_key`."""
        for path in (self.key_file, self.folder / _CHANGING):
            path.unlink()
        with suppress(OSError):
            self.folder.rmdir()

    def settle(self, policy: Policy, members: Members) -> None:
        with self.locked():
            with replacing(self.policy_file, durable=True, private=True) as file:
                file.write(commented(policy).encode())
            self.write(Approvals(members=[*members.current]))
            self.write(_List(network=members.network, changes=members.changes))

    @cached_property
    def identity(self) -> Identity:
        try:
            return Identity(bytes.fromhex(self.read(_Secret).seed))
        except ValueError:  # its message could quote the secret
            raise InputError(f"{self.key_file}: it is damaged; restore it from a backup") from None

    def policy(self) -> Policy:
        content, text = read_toml(self.policy_file)
        return validate(Policy, content, self.policy_file, text)

    def members(self) -> Members:
        stored = self.read(_List)
        members, fault = Members(stored.network).merged(stored.changes)
        if fault:
            raise InputError(f"{self.list_file}: {fault}; copy another member's over it")
        return members

    def change(self, changes: Iterable[Signed]) -> None:
        """Add changes that this site has signed or checked."""
        with self.locked():
            before = self.members()
            members, fault = before.merged(changes)
            if members.digest != before.digest:
                self.write(_List(network=members.network, changes=members.changes))
            elif fault:
                raise InputError(f"{self.list_file}: the change is refused: {fault}")

    def note(self, text: str) -> None:
        append_line(self.log_file, text)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """For reading a file and writing it again. A process holds it for no more than that."""
        with own_file(self.folder / _CHANGING) as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    @contextmanager
    def serving(self) -> Iterator[None]:
        with own_file(self.folder / _SERVING) as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{self.folder}: is being served already") from None
            yield

    def read(self, schema: type[S]) -> S:
        path = self.folder / _NAMES[schema]
        try:
            content = json.loads(read_text(path, _MAX_FILE_BYTES)) if path.exists() else {}
        except (ValueError, RecursionError):
            raise InputError(f"{path}: it is damaged") from None
        return validate(schema, content, path)

    def write(self, content: Schema) -> None:
        with replacing(self.folder / _NAMES[type(content)], durable=True, private=True) as file:
            file.write(content.model_dump_json(indent=1).encode() + b"\n")
