"""From member to member, over whichever links are up. It does no I/O but through `Lines`.

A parcel goes straight, or by the listener that is nearest to its recipient. Listeners cannot open
what they pass on. Nothing here is sent again: whoever needs an answer asks again.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

from p2p_agent.site.links import messages
from p2p_agent.site.links.lines import SILENCE_S, Lines
from p2p_agent.site.links.messages import Hello, Join, Letter, MemberList, Parcel, TurnedAway
from p2p_agent.site.log import Log
from p2p_agent.site.membership.identity import Identity, link_key
from p2p_agent.site.membership.members import Members

HELLO_S = 1.0
STRANGERS_A_SECOND = 50  # messages, of all strangers together
_MAX_JOIN_BYTES = 4096
_LIST_S = 5.0  # before the same list goes to a neighbor again


@dataclass
class _Neighbor:
    heard_at: float = -math.inf
    reach: Mapping[str, int] = field(default_factory=dict)
    listed: tuple[str, float] = "", -math.inf  # the list that it was last sent, and when


class Switchboard:
    """Whoever runs this empties `inbox`, and sets `members` from what `on_list` is given."""

    def __init__(
        self,
        identity: Identity,
        members: Members,
        lines: Lines,
        log: Log,
        on_list: Callable[[Members], None],
    ) -> None:
        self._identity, self._lines, self._log, self._on_list = identity, lines, log, on_list
        self.inbox: deque[tuple[str, Letter]] = deque()
        self.troubles: dict[str, str] = {}  # why a member will not work with this one
        self.now, self._hello_at, self._budget = 0.0, -math.inf, STRANGERS_A_SECOND
        self._neighbors: dict[str, _Neighbor] = {}
        self._reach: dict[str, int] = {}  # as last told
        self._guests: dict[str, str] = {}  # the neighbor by which each one's `Join` came
        self.use(members)

    def use(self, members: Members) -> None:
        self.members = members
        others = {key: m for key, m in members.current.items() if key != self._identity.key}
        self._neighbors = {key: self._neighbors.get(key) or _Neighbor() for key in others}
        listeners = {link_key(key): one.listen for key, one in others.items() if one.listen}
        self._lines.connect(listeners, frozenset(map(link_key, others)))
        self._lines.tend(self.now)
        for key in filter(self.is_linked, others):
            self._send_list(key)

    def is_linked(self, member: str) -> bool:
        return member in self._neighbors and self.now < self._neighbors[member].heard_at + SILENCE_S

    def is_up(self, member: str) -> bool:
        return member == self._identity.key or bool(self._routes(member))

    def _routes(self, member: str) -> list[str]:
        """The neighbors that lead to it, nearest first."""
        if member not in self._neighbors:
            return []
        ways = [
            (one.reach[member], key) for key, one in self._neighbors.items() if member in one.reach
        ]
        return [*filter(self.is_linked, [member, *(key for _, key in sorted(ways))])]

    def tick(self) -> None:
        self._lines.tend(self.now)
        if due := self.now >= self._hello_at + HELLO_S:
            self._hello_at, self._budget = self.now, STRANGERS_A_SECOND
        self._tell_reach(due)

    def _tell_reach(self, anyway: bool = False) -> None:
        reach: dict[str, int] = {}
        if self._lines.door:
            near = [*filter(self.is_linked, self._neighbors)]
            far = (m for key in near for m, hops in self._neighbors[key].reach.items() if hops == 1)
            reach = dict.fromkeys(self._neighbors.keys() & far, 2) | dict.fromkeys(near, 1)
        if anyway or reach != self._reach:
            self._reach = reach
            self.greet(self._neighbors)

    def greet(self, members: Iterable[str]) -> None:
        data = messages.encode(Hello.model_construct(digest=self.members.digest, reach=self._reach))
        for key in members:
            if not self._lines.send_on_all(link_key(key), data):
                self._neighbors[key].heard_at = -math.inf

    def _send_list(self, member: str) -> None:
        neighbor = self._neighbors[member]
        if neighbor.listed[0] != self.members.digest or self.now > neighbor.listed[1] + _LIST_S:
            neighbor.listed = self.members.digest, self.now
            data = messages.encode(MemberList(changes=self.members.changes))
            self._lines.send(link_key(member), data, self.now)

    def send(self, recipients: Collection[str], letter: Letter) -> None:
        own = self._identity.key
        if own in recipients:
            self.inbox.append((own, letter))
        if others := [key for key in recipients if key != own]:
            seals, body = self._identity.seal(others, messages.encode(letter))
            self._pass_on(Parcel(sender=own, seals=seals, body=body), own)

    def _pass_on(self, parcel: Parcel, came_from: str) -> None:
        """One copy goes to each next neighbor. If that fails, the link is down: try the others."""
        waiting = dict(parcel.seals)
        while waiting:
            by_neighbor: dict[str, dict[str, bytes]] = {}
            for member, seal in waiting.items():
                ways = (key for key in self._routes(member) if key != came_from)
                by_neighbor.setdefault(next(ways, self._guests.get(member, "")), {})[member] = seal
            by_neighbor.pop("", None)
            waiting = {}
            for key, seals in by_neighbor.items():
                data = messages.encode(parcel.changed(seals=seals))
                if not self._lines.send(link_key(key), data, self.now) and self.is_linked(key):
                    self._neighbors[key].heard_at = -math.inf
                    waiting |= seals

    def receive(self, link: str, data: bytes) -> None:
        key = self.members.by_link.get(link)
        if (stranger := key not in self._neighbors) and self._budget <= 0:
            return
        self._budget -= stranger and 1 + len(data) // 2**16
        try:
            message = messages.decode(data, messages.OnLink)
            if key is None or stranger:
                self._from_stranger(link, key, message)
            else:
                self._from_neighbor(key, message)
        except messages.Unreadable as fault:
            self._log.refuse(f"a message from {self.members.called(key or '')}: {fault}")
            if isinstance(fault, messages.OtherRelease) and stranger:  # so that it learns ours
                self._lines.send_on_all(link, messages.encode(TurnedAway(why="unknown")))
            elif isinstance(fault, messages.OtherRelease):
                self.troubles[str(key)] = f"{fault}. Install the same release on both sides"

    def _from_stranger(self, link: str, key: str | None, message: messages.OnLink) -> None:
        """It may be joining, or have joined while this site was down."""
        why, current = "unknown", self.members.current
        if key is not None and self.members.is_removed(key):
            self._log.refuse(f"{self.members.called(key)}, which has been removed")
            why = "removed"
        elif isinstance(message, MemberList):
            return self._merge("a stranger", message)
        elif isinstance(message, Parcel) and link_key(message.sender) == link:
            inviters = [m for m in message.seals if m in current and current[m].admin]
            if [*filter(self.is_up, inviters)] and len(message.seals) == 1:
                return self._on_parcel(message.sender, message)
            why = "no inviter"
        else:
            self._log.refuse("a stranger, whose key is not on the member list")
        if not isinstance(message, TurnedAway):
            self._lines.send_on_all(link, messages.encode(TurnedAway.model_validate({"why": why})))
        return None

    def _from_neighbor(self, key: str, message: messages.OnLink) -> None:
        neighbor, was_linked = self._neighbors[key], self.is_linked(key)
        match message:
            case TurnedAway(why="removed"):
                neighbor.heard_at = -math.inf
                self.troubles[key] = "it says that this site has been removed from the network"
            case TurnedAway():
                self._send_list(key)
            case MemberList():
                self._merge(self.members.called(key), message)
            case Parcel():
                neighbor.heard_at = self.now if neighbor.heard_at > -math.inf else -math.inf
                self._on_parcel(key, message)
            case Hello():
                neighbor.heard_at = self.now
                neighbor.reach = message.reach if self.members.current[key].listen else {}
                self.troubles.pop(key, None)
                if message.digest != self.members.digest:
                    self._send_list(key)
                self._tell_reach()
                self.greet([key] * (not was_linked))

    def _merge(self, sender: str, told: MemberList) -> None:
        members, fault = self.members.merged(told.changes)
        if fault:
            self._log.refuse(f"a member list from {sender}: {fault}")
        if members.digest != self.members.digest:
            self._on_list(members)
        elif not fault and members.lacks_removals(told.changes):
            self._log.refuse(f"an old member list from {sender}, with a member that is removed")

    def _on_parcel(self, came_from: str, parcel: Parcel) -> None:
        own, sender, seals = self._identity.key, parcel.sender, dict(parcel.seals)
        guest = sender not in self._neighbors
        if guest and (self.members.is_removed(sender) or len(parcel.body) > _MAX_JOIN_BYTES):
            return
        if guest or not self.is_up(sender):  # the answer goes back by the way that this came
            self._guests[sender] = came_from
            self._guests = dict([*self._guests.items()][-STRANGERS_A_SECOND:])
        if (seal := seals.pop(own, None)) is not None:
            if (text := self._identity.unseal(sender, seal, parcel.body)) is None:
                raise messages.Unreadable("its seal is broken")
            self.inbox.append((sender, messages.decode(text, Join if guest else Letter)))
        if seals and self._lines.door and parcel.relays < 2:
            self._pass_on(parcel.changed(seals=seals, relays=parcel.relays + 1), came_from)
