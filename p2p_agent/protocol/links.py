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
"""The rows that travel in one message. Links with the same feed share its encoding."""
Rows = Floats | wire.Coded


@dataclass(eq=False, slots=True)
class Link:
    """From one of our stations to one that another node hosts."""

    local: int
    remote: int
    address: str
    key: str | None
    sends: tuple[int, ...]  # agents
    receives: tuple[int, ...]
    feed: Feed
    precision: Precision
    name: str  # of the agents that it receives from
    edge_ends: tuple[int, ...]  # for each edge that it carries, our agent
    row_bytes: int = 0  # in its values, once their width is known
    layout: Precision | None = None  # of one agent's difference, under `algorithm.bits`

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
    late: bool = False  # see `Wary`
    inbox: dict[int, Rows] = field(default_factory=dict)  # what can be mixed
    differences: dict[int, wire.Coded] = field(default_factory=dict)  # those that await their base
    home: Floats | None = None  # where this round's rows will be mixed, if they may go there now
    base: int = -1  # the checksum of the copies that we hold of its agents
    clock: float = 0.0  # in its last status
    # The start of a round's rows, by round and by whether they are coded.
    pieces: dict[tuple[int, bool], bytearray] = field(default_factory=dict)
    born: float = -math.inf  # that of the pieces

    def __str__(self) -> str:
        return f"{self.name} at {self.address}"

    @property
    def coded_bytes(self) -> int:
        """In its differences."""
        return wire.CHECKSUM_BYTES + len(self.receives) * self.layout.itemsize if self.layout else 0

    def join(self, piece: wire.Piece, first: int) -> Rows | None:
        """Return the rows if this piece completes them. Forget rounds that are out of reach."""
        if piece.born != self.born:
            self.born, self.pieces = piece.born, {}
        if (key := (piece.round, piece.coded)) not in self.pieces:
            self.pieces = {k: b for k, b in self.pieces.items() if first <= k[0] <= first + WINDOW}
        held = self.pieces.setdefault(key, bytearray())
        wire.join(held, piece)
        if len(held) < (self.coded_bytes if piece.coded else self.row_bytes):
            return None
        del self.pieces[key]
        if piece.coded and self.layout:
            return wire.sound_coded(held, self.layout)
        return wire.sound_rows(held, self.precision)

    def hold(self, t: int, difference: wire.Coded, first: int) -> None:
        held = self.differences.items()
        self.differences = {r: d for r, d in held if first <= r <= first + WINDOW} | {t: difference}


def plan_links(peers: Peers, agents: Sequence[int]) -> list[Link]:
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
            sends=(sends := tuple(sorted({ours for ours, _ in edges}))),
            receives=(receives := tuple(sorted({theirs for _, theirs in edges}))),
            feed=sends,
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
