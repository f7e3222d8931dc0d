"""The member list: a set of signed changes, which any two members can merge.

The founder's key names the network. Admins admit, promote and remove; each member signs its own
card, and may remove itself. A removal lists the changes of the removed that still stand, so a
removed admin can add nothing, whatever date it writes. Lists that hold the same changes say the
same, in whatever order those came, unless two admins have removed each other.
"""

import hashlib
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from p2p_agent.files.schema import Schema, after
from p2p_agent.settings.address import parse_address
from p2p_agent.site.membership.identity import (
    Identity,
    MemberKey,
    fingerprint,
    is_signed,
    link_key,
)

MAX_MEMBERS, MAX_NAME, MAX_LIST_BYTES = 200, 60, 2**20
_ROOM_TO_REMOVE = 2**19  # beyond that limit
_CHANGE_BYTES, _KEPT_BYTES = 1000, 40


def checked_name(name: str, _folder: Path | None = None) -> str:
    if not (0 < len(name) <= MAX_NAME and name.isprintable() and name == name.strip()):
        raise ValueError(f"should be 1 to {MAX_NAME} printable characters, with no space around")
    return name


def checked_listen(address: str, _folder: Path | None = None) -> str:
    if (
        len(address) > 270
        or not address.startswith("tcp://")
        or not (tcp := parse_address(address))
    ):
        raise ValueError(f"should be tcp://HOST:PORT, not {address!r:.60}")
    if tcp.host == "*" or (tcp.ip and tcp.ip.is_unspecified):
        raise ValueError("should be the address that the others dial; bind may name another")
    return address


Listen = Annotated[str, after(checked_listen)]


class Change(Schema):
    network: MemberKey
    by: MemberKey
    kind: Literal["admit", "promote", "remove", "card"]
    member: MemberKey
    time: Annotated[int, Field(ge=0, lt=2**62)]  # of two cards, the later stands
    name: Annotated[str, after(checked_name)] = "?"
    invitation: str = ""  # the digest of the one that is now used
    keeps: list[str] = []
    listen: Listen | None = None
    data: bool = False


class Signed(Schema):
    text: str  # a `Change`, as JSON
    signature: Annotated[str, Field(pattern=r"^[0-9a-f]{128}$")]

    @cached_property
    def id(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()[:32]

    @property
    def size(self) -> int:
        return len(self.text) + len(self.signature)

    @cached_property
    def change(self) -> Change:
        return Change.model_validate_json(self.text)


@dataclass(frozen=True)
class Member:
    key: str
    name: str
    admin: bool
    listen: str | None
    data: bool


class Members:
    """It cannot be changed. Its changes are each after those that allow them."""

    def __init__(self, network: str, changes: Iterable[Signed] = ()) -> None:
        """Of `changes`, whose signatures have been checked, it takes those that are allowed."""
        self.network = network
        self._changes: dict[str, Signed] = {}
        self._cards: dict[str, Signed] = {}
        self._names: dict[str, str] = {}  # of all that were ever admitted
        self._admins, self._keeps = {network}, dict[str, set[str]]()
        for signed in changes:
            self._take(signed)

    @property
    def changes(self) -> list[Signed]:
        return [*self._changes.values(), *self._cards.values()]

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256("".join(sorted(one.id for one in self.changes)).encode()).hexdigest()

    @cached_property
    def current(self) -> dict[str, Member]:
        """By key, in the order of their names. Two admins may have given out one name twice."""
        names = {key: name for key, name in self._names.items() if key not in self._keeps}
        uses, members = Counter(map(str.casefold, names.values())), {}
        for key, name in sorted(names.items(), key=lambda pair: (pair[1].casefold(), pair[0])):
            card = self._cards[key].change if key in self._cards else None
            name += f" {fingerprint(key)}" * (uses[name.casefold()] > 1)
            about = (card.listen, card.data) if card else (None, False)
            members[key] = Member(key, name, key in self._admins, *about)
        return members

    @cached_property
    def by_link(self) -> dict[str, str]:
        """The keys of members, removed ones too, by those of their links."""
        return {link_key(key): key for key in self._names}

    def named(self, name: str) -> Member | None:
        return next(
            (m for m in self.current.values() if m.name.casefold() == name.casefold()), None
        )

    def called(self, key: str) -> str:
        return self.current[key].name if key in self.current else self._names.get(key, "a stranger")

    def is_removed(self, key: str | None) -> bool:
        return key in self._keeps

    def admitted_with(self, invitation: str) -> str | None:
        changes = (signed.change for signed in self._changes.values())
        return next((one.member for one in changes if one.invitation == invitation), None)

    def lacks_removals(self, changes: Iterable[Signed]) -> bool:
        """Whether that list still has a member that this one has removed."""
        shared = [self._changes[one.id].change for one in changes if one.id in self._changes]
        admitted, removed = ({c.member for c in shared if c.kind == k} for k in ("admit", "remove"))
        return any(map(self.is_removed, admitted - removed))

    def merged(self, changes: Iterable[Signed]) -> tuple[Self, str]:
        """With those that are new and allowed, and why the first of the others is not."""
        merged, faults = type(self)(self.network, self.changes), []
        known, size = {one.id for one in self.changes}, sum(one.size for one in self.changes)
        for signed in (one for one in changes if one.id not in known):
            try:
                change = signed.change
            except ValueError:
                return self, "a change in it cannot be read"
            if change.network != self.network:
                return self, "it is of another network"
            if not merged._allows(signed):  # an old list has the cards of the removed
                who = merged._names.get(change.by, "a stranger")
                faults += [f"{who} has no right to a change in it"] * (change.kind != "card")
            elif not is_signed(change.by, signed.text, signed.signature):
                return self, "a change in it is wrongly signed"
            elif size > MAX_LIST_BYTES + _ROOM_TO_REMOVE * (change.kind in ("remove", "card")):
                faults.append(f"it is over the limit of {MAX_LIST_BYTES:,} bytes")
            elif merged._take(signed):
                known.add(signed.id)
                size += signed.size
        return merged, next(iter(faults), "")

    def signed(self, author: Identity, kind: str, member: str, **more: Any) -> Signed:
        card = self._cards.get(member) if kind == "card" else None
        now = max(int(time.time()), card.change.time + 1 if card else 0)
        if kind == "remove":
            more["keeps"] = [id_ for id_, one in self._changes.items() if one.change.by == member]
        keys = {"network": self.network, "by": author.key, "kind": kind, "member": member}
        change = Change.model_validate(keys | more | {"time": now})
        text = change.model_dump_json(exclude_defaults=True)
        return Signed(text=text, signature=author.sign(text))

    def _allows(self, signed: Signed) -> bool:
        change, by = signed.change, signed.change.by
        if len(signed.text) > _CHANGE_BYTES + _KEPT_BYTES * len(change.keeps):
            return False
        own = by == change.member and by in self._names and not change.keeps
        if change.kind == "card":
            return own and by not in self._keeps
        stands = by not in self._keeps or signed.id in self._keeps[by]
        has_right = by in self._admins or (own and change.kind == "remove")
        return stands and has_right and bool(link_key(change.member))

    def _take(self, signed: Signed) -> bool:
        change = signed.change
        if not self._allows(signed):
            return False
        if change.kind == "card":
            cards = [signed, self._cards.get(change.member, signed)]
            self._cards[change.member] = max(cards, key=lambda one: (one.change.time, one.id))
            return True
        if change.kind == "admit":
            self._names[change.member] = min(
                change.name, self._names.get(change.member, change.name)
            )
        elif change.kind == "promote":
            self._admins.add(change.member)
        elif not self._remove(signed):
            return False
        self._changes[signed.id] = signed
        return True

    def _remove(self, removal: Signed) -> bool:
        """What the removed has signed unknown to the remover is void, with all that it allowed."""
        member, keeps = removal.change.member, {*removal.change.keeps}
        void = {id_ for id_, one in self._changes.items() if one.change.by == member} - keeps
        if void:
            rest = Members(self.network, [one for one in self.changes if one.id not in void])
            if not rest._take(removal):
                return False
            vars(self).update(vars(rest))
        self._keeps[member] = keeps & self._keeps.get(member, keeps)
        self._cards.pop(member, None)
        return True
