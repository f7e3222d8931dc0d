"""Whom a node talks to, and what it knows of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from p2p_agent.arrays import Floats
from p2p_agent.settings.peers import Peers, hops_from

Feed = tuple[int, ...]
"""Agents whose rows travel in one message. Links that send the same feed share its encoding."""


@dataclass(eq=False, slots=True)
class Link:
    """From one of our stations to one that another node hosts."""

    local: int
    remote: int
    address: str
    key: str | None
    sends: Feed
    receives: Feed
    count: int  # of the numbers in its values

    heard_at: float = -math.inf  # its last valid message
    alive_at: float = -math.inf  # the last one that showed that it hears us too
    met: bool = False  # there has been such a message
    greeted_at: float = -math.inf
    resent_at: float = -math.inf
    lost: bool = False
    disagreement: str = ""  # how its peers file differs from ours
    oldest: int = 0
    ended: bool = False
    inbox: dict[int, Floats] = field(default_factory=dict)


def plan_links(peers: Peers, agents: Sequence[int], width: int) -> list[Link]:
    hosted, station_of = set(agents), peers.station_of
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
            sends=tuple(sorted({ours for ours, _ in edges})),
            receives=(receives := tuple(sorted({theirs for _, theirs in edges}))),
            count=len(receives) * width,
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
