"""The one way in which long messages travel: in pieces, in order, and again from the first gap."""

from collections.abc import Iterator

from p2p_agent.protocol import wire
from p2p_agent.protocol.wire import Piece, Raw

PIECE_BYTES = 2**16


def split(first: Piece, whole: Raw, size: int) -> Iterator[bytes]:
    """The messages from `first`, which has no rows yet, to the end."""
    for at in range(max(0, first.offset), len(whole), size):
        yield wire.encode(first._replace(offset=at, rows=bytes(whole[at : at + size])))


def join(held: bytearray, piece: Piece) -> None:
    """A piece that comes after a gap is dropped, and asked for again."""
    if 0 <= piece.offset <= len(held):
        held += piece.rows[len(held) - piece.offset :]
