"""Every message, and the one place where bytes from the network are parsed.

A message is one msgpack array: [protocol version, type, *fields]. Vectors are raw little-endian
float64, or float32 for a neural network's iterates; ids are raw little-endian int64.

Values are nearly all the traffic. Their one field is binary: run, sender and round as int64, then
the rows. So they are written with one copy, and read where they lie. All that comes before the
round, their *label*, is the same in every message on a link, so it is compared and never parsed.
A difference has the same form.
"""

import struct
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, get_args, get_origin

import msgpack
import numpy as np

from p2p_agent import arrays
from p2p_agent.algorithms.quantizer import widened
from p2p_agent.arrays import DOUBLE, Floats, Ints, Precision, is_sound

VERSION = 4
LABEL_BYTES = 24
HEADER_BYTES = LABEL_BYTES + 8  # with the round
CHECKSUM_BYTES = 4
MAX_TEXT = 4096
MAX_BLANK_BYTES = 15 * 2**20

Raw = bytes | memoryview
Arrival = tuple[str | None, bytes]
"""A message, after the public key that its connection was made with."""
PIECE_BYTES = 2**16


class Rejected(Exception):
    """A peer's fault. `reason` is one of a few fixed words, under which it is counted."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(reason, detail)
        self.reason, self.detail = reason, detail


class OtherVersion(Rejected):
    """In every version, a greeting starts with the version, the type 1, 7 or 9, run and sender."""

    def __init__(self, fields: tuple[object, ...]) -> None:
        detail = f"protocol version {fields[0]}, and ours is {VERSION}"
        super().__init__("wrong-version", f"{detail}; install the same release on every node")
        self.sender = fields[3] if len(fields) > 3 and fields[1] in (1, 7, 9) else None


class Values(NamedTuple):
    """The rows z of round `round` that the receiver's agents need, in id order."""

    run: int
    sender: int
    round: int
    rows: Raw


class Difference(NamedTuple):
    """`Values` under `algorithm.bits`, for a receiver that holds those of the round before.

    `rows` is a CRC-32 of that base, and then each agent's record of `Copies.differences`.
    """

    run: int
    sender: int
    round: int
    rows: Raw


class Coded(NamedTuple):
    """The `rows` of a `Difference`, parsed."""

    base: int
    records: arrays.Records


class Piece(NamedTuple):
    """The bytes from `offset` on of what is too long for one message: see `split`."""

    run: int
    sender: int
    round: int
    born: float  # tells one start of the sender from the next
    offset: int
    rows: bytes
    digest: bytes = b""  # of an entry of a gather, which then stands in place of the round
    coded: bool = False  # it is of a `Difference`


class Status(NamedTuple):
    """Greeting, heartbeat, request and goodbye in one. Any copy of it can stand for any other."""

    run: int
    sender: int
    receiver: int
    terms: dict[str, str]
    hears: bool  # the sender has lately heard from the receiver
    oldest: int  # the first round whose values the sender can still give
    newest: int  # the last round that it has sent, or -1
    needs: int  # a round to send again, or -1
    starts: tuple[int, ...]  # see `Meeting`, as for the next two
    checkpoint: int
    depth: int
    outcome: str  # empty while the sender is running
    has: int  # the bytes of `needs` that have come in pieces
    clock: float  # the sender's
    echo: float  # the `clock` of the status that prompted a request
    whole: bool = False  # the request is for `Values`, as a `Difference` would not do


class Progress(NamedTuple):
    """To the collector, a few times a second."""

    run: int
    agents: bytes
    round: int
    state: str
    waiting_for: bytes
    lost: bytes
    readings: dict[str, bytes]
    numbers: dict[str, float]


class Sample(NamedTuple):
    """To the collector: some agents' iterates after `round` rounds."""

    run: int
    agents: bytes
    round: int
    time: float
    x: bytes
    readings: dict[str, bytes]


class Notice(NamedTuple):
    """To the collector: an event, as told by the node that hosts agent `sender`."""

    run: int
    sender: int
    round: int
    time: float
    kind: str
    agents: bytes
    text: str


class Blank(NamedTuple):
    """To the collector, at the end: a `model.json` with no parameters, but what a finish found."""

    run: int
    agents: bytes
    round: int
    document: bytes


class Holdings(NamedTuple):
    """The entries of a `Gather` that the sender has, and wants."""

    run: int
    sender: int
    topic: str
    hears: bool
    listing: bytes
    depth: int
    wants: bytes


class Records(NamedTuple):
    """To the collector: what a problem has made in a round, for its kind's `Recorder`."""

    run: int
    agents: bytes
    round: int
    rows: bytes


class Beat(NamedTuple):
    """Greeting, heartbeat and request of a node in `Lockstep`."""

    run: int
    sender: int
    terms: dict[str, str]
    hears: bool
    epoch: int
    step: int
    label: bytes  # of the epoch's roll call, once the sender has closed that
    ended: bool
    stamps: bytes  # the latest clock that it knows of each member
    wants: bytes  # the members whose texts the receiver is to pass on


class Part(NamedTuple):
    """The bytes from `offset` on of what a member has said at one step of `Lockstep`."""

    run: int
    sender: int
    epoch: int
    step: int
    member: int
    label: bytes
    size: int
    offset: int
    data: bytes


Message = (
    Values
    | Status
    | Progress
    | Sample
    | Notice
    | Blank
    | Piece
    | Holdings
    | Records
    | Beat
    | Part
    | Difference
)
Report = Progress | Sample | Notice | Blank | Records
_TYPES: tuple[type[Message], ...] = get_args(Message)


def _layout(kind: type[Message]) -> tuple[tuple[type, ...], list[tuple[int, type]]]:
    """A message's field types, and for each dict or tuple among them the type of its items."""
    hints = [int, int, *kind.__annotations__.values()]
    containers = [
        (index, get_args(hint)[get_origin(hint) is dict])
        for index, hint in enumerate(hints)
        if get_origin(hint)
    ]
    return tuple(get_origin(hint) or hint for hint in hints), containers


# In msgpack: [VERSION, type, binary whose length follows]
_VALUES, _DIFFERENCE = (bytes([0x93, VERSION, _TYPES.index(k), 0xC6]) for k in (Values, Difference))
_LAYOUTS = {
    (VERSION, n): (kind, *_layout(kind))
    for n, kind in enumerate(_TYPES)
    if kind not in (Values, Difference)
}
_PIECE = bytes([0x92 + len(Piece._fields), VERSION, _TYPES.index(Piece)])
_LONG_BYTES = 2**20
_ROUND = struct.Struct("<q")
_pack = msgpack.Packer().pack  # its buffer is reused


def label(run: int, sender: int, row_bytes: int, coded: bool = False) -> bytes:
    start = _DIFFERENCE if coded else _VALUES
    return start + (24 + row_bytes).to_bytes(4) + struct.pack("<2q", run, sender)


def is_coded(data: bytes) -> bool:
    return data.startswith(_DIFFERENCE)


def pack_values(label: bytes, t: int, rows: Raw) -> bytes:
    return b"".join((label, _ROUND.pack(t), rows))


def unpack_values(data: bytes, row_bytes: int, precision: Precision) -> tuple[int, Floats]:
    """The round and the rows of a message whose label says that they take `row_bytes`."""
    if len(data) != HEADER_BYTES + row_bytes:
        raise Rejected("malformed")
    return _ROUND.unpack_from(data, LABEL_BYTES)[0], sound_rows(data, precision, HEADER_BYTES)


def sound_rows(data: bytes | bytearray, precision: Precision, offset: int = 0) -> Floats:
    rows = np.frombuffer(data, precision, -1, offset)
    if not is_sound(rows):
        raise Rejected("non-finite")
    return rows


def pack_coded(base: int, records: arrays.Records) -> bytes:
    return base.to_bytes(CHECKSUM_BYTES, "little") + records.tobytes()


def unpack_difference(data: bytes, size: int, layout: Precision) -> tuple[int, Coded]:
    """As `unpack_values`."""
    if len(data) != HEADER_BYTES + size:
        raise Rejected("malformed")
    return _ROUND.unpack_from(data, LABEL_BYTES)[0], sound_coded(data, layout, HEADER_BYTES)


def sound_coded(data: bytes | bytearray, layout: Precision, offset: int = 0) -> Coded:
    records = np.frombuffer(data, layout, -1, offset + CHECKSUM_BYTES)
    if not (is_sound(records["votes"].ravel()) and np.isfinite(widened(records["scales"])).all()):
        raise Rejected("non-finite")
    return Coded(int.from_bytes(data[offset : offset + CHECKSUM_BYTES], "little"), records)


def of_round(t: int) -> Callable[[bytes], bool]:
    """A quick guess, with nothing checked, at whether a message brings round t nearer its end."""
    mark = _ROUND.pack(t)
    return lambda data: data.startswith(mark, LABEL_BYTES) or data.startswith(_PIECE)


def encode(message: Message) -> bytes:
    if isinstance(message, Values | Difference):
        run, sender, t, rows = message
        coded = type(message) is Difference
        return pack_values(label(run, sender, memoryview(rows).nbytes, coded), t, rows)
    if type(message) is Sample and len(message.x) > _LONG_BYTES:  # msgpack would keep a copy
        *head, x, readings = VERSION, _TYPES.index(Sample), *message
        start = bytes([0x92 + len(message)]), *map(_pack, head), b"\xc6" + len(x).to_bytes(4)
        return b"".join((*start, x, _pack(readings)))
    return _pack((VERSION, _TYPES.index(type(message)), *message))


def decode(data: bytes) -> Message:
    framed = len(data) >= HEADER_BYTES and data.startswith((_VALUES, _DIFFERENCE))
    if framed and int.from_bytes(data[4:8]) == len(data) - 8:
        content = *struct.unpack_from("<3q", data, 8), memoryview(data)[HEADER_BYTES:]
        return Difference._make(content) if is_coded(data) else Values._make(content)
    fields = None
    try:
        fields = msgpack.unpackb(
            data,
            use_list=False,
            max_array_len=32,
            max_map_len=128,
            max_str_len=MAX_TEXT,
            max_ext_len=0,
        )
        kind, field_types, containers = _LAYOUTS[fields[:2]]
    except (ValueError, TypeError, KeyError):
        match fields:
            case (int(version), _, *_) if version != VERSION:
                raise OtherVersion(tuple(fields)) from None
        raise Rejected("malformed") from None
    if tuple(map(type, fields)) != field_types:  # not isinstance: True is an int
        raise Rejected("malformed")
    for index, item_type in containers:
        items = field = fields[index]
        if type(field) is dict:
            items = field.values() if {*map(type, field)} <= {str} else [None]
        if not {*map(type, items)} <= {item_type}:
            raise Rejected("malformed")
    return tuple.__new__(kind, fields[2:])


def pack_floats(array: Floats, precision: Precision = DOUBLE) -> bytes:
    return array.astype(precision, copy=False).tobytes()


def view_floats(array: Floats, precision: Precision) -> Raw:
    """As `pack_floats`, but with no copy, so for `pack_values` at once."""
    return np.ascontiguousarray(array, precision).data


def unpack_floats(data: Raw, count: int, precision: Precision = DOUBLE) -> Floats:
    if len(data) != (size := precision.itemsize * count):
        raise misfit(data, size)
    return np.frombuffer(data, precision)


def misfit(data: Raw, size: int) -> Rejected:
    """For bytes that should have been `size` long."""
    return Rejected("oversized" if len(data) > size else "malformed")


def pack_ids(ids: Iterable[int]) -> bytes:
    return np.fromiter(ids, "<i8").tobytes()


def unpack_ids(data: bytes) -> Ints:
    if len(data) % 8:
        raise Rejected("malformed")
    return np.frombuffer(data, "<i8")


def split(first: Piece, whole: Raw, size: int) -> Iterator[bytes]:
    """The one way in which long messages travel: from `first`, which has no rows yet, in order."""
    for at in range(max(0, first.offset), len(whole), size):
        yield encode(first._replace(offset=at, rows=bytes(whole[at : at + size])))


def join(held: bytearray, piece: Piece) -> None:
    """A piece that comes after a gap is dropped, and asked for again."""
    if 0 <= piece.offset <= len(held):
        held += piece.rows[len(held) - piece.offset :]
