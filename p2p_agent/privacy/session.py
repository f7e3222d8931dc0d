"""A node's part in masked sums: the roll call, a sum, and the mending of one that was cut short.

Each step yields this node's text, and gets every member's. If a member falls silent or another
comes, the caller drops the generator and begins again with `roll_call`.
"""

import hashlib
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from typing import Annotated, NamedTuple, TypeVar

import msgpack
from nacl.exceptions import CryptoError
from pydantic import Field

from p2p_agent.errors import RunError, TooFewSites
from p2p_agent.files.schema import AgentId, Schema
from p2p_agent.graphs.ids import name_agents
from p2p_agent.privacy import ring
from p2p_agent.privacy.masks import SEED_BYTES, Masks, expand, new_seed, shared_key
from p2p_agent.privacy.record import Answer, Entries, Exposure, Record, Topic
from p2p_agent.privacy.settings import Privacy

T = TypeVar("T")
S = TypeVar("S", bound=Schema)
Talk = Generator[tuple[str, Mapping[int, bytes]], Mapping[int, bytes], T]
Seed = Annotated[bytes, Field(min_length=SEED_BYTES, max_length=SEED_BYTES)]


class Member(NamedTuple):
    """A node. It goes by the lowest of its agents."""

    agents: Sequence[int]
    key: bytes | None  # public


class Hello(Schema):
    key: Seed
    privacy: Privacy
    rank: Annotated[tuple[int, int, bytes], Field(strict=False)]
    exposures: list[Exposure]
    unopened: list[bytes]  # the labels of sums whose locks this node has given away


class Share(Schema):
    label: bytes
    among: list[AgentId]  # its sites that add something
    faulty: list[AgentId]  # those that cannot, which calls the sum off
    data: bytes


class Sealed(bytes):
    """A text that holds nothing but shares, under locks that no other member knows."""


class Lock(Schema):
    seed: Seed


class Locked(Schema):
    """The sum of all shares, in which only the locks are left."""

    label: bytes
    topic: Topic
    members: list[AgentId]
    digits: Annotated[int, Field(ge=1, le=8)]
    answer: Answer


class Mending(Schema):
    record: Entries | None
    locked: list[Locked]
    locks: dict[str, Seed]  # by a sum's label and the lock's owner


class Faults(Exception):
    """These sites have called a sum off. Nobody has learned anything of it."""

    def __init__(self, agents: Collection[int]) -> None:
        self.agents = agents


class Session:
    def __init__(
        self,
        member: int,
        members: Mapping[int, Member],
        secret: bytes | None,
        privacy: Privacy,
        record: Record,
        names: Mapping[int, str],
    ) -> None:
        self.member, self._members, self.record, self._names = member, members, record, names
        self.own_limits = self.limits = privacy
        self.roster, self.present = list[int](), list[int]()  # the members, and their sites
        self._lasting = {
            other: shared_key(secret, key) for other, (_, key) in members.items() if secret and key
        }
        # Of sums to keep: the label and the locks that we know, by topic; and those not yet open.
        self._locks: dict[Topic, tuple[bytes, dict[int, bytes]]] = {}
        self._locked: dict[bytes, Locked] = {}

    def roll_call(self) -> Talk[None]:
        """Draw new masks with whoever is there, under the strictest of their thresholds."""
        self.masks, self._count, record = Masks(self.member), 0, self.record
        hello = Hello(
            key=self.masks.public,
            privacy=self.own_limits,
            rank=record.rank,
            exposures=record.entries.exposures,
            unopened=[*self._locked],
        )
        told = yield from self.tell("the roll call", hello)
        self.roster = [*told]
        self.present = sorted(a for member in told for a in self._members[member].agents)
        self.limits = Privacy.strictest([one.privacy for one in told.values()])
        said = [[member, one.model_dump()] for member, one in told.items()]
        self._roll = hashlib.sha256(msgpack.packb(said)).digest()
        try:
            self.masks.pair({m: one.key for m, one in told.items()}, self._lasting, self._roll)
        except CryptoError:
            raise RunError("a node has sent a key that is not sound") from None
        record.expose([exposure for one in told.values() for exposure in one.exposures])
        yield from self._mend(told)
        self.require(self.present)

    def _mend(self, hellos: Mapping[int, Hello]) -> Talk[None]:
        """Catch up with the furthest member, and open the sums that somebody may yet open alone."""
        holders = {label: member for member, one in hellos.items() for label in one.unopened}
        leader = max(hellos, key=lambda member: hellos[member].rank)
        behind = [member for member in hellos if hellos[member].rank != hellos[leader].rank]
        if not (holders or behind):
            return
        own = Mending(
            record=self.record.entries if behind and leader == self.member else None,
            locked=[one for one in self._locked.values() if holders.get(one.label) == self.member],
            locks={
                f"{label.hex()} {owner}": seed
                for label, locks in self._locks.values()
                for owner, seed in locks.items()
                if label in holders
            },
        )
        told = yield from self.tell("catching up", own)
        if self.member in behind and (entries := told[leader].record):
            self.record.adopt(entries)
        known = {name: seed for one in told.values() for name, seed in one.locks.items()}
        for locked in (locked for one in told.values() for locked in one.locked):
            seeds = [known.get(f"{locked.label.hex()} {member}", b"") for member in locked.members]
            if all(seeds) and locked.topic not in self.record:
                self._keep(locked, _opened(locked, seeds))
        self._locked = {}

    def require(self, agents: Collection[int]) -> None:
        if len(agents) >= (least := self.limits.min_sites):
            return
        everyone = {agent for member in self._members.values() for agent in member.agents}
        causes = {"absent": everyone - {*self.present}, "left out": {*self.present} - {*agents}}
        why = [f"{name_agents(who, self._names)} {cause}" for cause, who in causes.items() if who]
        raise TooFewSites(
            f"a total would cover only {len(agents)} site{'s' * (len(agents) != 1)}, and"
            f" privacy.min_sites is {least}" + f" ({'; '.join(why)})" * bool(why)
        )

    def label(self, topic: Topic) -> bytes:
        """Each is given once. It binds the members, their new keys, the place and the topic."""
        self._count += 1
        return hashlib.sha256(self._roll + msgpack.packb([self._count, topic])).digest()

    def tell(self, topic: str, own: S, kind: type[bytes] = bytes) -> Talk[dict[int, S]]:
        """What each member says, in the clear."""
        told = yield topic, {self.member: kind(msgpack.packb(own.model_dump()))}
        return {member: self._read(type(own), member, told[member]) for member in sorted(told)}

    def _read(self, schema: type[S], member: int, text: bytes) -> S:
        try:
            return schema.model_validate(msgpack.unpackb(text, max_ext_len=0))
        except (ValueError, TypeError):
            raise self.astray(member) from None

    def hosts(self, member: int, agents: Collection[int]) -> bool:
        return {*agents} <= {*self._members[member].agents}

    def astray(self, member: int) -> RunError:
        who = name_agents(self._members[member].agents, self._names)
        return RunError(f"{who} has answered another question; compare the peers files")

    def add(
        self,
        topic: Topic,
        digits: ring.Digits,
        among: Collection[int],
        faulty: Collection[int] = (),
        keep: bool = False,
        exposures: Callable[[], Collection[Exposure]] = tuple,
    ) -> Talk[Answer]:
        """No lock is given away before all shares are in, so a late share opens nothing.

        The `exposures` are stored just before that, when a check beside the shares has ended.
        """
        if not self._count:  # those of earlier roll calls have had their mending
            self._locks = {}
        label = self.label(topic)
        known = self.masks.locks(label) if keep else {self.member: new_seed()}
        if keep:  # only such a sum is mended
            self._locks[topic if isinstance(topic, str) else 0] = label, known
        data = ring.pack(self.masks.hide(digits, label, known[self.member]))
        own = Share(label=label, among=sorted(among), faulty=sorted(faulty), data=data)
        shares = yield from self.tell(str(topic), own, bytes if keep else Sealed)
        for member, share in shares.items():
            theirs = self.hosts(member, [*share.among, *share.faulty])
            if share.label != label or len(share.data) != len(data) or not theirs:
                raise self.astray(member)
        if faults := [agent for share in shares.values() for agent in share.faulty]:
            raise Faults(faults)
        self.require(among := sorted({agent for one in shares.values() for agent in one.among}))
        total = sum((ring.unpack(one.data, len(digits)) for one in shares.values()), 0 * digits)
        answer = Answer(among=among, data=ring.pack(total))
        locked = Locked(
            label=label, topic=topic, members=self.roster, digits=len(digits), answer=answer
        )
        if keep:
            self._locked[label] = locked
        self.record.expose(exposures())
        locks = yield from self.tell(str(topic), Lock(seed=known[self.member]))
        answer = _opened(locked, [lock.seed for lock in locks.values()])
        if keep:
            self._keep(self._locked.pop(label), answer)
        return answer

    def assume(self, t: int, digits: ring.Digits) -> None:
        """Keep a round whose total every member knows, with no step."""
        answer = Answer(among=self.present, data=ring.pack(digits))
        self.record.keep(t, answer, whole=len(self.roster) == len(self._members))

    def _keep(self, locked: Locked, answer: Answer) -> None:
        self.record.keep(locked.topic, answer, whole=len(locked.members) == len(self._members))


def _opened(locked: Locked, seeds: Sequence[bytes]) -> Answer:
    digits = ring.unpack(locked.answer.data, locked.digits)
    for seed in seeds:
        digits -= expand(seed, digits.shape)
    return locked.answer.changed(data=ring.pack(digits))
