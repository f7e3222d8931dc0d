"""A node's values on their way out: whole or in pieces, and again on request."""

from collections.abc import Mapping, Sequence

from p2p_agent.protocol import wire
from p2p_agent.protocol.links import Feed, Link
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.wire import Raw, Status


class Dispatch:
    def __init__(self, neighbors: Neighbors, run: int, now: float) -> None:
        self.history: dict[int, Mapping[Feed, bytes]] = {}  # the last two rounds, encoded
        self._neighbors, self._run, self._born = neighbors, run, now
        self._labels = {
            link.feed: wire.label(run, link.local, neighbors.agent_bytes * len(link.sends))
            for link in neighbors.links
        }
        self.address(neighbors.links)

    def address(self, links: Sequence[Link]) -> None:
        """Send each round to these from now on."""
        self._audiences = [
            (feed, label, [link for link in links if link.feed == feed])
            for feed, label in self._labels.items()
        ]

    def restart(self, t: int, previous: Mapping[Feed, Raw]) -> None:
        self.history.clear()
        if previous:
            self.history[t - 1] = {
                feed: wire.pack_values(label, t - 1, previous[feed])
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
        if (
            request.needs in self.history
            and request.echo > link.resent_at
            and now - link.resent_at >= pause_s
        ):
            link.resent_at = now
            data = self.history[request.needs][link.feed]
            self._send([link], request.needs, data, request.has)

    def _send(self, links: Sequence[Link], t: int, data: bytes, first: int = 0) -> None:
        outbox, size = self._neighbors.outbox, self._neighbors.piece_bytes
        if not self._neighbors.in_pieces or len(data) - wire.HEADER_BYTES <= size:
            outbox.append((links, data))
        else:
            start = wire.Piece(self._run, links[0].local, t, self._born, first, b"")
            rows = memoryview(data)[wire.HEADER_BYTES :]
            outbox += [(links, piece) for piece in wire.split(start, rows, size)]
