"""Every message of a standing network, and the one place where their bytes are parsed.

A message is one msgpack array: [protocol version, type, fields by name].
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

import msgpack
from pydantic import Field

from p2p_agent.files.schema import Schema
from p2p_agent.limits import MAX_SITES
from p2p_agent.site.membership.identity import MemberKey
from p2p_agent.site.membership.members import Signed

VERSION = 1
MAX_REQUEST, MAX_REASON = 2**18, 1000
KEPT = "a fault at the site; its owner has the cause"
SEE_LOG = "its owner's log has the place"

Id = Annotated[str, Field(pattern=r"^[0-9a-f]{12}$")]
Reason = Annotated[str, Field(max_length=MAX_REASON)]
Request = Annotated[str, Field(max_length=MAX_REQUEST)]  # a topology's tables, as JSON
Offset = Annotated[int, Field(ge=0, lt=2**62)]

# On one link.


class Hello(Schema):
    """Each second. A listener says whom it reaches, and over how many links."""

    digest: str  # of the sender's member list
    reach: Annotated[dict[MemberKey, Literal[1, 2]], Field(max_length=MAX_SITES)] = {}


class MemberList(Schema):
    changes: list[Signed]


class TurnedAway(Schema):
    why: Literal["unknown", "removed", "no inviter"]


class Parcel(Schema):
    """A letter, which only those with a seal can open."""

    sender: MemberKey
    seals: Annotated[dict[MemberKey, bytes], Field(max_length=MAX_SITES)]
    body: bytes
    relays: Literal[0, 1, 2] = 0  # so far


# In a parcel. What matters is sent again until it is answered.


class Join(Schema):
    secret: bytes
    card: Signed


class Welcome(Schema):
    refusal: Reason = ""
    changes: list[Signed] = []


class Call(Schema):
    id: Id
    request: Request
    sites: Annotated[list[MemberKey], Field(max_length=MAX_SITES)]  # the agents, in order


State = Literal["checking", "waiting", "ready", "running", "declined", "ended"]


class Answer(Schema):
    """A site's state, and the next of its reports."""

    id: Id
    state: State
    reason: Reason = ""
    ticket: Id | None = None  # drawn by the site, so that no old `Start` can be played to it
    settled: Annotated[str, Field(max_length=40)] = ""  # the kind, if the request leaves it open
    min_sites: int = 0
    offset: Offset = 0
    data: bytes = b""


class Start(Schema):
    id: Id
    tickets: dict[MemberKey, Id]
    absent: dict[MemberKey, Reason]


class Receipt(Schema):
    """Each second, and for reports: the asker is there, and has so many bytes of them."""

    id: Id
    offset: Offset


class End(Schema):
    id: Id


class Talk(Schema):
    """From one site's node to others'."""

    id: Id
    data: bytes


# Between `serve` and the site's own commands.


class Site(Schema):
    name: str
    key: str  # of its links
    absent: str | None = None


class Ask(Schema):
    request: Request
    wait_s: float  # for approvals


class Query(Schema):
    """For a `Presence`. First, `serve` reads the member list afresh."""


class Presence(Schema):
    up: list[MemberKey]
    linked: list[MemberKey]  # with no listener between
    troubles: dict[MemberKey, str]  # what a listener has said of this site


class News(Schema):
    text: str
    fatal: bool = False
    of_input: bool = False


class Begun(Schema):
    """Also to a site's worker."""

    id: Id
    sites: list[Site]
    settled: str = ""


class Reports(Schema):
    agent: int
    data: bytes
    last: bool
    reason: str = ""  # if it has broken off


# Between `serve` and a worker.


class Job(Schema):
    id: Id
    asker: str
    request: Request
    agent: int


class Verdict(Schema):
    refusal: Reason = ""
    settled: str = ""
    min_sites: int = 0


class Passed(Schema):
    """To these agents, or from this one. With none, there are new reports."""

    agents: list[int]
    data: bytes


OnLink = Hello | MemberList | TurnedAway | Parcel
Letter = Join | Welcome | Call | Answer | Start | Receipt | End | Talk
Local = Ask | Query | Presence | News | Begun | Reports | Job | Verdict | Passed
_TYPES: Mapping[str, type[Schema]] = {t.__name__: t for t in get_args(OnLink | Letter | Local)}


class Unreadable(Exception):
    """A peer's fault."""


class OtherRelease(Unreadable):
    def __init__(self, version: int) -> None:
        super().__init__(f"it is of another release: its protocol is {version}, and ours {VERSION}")


def encode(message: Schema) -> bytes:
    return msgpack.packb([VERSION, type(message).__name__, message.model_dump()])


def decode(data: bytes, expected: Any) -> Any:
    """One of the `expected` types."""
    try:
        version, *rest = msgpack.unpackb(
            data, max_ext_len=0, max_array_len=2**14, max_map_len=2**10
        )
        if type(version) is int and version != VERSION:
            raise OtherRelease(version)
        name, fields = rest
        if issubclass(kind := _TYPES[name], expected):
            return kind.model_validate(fields)
    except (ValueError, TypeError, KeyError, msgpack.UnpackException):
        pass
    raise Unreadable("it cannot be read")
