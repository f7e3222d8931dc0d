"""Over which link a message came, or else why it is turned away. It keeps no state."""

from collections.abc import Mapping

from p2p_agent.files.schema import digest
from p2p_agent.graphs.ids import name_agents
from p2p_agent.protocol import wire
from p2p_agent.protocol.links import Link
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.wire import Beat, Difference, Message, Piece, Rejected, Status, Values
from p2p_agent.quoting import contrast


class Admission:
    """A neighbor's values are in `by_label`, under (station, key, label). Ask `admit` of the rest.

    The label holds the run, the sender and the length, so one look-up checks them all.
    """

    def __init__(self, neighbors: Neighbors, terms: Mapping[str, str]) -> None:
        self.terms, self._neighbors, self._rounds = dict(terms), neighbors, neighbors.peers.rounds
        self.run = int(digest(self.terms), 16)
        self.by_label = {
            (link.local, link.key, wire.label(self.run, link.remote, size, coded)): link
            for link in neighbors.links
            for size, coded in [(link.row_bytes, False), (link.coded_bytes, True)]
            if size
        }

    def admit(self, station: int, key: str | None, message: Message) -> tuple[Link, Status | Piece]:
        """A neighbor's piece, or its status. That may be of another run, as it should be told."""
        if isinstance(message, Beat):
            raise Rejected("wrong-run", "its sender has [privacy] in its peers file")
        if not isinstance(message, Values | Difference | Status | Piece):
            raise Rejected("malformed")
        stranger = (station, message.sender) not in self._neighbors.by_ends
        if stranger and isinstance(message, Status) and (why := self.differs(message)):
            raise Rejected("wrong-run", f"{name_agents([message.sender])} {why}")
        link = self._neighbors.link_of(station, key, message.sender)
        if message.run != self.run:
            if not isinstance(message, Status):
                raise Rejected("wrong-run")
        elif isinstance(message, Values):
            raise wire.misfit(message.rows, link.row_bytes)
        elif isinstance(message, Difference):
            raise wire.misfit(message.rows, link.coded_bytes)
        elif isinstance(message, Piece):
            size = link.coded_bytes if message.coded else link.row_bytes
            if not (size and 0 <= message.offset <= size - len(message.rows)):
                raise Rejected("oversized")
        elif message.receiver != link.local:
            raise Rejected("impostor", f"a message for agent {message.receiver} came here")
        elif not 0 <= message.oldest <= self._rounds or message.newest >= self._rounds:
            raise Rejected("far-future")
        return link, message

    def differs(self, status: Status) -> str:
        return differs(status.terms, self.terms)


def differs(theirs: Mapping[str, str], ours: Mapping[str, str]) -> str:
    """A term's first line is for people to read. Others hold what would be too long."""
    differences = []
    for name in {**ours, **theirs}:
        both = [terms.get(name, "?") for terms in (theirs, ours)]
        if both[0] != both[1]:
            differences.append(f"{name:.40}{contrast(*both)}")
    return f"differs in {', '.join(differences)}" if differences else ""
