"""A node's links and which of them are alive, for the rounds and for every gather alike."""

import math
from collections.abc import Sequence

from p2p_agent.protocol.events import Drops, Event
from p2p_agent.protocol.links import Link, plan_links
from p2p_agent.protocol.wire import PIECE_BYTES, Rejected
from p2p_agent.settings.peers import Peers


class Neighbors:
    """Whoever runs this empties `outbox` and `events`, and calls `tick` every `tick_s`."""

    def __init__(
        self, peers: Peers, agents: Sequence[int], now: float, early: bool = False
    ) -> None:
        """Links that open `early`, before the size of their values is known, always use pieces."""
        self.peers, self.agents, self.links = peers, agents, plan_links(peers, agents)
        self.outbox: list[tuple[Sequence[Link], bytes]] = []
        self.events: list[Event] = []
        self.dropped = Drops(lambda text: self.events.append(Event("dropped", (), text)))
        self.silence_s = peers.network.silence_timeout_s
        self.heartbeat_s = min(1.0, self.silence_s / 5)
        self.tick_s = min(0.1, self.heartbeat_s / 2)
        self.in_pieces = early or not all(link.address.startswith("ipc:") for link in self.links)
        # Each piece is a sign of life, so a short silence timeout calls for short pieces.
        self.piece_bytes = max(1024, int(PIECE_BYTES * min(1, self.silence_s / 10)))
        self.agent_bytes = 0  # in one agent's values, once that is known
        self.by_ends = {(link.local, link.remote): link for link in self.links}
        self.await_anew(now)

    def await_anew(self, now: float) -> None:
        """Each neighbor has the start-up time to show itself."""
        self.meet_by, self._ticked_at = now + self.peers.network.startup_timeout_s, now
        for link in self.links:
            link.heard_at, link.alive_at, link.met = -math.inf, -math.inf, False

    def link_of(self, station: int, key: str | None, sender: object) -> Link:
        link = self.by_ends.get((station, sender)) if type(sender) is int else None
        if link is None or link.key != key:
            owner = f"key {key}" if key else "a peer"
            raise Rejected("impostor", f"{owner} may not speak here for agent {sender}")
        return link

    def hear(self, link: Link, hears_us: bool, now: float) -> bool:
        """Note a greeting. Return whether it calls for an answer at once."""
        answer = not self.hears(link, now) or (hears_us and not link.met)
        link.heard_at = now
        if hears_us:
            link.alive_at, link.met = now, True
        return answer

    def hears(self, link: Link, now: float) -> bool:
        return now - link.heard_at <= self.silence_s

    def is_silent(self, link: Link, now: float) -> bool:
        return now > link.alive_at + self.silence_s and (link.met or now > self.meet_by)

    def met_nobody(self, now: float) -> bool:
        """In all the start-up time."""
        return bool(self.links) and all(not x.met and self.is_silent(x, now) for x in self.links)

    @property
    def unmet(self) -> str:
        """That in words."""
        who = self.peers.called(agent for link in self.links for agent in link.receives)
        text = f"no answer from {who} within {self.peers.network.startup_timeout_s:g} s"
        dropped = ", ".join(+self.dropped.counts)
        return text + f"; dropped what came as: {dropped}" * bool(dropped)

    def tick(self, now: float) -> float:
        """Return for how long this process was suspended. That is no evidence against anyone."""
        pause_s, self._ticked_at = now - self._ticked_at - self.tick_s, now
        if pause_s + self.tick_s <= 2 * self.heartbeat_s:
            return 0.0
        self.meet_by += pause_s
        for link in self.links:
            link.alive_at = min(now, link.alive_at + pause_s)
        return pause_s
