"""Whom a node talks to, and what it knows of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from p2p_agent.arrays import Floats, Precision
from p2p_agent.graphs.distances import hops_from
from p2p_agent.protocol import wire
from p2p_agent.settings.peers import Peers

WINDOW = 2  # rounds ahead for which values are kept

Feed = tuple[int, ...]
"""Agents whose rows travel in one message. Links that send the same feed share its encoding."""


class PrivateFeed(Feed):
    """Equal to no other, so that its link gets a message of its own."""

    __eq__, __hash__ = object.__eq__, object.__hash__


@dataclass(eq=False, slots=True)
class Link:
    """From one of our stations to one that another node hosts."""

    local: int
    remote: int
    address: str
    key: str | None
    sends: Feed
    receives: Feed
    row_bytes: int  # in its values
    precision: Precision
    name: str  # of the agents that it receives from
    edge_ends: tuple[int, ...]  # for each edge that it carries, our agent

    heard_at: float = -math.inf  # its last valid message
    alive_at: float = -math.inf  # the last one that showed that it hears us too
    met: bool = False  # there has been such a message
    greeted_at: float = -math.inf
    resent_at: float = -math.inf
    lost: bool = False
    disagreement: str = ""  # how its peers file differs from ours
    oldest: int = 0
    running: bool = False  # it says that it has mixed a round
    outcome: str = ""  # how it says that it ended
    ended: bool = False
    late: bool = False  # see `Patience`
    inbox: dict[int, Floats] = field(default_factory=dict)
    pieces: dict[int, bytearray] = field(default_factory=dict)  # the start of a round's rows
    born: float = -math.inf  # that of the pieces

    def join(self, piece: wire.Piece, first: int) -> Floats | None:
        """Return the rows if this piece completes them. Forget rounds that are out of reach."""
        if piece.born != self.born:
            self.born, self.pieces = piece.born, {}
        if piece.round not in self.pieces:
            self.pieces = {t: b for t, b in self.pieces.items() if first <= t <= first + WINDOW}
        held = self.pieces.setdefault(piece.round, bytearray())
        if piece.offset <= len(held):  # after a gap, it asks for the rest
            held += piece.rows[len(held) - piece.offset :]
        if len(held) < self.row_bytes:
            return None
        return wire.sound_rows(self.pieces.pop(piece.round), self.precision)


def plan_links(
    peers: Peers, agents: Sequence[int], width: int, private: bool = False
) -> list[Link]:
    hosted, station_of, precision = set(agents), peers.station_of, peers.problem.precision
    crossing: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for ours in agents:
        for theirs in peers.graph[ours]:
            if theirs not in hosted:
                pair = station_of[ours], station_of[theirs]
                crossing.setdefault(pair, []).append((ours, theirs))
    return [
        Link(
            local,
            remote,
            peers.by_id[remote].address,
            peers.by_id[remote].public_key,
            sends=(PrivateFeed if private else tuple)(sorted({ours for ours, _ in edges})),
            receives=(receives := tuple(sorted({theirs for _, theirs in edges}))),
            row_bytes=len(receives) * width * precision.itemsize,
            precision=precision,
            name=peers.called(receives),
            edge_ends=tuple(ours for ours, _ in edges),
        )
        for (local, remote), edges in sorted(crossing.items())
    ]


def eccentricity(peers: Peers, agents: Sequence[int]) -> int:
    """The most links that lie between this node and any station."""
    station_of = peers.station_of
    stations = {
        station: {station_of[j] for i in members for j in peers.graph[i]}
        for station, members in peers.stations.items()
    }
    return max(hops_from(stations, {station_of[agent] for agent in agents}).values())
