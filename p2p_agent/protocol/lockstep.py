"""Every member hears every other at each step, over any connected graph. Masked sums run on this.

An *epoch* begins with a roll call, its step 0, and keeps its members. It is `broken` once one falls
silent, another comes, or two disagree on who is in it. Secrecy never rests on their agreeing.
"""

import hashlib
import math
import struct
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from p2p_agent.files.schema import digest
from p2p_agent.protocol import wire
from p2p_agent.protocol.admission import differs
from p2p_agent.protocol.events import Event
from p2p_agent.protocol.links import Link
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.wire import Arrival, Beat, OtherVersion, Part, Rejected

MAX_TEXT_BYTES = 2**32 - 1
_WANT = struct.Struct("<2q")  # a member, and the offset to send again from, or -1
_RESENT_PIECES = 32
_STALL_TICKS = 3
_PATIENCE = 3  # silence timeouts


@dataclass
class _Text:
    label: bytes  # of its epoch's roll call; of a hello, its own digest
    size: int
    data: bytearray = field(default_factory=bytearray)
    moved_at: float = -math.inf
    sent_at: dict[Link, float] = field(default_factory=dict)  # as a stamp

    @property
    def whole(self) -> bool:
        return len(self.data) == self.size


@dataclass
class _Member:
    stamp: float = 0.0  # its clock at its latest beat; negative if that was its goodbye
    alive_at: float = -math.inf
    via: Link | None = None  # the neighbor that passes its texts on to us
    via_at: float = -math.inf  # when that last had the first news of it


def _digest(data: bytes | bytearray) -> bytes:
    return hashlib.sha256(data).digest()[:16]


class Lockstep:
    """Feed it `receive` and `tick`. A step is `post`, then `take` until that gives the texts.

    Beats spread each member's clock, which shows that it is alive and by which way it is nearest.
    """

    def __init__(self, node: Neighbors, terms: Mapping[str, str], clock_offset: float) -> None:
        """With the offset, `now` is a positive time that is later at each start of a node."""
        self._node, self._terms, self._offset = node, dict(terms), clock_offset
        self._run, self._own = int(digest(self._terms), 16), node.agents[0]
        self._members = {station: _Member() for station in node.peers.stations}
        for station in self._members.keys() & node.peers.absent:
            self._members[station].stamp = -1.0  # as if it had said goodbye long ago
        self._takers: dict[Link, set[int]] = {}
        self.epoch, self._next_epoch, self.step = -1, 0, -1
        self._broken_at = -math.inf
        self.roster: list[int] = []
        self._label, self._offers = b"", set[bytes]()  # the labels of neighbors' roll calls
        self._texts: dict[tuple[int, int], _Text] = {}  # by step and member
        self._posted_at, self._waiting = -math.inf, False
        self._ended = self._gone = False
        self._ending = False  # a neighbor has taken this epoch's last step
        self.waited_s = 0.0

    def broken(self, now: float) -> bool:
        """What is on its way gets a moment, or a newcomer could part them at the last step."""
        if self._next_epoch <= self.epoch:
            return False
        grace_s = self._node.silence_s if self._ending else _STALL_TICKS * self._node.tick_s
        return now >= self._broken_at + grace_s * (self.step > 0 and self._waiting)

    def restart(self) -> None:
        """Begin the next epoch. What is posted next is our hello."""
        self.epoch, self.step, self._label, self._waiting = self._next_epoch, -1, b"", False
        self._texts, self._offers, self._ending = {}, set(), False

    def post(self, text: bytes, now: float) -> None:
        self.step, self._posted_at, self._waiting = self.step + 1, now, True
        label = self._label or _digest(text)
        self._texts = {k: v for k, v in self._texts.items() if not 0 < k[0] < self.step - 1}
        self._texts[self.step, self._own] = _Text(label, len(text), bytearray(text))
        links = [x for x in self._node.links if not self.step or x.remote in self.roster]
        self._send(links, self.step, self._own, now)
        if not self.step:
            self._beat(self._node.links, now)

    def missing(self, now: float) -> list[int]:
        awaited = self.roster if self.step else (m for m in self._members if self._awaits(m, now))
        return [member for member in awaited if self._waiting and not self._has(member)]

    def take(self, now: float) -> dict[int, bytes] | None:
        if self.broken(now) or not self._waiting:
            return None
        if self.step == 0:
            roster = [m for m, one in self._members.items() if self._has(m) and one.stamp >= 0]
            label = _digest(b"".join(self._texts[0, member].label for member in roster))
            if (self.missing(now) or self._hopes(roster, now)) and label not in self._offers:
                return None
            self.roster, self._label = roster, label
            self._node.meet_by = -math.inf
        elif not all(map(self._has, self.roster)):
            return None
        texts = {member: self._texts[self.step, member] for member in self.roster}
        labels = {text.label for text in texts.values()} if self.step else self._offers
        self._break(astray := bool(labels - {self._label}), now)
        self._waiting, self.waited_s = False, self.waited_s + self.stalled_s(now)
        return None if astray else {m: bytes(text.data) for m, text in texts.items()}

    def end(self, now: float, alone: bool) -> None:
        """If all end here, serve them until `closed`. Else say goodbye, so that none waits."""
        self._ended, self._gone, self._waiting = True, alone, False
        self._beat(self._node.links, now)

    def closed(self, now: float) -> bool:
        needy = (x for x in self._node.links if x.remote in self.roster and not x.ended)
        return self._gone or (self._ended and not any(self._awaits(x.remote, now) for x in needy))

    def has_left(self, member: int) -> bool:
        """With a goodbye, and not in silence."""
        return self._members[member].stamp < 0

    def stalled_s(self, now: float) -> float:
        return now - self._posted_at if self._waiting else 0.0

    def _hopes(self, roster: Sequence[int], now: float) -> bool:
        """Too few to go on wait a while for those that have fallen silent."""
        peers = self._node.peers
        sites = sum(len(peers.stations[member]) for member in roster)
        silent = any(one.stamp > 0 for member, one in self._members.items() if member not in roster)
        patient = now < self._posted_at + _PATIENCE * self._node.silence_s
        return bool(peers.privacy and sites < peers.privacy.min_sites and silent and patient)

    def _has(self, member: int) -> bool:
        return (text := self._texts.get((self.step, member))) is not None and text.whole

    def _awaits(self, member: int, now: float) -> bool:
        one = self._members[member]
        if not one.stamp:
            return now <= max(self._node.meet_by, one.alive_at + self._node.silence_s)
        return one.stamp > 0 and now <= one.alive_at + self._node.silence_s

    def _break(self, broken: bool, now: float, epoch: int = 0) -> None:
        if broken:
            self._broken_at = self._broken_at if self._next_epoch > self.epoch else now
            self._next_epoch = max(self._next_epoch, epoch or self.epoch + 1)

    def receive(self, station: int, messages: Iterable[Arrival], now: float) -> None:
        node = self._node
        for key, data in messages:
            sender, why = None, ""
            try:
                message = wire.decode(data)
                sender = getattr(message, "sender", None)
                if not isinstance(message, Beat | Part):
                    why = "has no [privacy] in its peers file"
                elif message.run != self._run:
                    why = differs(message.terms, self._terms) if isinstance(message, Beat) else ""
                elif isinstance(message, Beat):
                    self._on_beat(node.link_of(station, key, sender), message, now)
                else:
                    self._on_part(node.link_of(station, key, sender), message, now)
            except OtherVersion as other:
                sender, why = other.sender, f"runs another release, with {other.detail}"
            except Rejected as rejected:
                node.dropped.add(rejected.reason, rejected.detail)
            for link in node.links if why else ():
                if (link.remote, link.key) == (sender, key) and not link.disagreement:
                    self._disagree(link, f"{link.name} {why}", now)

    def _disagree(self, link: Link, text: str, now: float) -> None:
        node, link.disagreement = self._node, text
        node.events.append(Event("mismatch", link.receives, text))
        if all(link.disagreement or link.met for link in node.links):
            node.meet_by = min(node.meet_by, now + node.silence_s)

    def _on_beat(self, link: Link, beat: Beat, now: float) -> None:
        node = self._node
        if len(beat.stamps) != 8 * len(self._members) or len(beat.wants) % _WANT.size:
            raise Rejected("malformed")
        answer = node.hear(link, beat.hears, now)
        stamps = array("d", beat.stamps)
        news = beat.hears and self._take_stamps(link, stamps, now)
        wants = dict(_WANT.iter_unpack(beat.wants))
        self._takers[link] = self._members.keys() & wants
        with_us = beat.epoch == self.epoch and beat.label in (b"", self._label)
        link.ended = beat.ended or (self._ended and not (with_us and beat.step >= self.step - 1))
        self._ending |= beat.ended and with_us and not self.has_left(link.remote)
        if beat.epoch == self.epoch:
            # Our beats queue behind our texts. Until it has heard a later one, they are on the way.
            echo = abs(stamps[[*self._members].index(self._own)])
            for member, offset in wants.items():
                text = self._texts.get((beat.step, member))
                if offset >= 0 and text and echo > text.sent_at.get(link, -math.inf):
                    self._send([link], beat.step, member, now, offset, _RESENT_PIECES)
        if beat.hears and (beat.epoch == self.epoch or not beat.ended):
            self._follow(beat, now)
        if self._ended and with_us and beat.step > self.step:  # it has gone on
            self.end(now, alone=True)
        elif news or answer:
            self._beat(node.links if news else [link], now)

    def _take_stamps(self, link: Link, stamps: Sequence[float], now: float) -> bool:
        """Return whether one has come or gone, or is now reached another way."""
        news = False
        for (member, one), stamp in zip(self._members.items(), stamps, strict=True):
            direct = member == link.remote
            if member == self._own or not (abs(stamp) > abs(one.stamp) or (direct and stamp)):
                continue
            news |= (one.stamp > 0 and self._awaits(member, now)) != (stamp > 0)
            one.stamp, one.alive_at = stamp, now
            if direct or one.via is link or now > one.via_at + 3 * self._node.heartbeat_s:
                news |= one.via is not link and not direct
                one.via, one.via_at = link, now
        return news

    def _follow(self, beat: Beat, now: float) -> None:
        """A neighbor that has closed a roll call without our hello must hold another."""
        if beat.epoch > self.epoch:
            self._break(True, now, beat.epoch + bool(beat.label))
        elif beat.epoch == self.epoch and beat.label:
            self._offers.add(beat.label)
            self._break(beat.step > self.step + 1 or self._label not in (b"", beat.label), now)
        if beat.label or beat.epoch:  # the others have met, so whoever is not here is silent
            self._node.meet_by = min(self._node.meet_by, now + self._node.silence_s)

    def _on_part(self, link: Link, part: Part, now: float) -> None:
        if part.member not in self._members or not 0 < part.size <= MAX_TEXT_BYTES:
            raise Rejected("malformed")
        if part.epoch != self.epoch or part.member == self._own:
            return
        if part.step not in (self.step, self.step + 1):
            return
        text = self._texts.setdefault((part.step, part.member), _Text(part.label, part.size))
        if (text.label, text.size) != (part.label, part.size):  # it has been started again
            self._break(True, now)
            return
        if not 0 <= part.offset <= len(text.data) < part.offset + len(part.data) <= text.size:
            return
        text.data += part.data[len(text.data) - part.offset :]
        text.moved_at = self._members[part.member].alive_at = now
        if text.whole:
            takers = [x for x, wanted in self._takers.items() if part.member in wanted]
            self._send([x for x in takers if x is not link], part.step, part.member, now)

    def _send(
        self,
        links: Sequence[Link],
        step: int,
        member: int,
        now: float,
        first: int = 0,
        most: int | None = None,
    ) -> None:
        if not links or (text := self._texts.get((step, member))) is None or not text.whole:
            return
        text.sent_at |= dict.fromkeys(links, now + self._offset)
        head = self._run, self._own, self.epoch, step, member, text.label, text.size
        for offset in range(first, text.size, size := self._node.piece_bytes)[:most]:
            part = Part(*head, offset, bytes(text.data[offset : offset + size]))
            self._node.outbox.append((links, wire.encode(part)))

    def tick(self, now: float) -> None:
        """Speak up soon after the steps stop, in case a text was lost, then more rarely."""
        node, pause_s = self._node, self._node.tick(now)
        for one in self._members.values():
            one.alive_at += pause_s
        self._break(not all(self._awaits(member, now) for member in self.missing(now)), now)
        if self.step == 1 and self.stalled_s(now) > node.silence_s:
            # Members may still await the hello of one that we went without, and do not pass on.
            outside = (m for m, one in self._members.items() if m not in self.roster and one.stamp)
            self._break(any(self._awaits(member, now) for member in outside), now)
        stalled_s, period = now - self._posted_at, node.heartbeat_s
        if self._waiting and stalled_s >= _STALL_TICKS * node.tick_s * bool(self.step):
            period = min(period, stalled_s / 4)
        due_s = {x: period if x.met else min(period, node.tick_s / 2) for x in node.links}
        self._beat([link for link in node.links if now - link.greeted_at >= due_s[link]], now)

    def _beat(self, links: Sequence[Link], now: float) -> None:
        node, own = self._node, (now + self._offset) * (1 - 2 * self._gone)
        stamps = [
            own if m == self._own else one.stamp * (one.stamp < 0 or self._awaits(m, now))
            for m, one in (self._members.items() if links else ())
        ]
        offsets, patience_s = {}, _STALL_TICKS * node.tick_s
        for member in self.missing(now) if links else ():
            text = self._texts.get((self.step, member), _Text(b"", 0))
            if now >= max(text.moved_at, self._posted_at if self.step else -math.inf) + patience_s:
                offsets[member] = len(text.data)
        anyone = now > self._posted_at + 2 * node.heartbeat_s
        for link in links:
            wants = {m: -1 for m, one in self._members.items() if one.via is link}
            wants |= {m: at for m, at in offsets.items() if anyone or m in wants}
            link.greeted_at = now
            beat = Beat(
                run=self._run,
                sender=self._own,
                terms=self._terms,
                hears=node.hears(link, now),
                epoch=self.epoch,
                step=self.step,
                label=self._label,
                ended=self._ended,
                stamps=array("d", stamps).tobytes(),
                wants=b"".join(_WANT.pack(*want) for want in wants.items()),
            )
            node.outbox.append(([link], wire.encode(beat)))
