"""An invitation's one line, and what its author keeps of it."""

import base64
import hashlib
import secrets
import time
from typing import Annotated, Literal, NamedTuple, Self

import msgpack
from pydantic import Field

from p2p_agent.errors import InputError
from p2p_agent.files.schema import Schema
from p2p_agent.site.membership.identity import link_key
from p2p_agent.site.membership.members import Members, checked_listen

MAX_OPEN = 500  # invitations that one site remembers
_PREFIX = "p2p1_"
_LISTENERS = 4
_CHECK_BYTES, _SECRET_BYTES = 4, 20


class Invitation(NamedTuple):
    network: str
    inviter: str
    listeners: dict[str, str]  # addresses by key
    secret: bytes

    @classmethod
    def new(cls, members: Members, inviter: str) -> Self:
        listening = [member for member in members.current.values() if member.listen]
        listening.sort(key=lambda member: member.key != inviter)
        listeners = {member.key: str(member.listen) for member in listening[:_LISTENERS]}
        return cls(members.network, inviter, listeners, secrets.token_bytes(_SECRET_BYTES))

    @property
    def line(self) -> str:
        """A checksum keeps a mistyped address from being dialed. The inviter checks the secret."""
        keys = [*dict.fromkeys([self.network, self.inviter, *self.listeners])]  # each only once
        places = {bytes.fromhex(key): self.listeners.get(key) for key in keys}
        public = msgpack.packb([keys.index(self.inviter), places])
        data = public + hashlib.sha256(public).digest()[:_CHECK_BYTES] + self.secret
        return _PREFIX + base64.b32encode(data).decode().rstrip("=").lower()

    @classmethod
    def read(cls, line: str) -> Self:
        line = "".join(line.split())  # a mail program may have folded it
        try:
            code = line.removeprefix(_PREFIX).upper()
            data = base64.b32decode(code + "=" * (-len(code) % 8))
            inviter, places = msgpack.unpackb(data[: -_CHECK_BYTES - _SECRET_BYTES])
            keys = [key.hex() for key in places]
            addresses = {key.hex(): checked_listen(at) for key, at in places.items() if at}
            found = cls(keys[0], keys[inviter], addresses, data[-_SECRET_BYTES:])
            if found.line == line and all(map(link_key, keys)):
                return found
        except (ValueError, TypeError, AttributeError, IndexError, msgpack.UnpackException):
            pass
        raise InputError(
            f"this is not a whole invitation, or it has been altered. One starts with {_PREFIX};"
            " copy all of its line"
        )


def digest_of(secret: bytes) -> str:
    return hashlib.sha256(secret).hexdigest()[:32]


class Open(Schema):
    name: str
    admin: bool
    expires: float


class Invitations(Schema):
    """By the digest of each one's secret. The member list says which are used."""

    format: Literal[1] = 1
    open: Annotated[dict[str, Open], Field(max_length=MAX_OPEN)] = {}

    def without(self, name: str) -> Self:
        rest = {at: one for at, one in self.open.items() if one.name.casefold() != name.casefold()}
        return self.changed(open=rest)

    def with_(self, invitation: Invitation, name: str, admin: bool, valid_s: float) -> Self:
        """It takes the place of an earlier one for that name."""
        new = Open(name=name, admin=admin, expires=time.time() + valid_s)
        kept = [*self.without(name).open.items(), (digest_of(invitation.secret), new)]
        return self.changed(open=dict(kept[-MAX_OPEN:]))
