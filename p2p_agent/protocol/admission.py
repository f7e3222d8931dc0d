"""Over which link a message came, or else why it is turned away. It keeps no state."""

from collections.abc import Iterable, Mapping

from p2p_agent.files.schema import digest
from p2p_agent.graphs.ids import name_agents
from p2p_agent.protocol import wire
from p2p_agent.protocol.links import Link
from p2p_agent.protocol.wire import Piece, Rejected, Status, Values


class Admission:
    """A neighbor's values are in `by_label`, under (station, key, label). Ask `admit` of the rest.

    The label holds the run, the sender and the length, so one look-up checks them all.
    """

    def __init__(self, links: Iterable[Link], terms: Mapping[str, str], rounds: int) -> None:
        self.terms, self._rounds = dict(terms), rounds
        self.run = int(digest(self.terms), 16)
        self._by_ends = {(link.local, link.remote): link for link in links}
        self.by_label = {
            (link.local, link.key, wire.label(self.run, link.remote, link.row_bytes)): link
            for link in self._by_ends.values()
        }

    def admit(self, station: int, key: str | None, data: bytes) -> tuple[Link, Status | Piece]:
        """A neighbor's piece, or its status. That may be of another run, as it should be told."""
        message = wire.decode(data)
        if not isinstance(message, Values | Status | Piece):
            raise Rejected("malformed")
        link = self._by_ends.get((station, message.sender))
        if link is None or link.key != key:
            if link is None and isinstance(message, Status) and (why := self.differs(message)):
                raise Rejected("wrong-run", f"{name_agents([message.sender])} {why}")
            owner = f"key {key}" if key else "a peer"
            raise Rejected("impostor", f"{owner} may not speak here for agent {message.sender}")
        if isinstance(message, Values):
            ours = message.run == self.run
            raise wire.misfit(message.rows, link.row_bytes) if ours else Rejected("wrong-run")
        if isinstance(message, Piece):
            if message.run != self.run:
                raise Rejected("wrong-run")
            if not 0 <= message.offset <= link.row_bytes - len(message.rows):
                raise Rejected("oversized")
        elif message.run == self.run:
            if message.receiver != link.local:
                raise Rejected("impostor", f"a message for agent {message.receiver} came here")
            if not 0 <= message.oldest <= self._rounds or message.newest >= self._rounds:
                raise Rejected("far-future")
        return link, message

    def link_of(self, station: int, key: str | None, sender: object) -> Link | None:
        link = self._by_ends.get((station, sender)) if type(sender) is int else None
        return link if link is not None and link.key == key else None

    def differs(self, status: Status) -> str:
        """A term's first line is for people to read. Others hold what would be too long."""
        differences = []
        for name in {**self.terms, **status.terms}:
            both = [terms.get(name, "?") for terms in (status.terms, self.terms)]
            there, here = (term.partition("\n")[0][:200] for term in both)
            if both[0] != both[1]:
                shown = f" ({there} there, {here} here)" * (there != here)
                differences.append(f"{name:.40}{shown}")
        return f"differs in {', '.join(differences)}" if differences else ""
