"""A node's values on their way out: whole or in pieces, and again on request."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from p2p_agent.arrays import Precision
from p2p_agent.protocol import wire
from p2p_agent.protocol.links import Feed, Link
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.wire import Raw, Status


class Coding(NamedTuple):
    """What `algorithm.bits` adds."""

    layout: Precision  # of one agent's difference
    feeds: Collection[Feed]  # those that are posted as differences
    whole: Callable[[int, Feed], Raw | None]  # a round's rows, unless they are just being changed


class Dispatch:
    def __init__(self, neighbors: Neighbors, run: int, now: float, coding: Coding | None) -> None:
        self._coding = coding
        self.history: dict[int, Mapping[Feed, bytes]] = {}  # the last two rounds, encoded
        self._neighbors, self._run, self._born = neighbors, run, now
        self._labels = {
            link.feed: wire.label(run, link.local, neighbors.agent_bytes * len(link.sends))
            for link in neighbors.links
        }
        self._posted_labels = dict(self._labels)
        for link in neighbors.links:
            if coding and link.feed in coding.feeds:
                size = wire.CHECKSUM_BYTES + coding.layout.itemsize * len(link.sends)
                self._posted_labels[link.feed] = wire.label(run, link.local, size, coded=True)
        self.address(neighbors.links)

    def address(self, links: Sequence[Link]) -> None:
        """Send each round to these from now on."""
        self._audiences = [
            (feed, label, [link for link in links if link.feed == feed])
            for feed, label in self._posted_labels.items()
        ]

    def restart(self, t: int, previous: Mapping[Feed, Raw]) -> None:
        """Empty rows stand for those that `Coding.whole` gives."""
        self.history.clear()
        if previous:
            self.history[t - 1] = {
                feed: wire.pack_values(label, t - 1, previous[feed]) if previous[feed] else b""
                for feed, label in self._labels.items()
            }

    def post(self, t: int, rows: Mapping[Feed, Raw]) -> None:
        messages = self.history[t] = {}
        self.history.pop(t - 2, None)
        for feed, label, links in self._audiences:
            data = messages[feed] = wire.pack_values(label, t, rows[feed])
            if takers := [link for link in links if link.oldest <= t]:  # the others are past it
                self._send(takers, t, data)

    def answer(self, link: Link, request: Status, now: float, pause_s: float) -> None:
        """Send what a neighbor lacks, unless that may still be on its way.

        A request names the status that prompted it. If that left after our last resend, the resend
        should have come first. So one loss costs one resend, however slow the link.
        """
        t, has = request.needs, request.has
        if request.whole and t < min(self.history, default=0):  # it is going to leap
            t, has = max(self.history), 0
        if (
            t not in self.history
            or request.echo <= link.resent_at
            or now - link.resent_at < pause_s
        ):
            return
        data = self.history[t][link.feed]
        if self._coding and (not data or (request.whole and wire.is_coded(data))):
            if (rows := self._coding.whole(t, link.feed)) is None:
                return
            data = wire.pack_values(self._labels[link.feed], t, rows)
        link.resent_at = now
        self._send([link], t, data, has)

    def _send(self, links: Sequence[Link], t: int, data: bytes, first: int = 0) -> None:
        outbox, size = self._neighbors.outbox, self._neighbors.piece_bytes
        if not self._neighbors.in_pieces or len(data) - wire.HEADER_BYTES <= size:
            outbox.append((links, data))
        else:
            start = wire.Piece(
                self._run, links[0].local, t, self._born, first, b"", coded=wire.is_coded(data)
            )
            rows = memoryview(data)[wire.HEADER_BYTES :]
            outbox += [(links, piece) for piece in wire.split(start, rows, size)]
