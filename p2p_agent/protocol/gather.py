"""The exact way to agree: all nodes come to hold the same bytes on a topic, from each agent.

It can run before, beside or after the rounds. `docs/methods/protocol.md` says why all settle alike.
"""

import hashlib
import math
import struct
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple, TypeGuard

from p2p_agent.files.schema import digest
from p2p_agent.limits import max_text_bytes
from p2p_agent.protocol import wire
from p2p_agent.protocol.links import Link
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.trust import believed, doubted, outnumber
from p2p_agent.protocol.wire import Arrival, Holdings, Message, Piece, Rejected

SETTLED = 2**31
VOID = b"void"  # against forgers, the text of a site that came late or told several
_WANTS = 4  # pieces asked of one neighbor at a time
_REMEMBERED = 16
_ENTRY, _WANT = struct.Struct("<3q16s"), struct.Struct("<16sq")


class Entry(NamedTuple):
    agent: int
    stamp: int  # a site that starts again has a later one
    size: int
    digest: bytes


Listing = tuple[Entry, ...]
"""Which texts a node holds, in the order of their agents."""
Gathered = tuple[str | None, Holdings | Piece]


def entry_of(agent: int, stamp: int, text: bytes) -> Entry:
    return Entry(agent, stamp, len(text), hashlib.sha256(text).digest()[:16])


@dataclass
class _Neighbor:
    listing: Listing = ()
    depth: int = -1
    answer_at: float = -math.inf
    partial: dict[Entry, bytearray] = field(default_factory=dict)  # being fetched from it


def is_gathered(message: Message) -> TypeGuard[Holdings | Piece]:
    return isinstance(message, Holdings) or (isinstance(message, Piece) and bool(message.digest))


class Gather:
    """Feed it `receive` and `tick` until it is `settled`. After that it only answers.

    A node vouches for its listing once that is complete or the start-up time is over. `depth`
    says that all nodes within so many links have vouched for it too.
    """

    _answer_pause_s = 0.005  # between answers to one neighbor, once it has settled

    def __init__(
        self, node: Neighbors, topic: str, texts: Mapping[Entry, bytes], now: float
    ) -> None:
        self._node, self._topic, self.links, peers = node, topic, node.links, node.peers
        self.run = int(digest([peers.run_id, peers.terms["graph"]]), 16)
        self.listing: Listing = tuple(sorted(texts))
        self.depth = -1
        self._agents, self._all, self._diameter = node.agents, peers.graph, len(peers.stations) - 1
        self._texts = {entry.digest: text for entry, text in texts.items()}
        self._forgers = doubted(peers.graph, peers.algorithm.forgers)
        self._neighbors = {link: _Neighbor() for link in self.links}
        self._link_to = {a: link for link in self.links for a in peers.stations[link.remote]}
        self._vouched: list[Listing] = []
        self._silence_s = peers.network.silence_timeout_s
        self._due = now + peers.network.startup_timeout_s
        self._last_call = self._due + peers.network.startup_timeout_s + self._silence_s
        self._offered_at = math.inf  # when a neighbor was first found to have settled

    @property
    def settled(self) -> bool:
        return self.depth == SETTLED

    @property
    def texts(self) -> dict[Entry, bytes]:
        return {entry: self._texts[entry.digest] for entry in self.listing}

    @property
    def by_agent(self) -> dict[int, bytes]:
        return {entry.agent: text for entry, text in self.texts.items() if text != VOID}

    def waiting_for(self) -> set[int]:
        lacking = self._all.keys() - {entry.agent for entry in self.listing}
        behind = (link for link, other in self._neighbors.items() if other.depth < self.depth)
        return lacking or {agent for link in behind for agent in link.receives}

    def receive(
        self, station: int, messages: Iterable[Arrival], now: float, others: Iterable["Gather"] = ()
    ) -> None:
        """Messages of the rounds are passed over, and those of any topic but the `others`'."""
        gathered = []
        for key, data in messages:
            try:
                if is_gathered(message := wire.decode(data)):
                    gathered.append((key, message))
            except Rejected as rejected:
                self._node.dropped.add(rejected.reason, rejected.detail)
        for gather in (*others, self):
            gather.take(station, gathered, now)

    def take(self, station: int, messages: Iterable[Gathered], now: float) -> None:
        """As `receive`, for messages that have been parsed."""
        news = set()
        for key, message in messages:
            if isinstance(message, Holdings) and message.topic != self._topic:
                continue
            try:
                if message.run != self.run:
                    raise Rejected("wrong-run")
                link = self._node.link_of(station, key, message.sender)
                on = self._on_piece if isinstance(message, Piece) else self._on_holdings
                if on(link, message, now):  # type: ignore[arg-type]
                    news.add(link)
            except Rejected as rejected:
                self._node.dropped.add(rejected.reason, rejected.detail)
        self._advance([link for link in self.links if link in news], now)

    def tick(self, now: float, pause_s: float) -> None:
        self._due, self._last_call = self._due + pause_s, self._last_call + pause_s
        self._advance(self.links, now)

    def _on_holdings(self, link: Link, message: Holdings, now: float) -> bool:
        """Return whether the neighbor should hear from us at once."""
        other, listing = self._neighbors[link], self._parse(message)
        if self.settled and (message.depth == SETTLED or now < other.answer_at):
            return False
        size = min(self._node.piece_bytes, wire.PIECE_BYTES // 2)
        for wanted, offset in _WANT.iter_unpack(message.wants):
            first = Piece(self.run, link.local, 0, 0.0, offset, b"", wanted)
            asked = islice(wire.split(first, self._texts.get(wanted, b""), size), 1)
            self._node.outbox += [([link], piece) for piece in asked]
        if self.settled:  # it is not yet where we are, so this is no sign of life there
            other.answer_at = now + self._answer_pause_s
            self._tell(link, now)
            return False
        news = self._node.hear(link, message.hears, now) or listing != other.listing
        other.listing, other.depth = listing, message.depth
        if message.depth == SETTLED:
            self._offered_at = min(self._offered_at, now)
        return news

    def _parse(self, message: Holdings) -> Listing:
        if len(message.listing) % _ENTRY.size or len(message.wants) % _WANT.size:
            raise Rejected("malformed")
        listing = tuple(map(Entry._make, _ENTRY.iter_unpack(message.listing)))
        agents = [entry.agent for entry in listing]
        if not agents or agents != sorted(self._all.keys() & agents) or message.depth > SETTLED:
            raise Rejected("malformed")
        most = max_text_bytes(len(self._all))
        if len(message.wants) > _WANTS * _WANT.size or not all(0 < e.size <= most for e in listing):
            raise Rejected("oversized")
        return listing

    def _on_piece(self, link: Link, piece: Piece, now: float) -> bool:
        partial = self._neighbors[link].partial
        for entry, held in partial.items():
            if entry.digest == piece.digest and piece.offset + len(piece.rows) > len(held):
                wire.join(held, piece)
                if len(held) >= entry.size:
                    if (
                        entry_of(entry.agent, entry.stamp, text := bytes(partial.pop(entry)))
                        != entry
                    ):
                        raise Rejected("malformed")
                    self._texts[entry.digest] = text
                return True
        return False

    def _advance(self, to_tell: Sequence[Link], now: float) -> None:
        if self.settled:
            return
        before, outcome = (self.listing, self.depth), self._outcome_elsewhere(now)
        if outcome and all(entry.digest in self._texts for entry in outcome):
            self.listing, self.depth = outcome, SETTLED
        else:
            if self._forgers and not outcome:
                self._weigh(now)
            else:
                self._take_up(outcome, now)
            if not outcome or now > self._last_call:
                self._deepen(now)
        kept = {e.digest for listing in [self.listing, outcome, *self._vouched] for e in listing}
        self._texts = {key: self._texts[key] for key in kept & self._texts.keys()}
        for link in to_tell if (self.listing, self.depth) == before else self.links:
            self._tell(link, now)

    def _take_up(self, outcome: Listing, now: float) -> None:
        """Take up later entries, and note which texts to fetch for them."""
        held = {entry.agent: entry for entry in self.listing}
        for link, other in self._neighbors.items():
            lacking = [*outcome] if other.listing == outcome else []
            for entry in () if outcome else other.listing:
                later = entry.agent not in held or entry > held[entry.agent]
                if later and self._may_speak_for(link, entry.agent, now):
                    lacking.append(entry)
                    if entry.digest in self._texts:
                        held[entry.agent] = entry
            self._fetch(other, lacking)
        self._hold(held)

    def _weigh(self, now: float) -> None:
        """As `_take_up`, against forgers. A site's own word counts once, and only if in time."""
        held, wanted = {entry.agent: entry for entry in self.listing}, set()
        told: dict[int, dict[Link, Entry]] = {agent: {} for agent in self._all}
        for link, other in self._neighbors.items():
            for entry in other.listing:
                told[entry.agent][link] = entry
        for agent, words in told.items():
            if {*words.values()} == {held.get(agent)}:
                continue
            void, direct = entry_of(agent, 0, VOID), self._link_to.get(agent)
            self._texts[void.digest] = VOID
            own_word = next((words[x] for x in words if direct and x.remote == direct.remote), None)
            others = {x: words[x] for x in words if not direct or x.remote != direct.remote}
            ours = held.get(agent, own_word if now <= self._due else void)
            if word := believed(ours, others, self._forgers, void):
                wanted.add(word)
                if word.digest in self._texts:
                    held[agent] = word
        for other in self._neighbors.values():
            self._fetch(other, [entry for entry in other.listing if entry in wanted])
        self._hold(held)

    def _fetch(self, other: _Neighbor, entries: Sequence[Entry]) -> None:
        lacking = [entry for entry in entries if entry.digest not in self._texts]
        other.partial = {entry: other.partial.get(entry, bytearray()) for entry in lacking[:_WANTS]}

    def _hold(self, held: Mapping[int, Entry]) -> None:
        if (listing := tuple(sorted(held.values()))) != self.listing:
            self.listing, self.depth = listing, -1

    def _may_speak_for(self, link: Link, agent: int, now: float) -> bool:
        """Hearsay counts only about a site that we cannot ask."""
        direct = self._link_to.get(agent, link)
        return agent not in self._agents and (
            direct.remote == link.remote or not self._is_awaited(direct, now)
        )

    def _is_awaited(self, link: Link, now: float) -> bool:
        """One that has settled may be busy with what follows."""
        return self._neighbors[link].depth == SETTLED or not self._node.is_silent(link, now)

    def _deepen(self, now: float) -> None:
        if self._node.met_nobody(now) or (now <= self._due and len(self.listing) < len(self._all)):
            return
        if self.listing not in self._vouched:
            self._vouched = [*self._vouched[1 - _REMEMBERED :], self.listing]
        depths = {
            link: other.depth if other.listing == self.listing else -1
            for link, other in self._neighbors.items()
            if self._is_awaited(link, now)
        }
        honest = (  # the lowest b may be lies
            depth
            for depth in sorted({*depths.values()})
            if outnumber((link for link in depths if depths[link] <= depth), self._forgers)
        )
        self.depth = max(self.depth, 0, 1 + next(honest, SETTLED))
        if self.depth >= self._diameter or now > self._last_call:
            self.depth = SETTLED

    def _outcome_elsewhere(self, now: float) -> Listing:
        """What neighbors have settled on, if there is cause to believe them."""
        offers = Counter(o.listing for o in self._neighbors.values() if o.depth == SETTLED)
        if self._forgers:
            settled = {x: o.listing for x, o in self._neighbors.items() if o.depth == SETTLED}
            backers = {one: [x for x in settled if settled[x] == one] for one in offers}
            return next((one for one in offers if outnumber(backers[one], self._forgers)), ())
        all_heard = now > self._due or all(link.met for link in self.links)
        patient = all_heard and now > self._offered_at + self._silence_s
        for listing, count in offers.most_common():
            if listing in self._vouched or 2 * count > len(self.links):
                return listing
            if patient and 2 * len(listing) > len(self._all) and self._fits_first_hand(listing):
                return listing
        return ()

    def _fits_first_hand(self, listing: Listing) -> bool:
        known = {entry.agent: entry.digest for entry in self.listing if entry.agent in self._agents}
        for link, other in self._neighbors.items():
            known |= {e.agent: e.digest for e in other.listing if e.agent in link.receives}
        return all(known.get(entry.agent, entry.digest) == entry.digest for entry in listing)

    def _tell(self, link: Link, now: float) -> None:
        other = self._neighbors[link]
        wants = {} if self.settled else other.partial
        message = Holdings(
            run=self.run,
            sender=link.local,
            topic=self._topic,
            hears=self.settled or self._node.hears(link, now),
            listing=b"".join(_ENTRY.pack(*entry) for entry in self.listing),
            depth=self.depth,
            wants=b"".join(_WANT.pack(entry.digest, len(start)) for entry, start in wants.items()),
        )
        self._node.outbox.append(([link], wire.encode(message)))


class LateGather(Gather):
    """One that follows the rounds, among nodes that do not lie.

    The barrier knows who is alive by then, so it needs no deadline. A node vouches at once, and
    waits for a neighbor as the rounds do: for as long as that shows that it is alive.
    """

    _answer_pause_s = 0.0

    def __init__(
        self, node: Neighbors, topic: str, texts: Mapping[Entry, bytes], now: float
    ) -> None:
        super().__init__(node, topic, texts, now)
        self._due, self._last_call = -math.inf, math.inf
        self._went_without = False  # others may have settled on a part, on our word
        self._ended_at: dict[Link, float] = {}

    def _may_speak_for(self, link: Link, agent: int, now: float) -> bool:
        """What we said before we were started again is as good as what we say now."""
        return agent in self._agents or super()._may_speak_for(link, agent, now)

    def _is_awaited(self, link: Link, now: float) -> bool:
        """One that has ended still answers, unless it went another way and never had this topic."""
        unheard = link.ended and self._neighbors[link].depth != SETTLED
        if unheard and now > self._ended_at.setdefault(link, now) + self._silence_s:
            return False
        return not self._node.is_silent(link, now)

    def _deepen(self, now: float) -> None:
        if len(self.listing) == len(self._all) and not self._went_without:
            self.depth = SETTLED
        else:
            super()._deepen(now)
            self._went_without |= self.depth > 0

    def _outcome_elsewhere(self, now: float) -> Listing:
        settled = (link for link, other in self._neighbors.items() if other.depth == SETTLED)
        return next((self._neighbors[x].listing for x in settled if self._is_awaited(x, now)), ())
