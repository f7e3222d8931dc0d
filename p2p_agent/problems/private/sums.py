"""Sums under masks, a line in the site's log for each, and the rule on totals that differ.

Two totals that differ by a site show its part. So a total is one of three things: *kept*, and never
asked again; *blurred* by secret weights on the rows; or *exact*, and then only over sites that
`admit` has passed.
"""

import hashlib
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import msgpack
import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.errors import Refusal, TooFewSites
from p2p_agent.files.schema import Schema
from p2p_agent.graphs.ids import name_agents
from p2p_agent.privacy import ring, steps
from p2p_agent.privacy.masks import noise
from p2p_agent.privacy.record import Answer, Exposure, Topic
from p2p_agent.privacy.session import Faults, Session
from p2p_agent.privacy.small_counts import small_groups
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.sums import Asking, Recount, S, Sums, T

if TYPE_CHECKING:
    from p2p_agent.problems.private.cells import Cells

_FAULT = "Its oracle fails a test that no rows can fail."
_CAME_LATE = (
    "It came after exact totals had been taken without it, and its thresholds forbid totals that"
    " show its part by difference."
)
_SEED_ROWS = 4096

U = TypeVar("U")


class Log(Protocol):
    """The site's own."""

    def note(self, text: str) -> None:
        """Say what is about to be sent."""

    def confide(self, text: str) -> None:
        """Tell the owner what is not."""


class Notes(Schema):
    topic: str
    texts: dict[str, str]  # by agent


class Shy(Schema):
    """It has few rows, or a small cell of its own."""


def blur(rows: Floats, *salt: object) -> Floats:
    """A weight from 0 to 2 for each row. Only who knows the rows can tell them."""
    seed = hashlib.sha256(repr(salt).encode() + rows[:_SEED_ROWS].tobytes()).digest()
    return np.random.default_rng(int.from_bytes(seed)).uniform(0, 2, len(rows))


class MaskedSums(Sums):
    """Those of one roll call."""

    masked = True

    def __init__(self, block: Block, session: Session, names: Mapping[int, str], log: Log) -> None:
        super().__init__(block)
        self.present, self.limits, self.names = session.present, session.limits, names
        self.own_limits, self.record, self.log = session.own_limits, session.record, log
        self._session, self.least_rows = session, self.limits.min_count
        self.cells: Cells | None = None  # those that an exact total would show
        self._exposures: list[Exposure] = []
        # Within a roll call, the same question on the same cells and sites has the same answer.
        self.passed: set[tuple[Cells, frozenset[int]]] = set()
        self._shy: dict[tuple[Cells | None, frozenset[int]], list[int]] = {}

    def called(self, agents: Collection[int]) -> str:
        return name_agents(agents, self.names)

    def confide(self, agent: int, evidence: str, kind: str) -> str:
        if evidence:
            self.log.confide(f"{self.called([agent])}: {evidence}")
        return kind if evidence else ""

    def persisting(self, attempt: Callable[[], Asking[T]]) -> Asking[T]:
        def afresh() -> Asking[T]:
            try:
                return (yield from attempt())
            finally:
                self._exposures = []

        return super().persisting(afresh)

    def beside(self, *talks: Asking[Any]) -> Asking[list[Any]]:
        return steps.beside(self._session, *talks)

    def ahead(self, check: Asking[T], talk: Asking[U]) -> Asking[tuple[T, Asking[U]]]:
        """A check's result, and the rest of what it guards, whose first shares went beside it."""
        result, rest = yield from self.beside(check, steps.begun(talk))
        return result, rest

    def total(
        self,
        size: int,
        parts: Mapping[int, Floats],
        faults: Mapping[int, str] = {},
        *,
        about: str = "",
        finite: bool = True,
    ) -> Asking[Floats]:
        new = {a: why for a, why in faults.items() if self.confide(a, why, _FAULT)}
        try:
            answer = yield from self._add(about, ring.WIDE, size, parts, about, faulty=new)
        except Faults as called_off:
            self.faults |= dict.fromkeys(called_off.agents, _FAULT)
            raise Recount from None
        return _read(ring.WIDE, answer, about if finite else "")

    def kept(
        self, topic: str, size: int, parts: Mapping[int, Floats], kind: ring.Ring = ring.WIDE
    ) -> Asking[Floats]:
        """The topic says what it is, and is asked once in a run."""
        if topic not in self.record:
            yield from self._add(topic, kind, size, parts, topic, keep=True)
        return _read(kind, self.record.entries.answers[topic], topic)

    def others(
        self, size: int, parts: Mapping[int, Floats], about: str, once: bool
    ) -> Asking[dict[int, Floats]]:
        """With too few voters, there is no vote."""
        topic = f"{about}, after round {self.record.entries.rounds}"
        try:
            if not once:
                return (yield from super().others(size, parts, about, once))
            total = yield from self.kept(topic, size, parts)
        except TooFewSites:
            return dict.fromkeys(self._hosted, np.zeros(size))
        among = self.record.entries.answers[topic].among
        return {agent: total - parts.get(agent, 0) * (agent in among) for agent in self._hosted}

    def mix(self, t: int, values: Floats, active: Collection[int]) -> Asking[None]:
        """Add round t to the record. Sites that only relay hide nobody, so they do not count."""
        kind, rows = ring.for_iterates(values.itemsize), np.c_[values, np.ones(len(values))]
        yield from self._session.add(t, _digits(kind, rows), active, keep=True)

    def idle(self, t: int, values: Floats) -> None:
        """Add a round in which nothing is learned, so that all know its mean to be 0."""
        kind, row = ring.for_iterates(values.itemsize), np.r_[np.zeros(values.shape[1]), 1]
        self._session.assume(t, _digits(kind, row[None]))

    def mean(self, itemsize: int) -> Floats | None:
        """Of the values of the last round. It is NaN if one of them was too large."""
        if (answer := self.record.entries.mean) is None:
            return None
        total = _read(ring.for_iterates(itemsize), answer, "")
        return np.asarray(total[:-1] / total[-1])

    def _add(
        self,
        topic: Topic,
        kind: ring.Ring,
        size: int,
        parts: Mapping[int, Floats],
        about: str,
        faulty: Collection[int] = (),
        keep: bool = False,
    ) -> Asking[Answer]:
        what = f"for {self.called(parts)}: {about}" if parts else "zeros, as no rows here are in it"
        self.log.note(f"Sent under masks, {size:,} number{'s' * (size != 1)}, {what}.")
        digits = _digits(kind, np.array([*parts.values()]).reshape(len(parts), size))
        adding = self._session.add(topic, digits, parts, faulty, keep, lambda: self._exposures)
        return (yield from adding)

    def gather(
        self, schema: type[S], own: Mapping[int, S], about: str = ""
    ) -> Asking[dict[int, S]]:
        """In the clear, so for verdicts alone."""
        for agent, note in own.items():
            said = note.model_dump(exclude={"agent"}).items()
            words = "".join(f"; {key}: {value}".rstrip(".") for key, value in said if value)
            self.log.note(f"Sent in the clear, for {self.called([agent])}: {about}{words}.")
        texts = {str(agent): note.model_dump_json() for agent, note in own.items()}
        told = yield from self._session.tell(about, Notes(topic=about, texts=texts))
        notes: dict[int, S] = {}
        for member, one in told.items():
            try:
                theirs = {int(a): schema.model_validate_json(t) for a, t in one.texts.items()}
            except ValueError:
                raise self._session.astray(member) from None
            if one.topic != about or not self._session.hosts(member, theirs):
                raise self._session.astray(member)
            notes |= theirs
        return dict(sorted(notes.items()))

    def small(
        self, counts: Mapping[int, Ints], least: Ints, groups: Ints, about: str, once: bool = False
    ) -> Asking[list[int]]:
        """The groups in which a cell's total is above 0 and below its `least`."""
        if once and about in self.record:
            return [*msgpack.unpackb(self.record.entries.answers[about].data)]
        self.log.note(f"Sent under masks, for a check that shows no count: {about}.")
        total = sum(counts.values(), 0 * least)
        found = yield from small_groups(self._session, total, least, groups, counts)
        if once:
            self.record.keep(about, Answer(among=self.present, data=msgpack.packb(found)))
        return found

    def shy(self, agents: Collection[int], cells: "Cells | None" = None) -> Asking[list[int]]:
        """Those whose thresholds forbid totals that show their own part."""
        cells, about = cells or self.cells, "its thresholds forbid totals that show its own part"
        if (asked := (cells, frozenset(agents))) not in self._shy:
            hosted = [agent for agent in self._hosted if agent in agents]
            own = {a: Shy() for a in hosted if not (cells and cells.allows(a, self.own_limits))}
            self._shy[asked] = [*(yield from self.gather(Shy, own, about))]
        return self._shy[asked]

    def newcomers(self, agents: Collection[int], shy: Collection[int]) -> list[int]:
        """Those that may not be in exact totals over these sites, after the earlier ones."""
        earlier = self.record.entries.exposures
        for one in earlier:
            if gone := {*one.shy} - {*agents}:
                raise TooFewSites(
                    f"exact totals with {self.called(gone)} have been taken, and its thresholds"
                    " forbid totals without it, which would show its part by difference. (`center`"
                    " and `scale` take such totals at the start, and constants do not)"
                )
        return [agent for agent in shy if any(agent not in one.among for one in earlier)]

    def admit(self, agents: Collection[int], cells: "Cells | None" = None) -> Asking[None]:
        self._session.require(agents)
        shy = yield from self.shy(agents, cells)
        if barred := self.newcomers(agents, shy):
            self.barred |= dict.fromkeys(barred, _CAME_LATE)
            raise Recount
        if cells is None and self.cells is not None:
            yield from self.cells.check(self, agents)
        self._exposures = [Exposure(among=sorted(agents), shy=shy)]
        self.log.note(f"The sums that are opened next are exact, over {self.called(agents)}.")


def _digits(kind: ring.Ring, rows: Floats) -> ring.Digits:
    """A last entry is 0. A node whose numbers do not fit sends noise, which hides the others'."""
    try:
        return np.hstack([kind.encode(rows), np.zeros((kind.digits, 1), np.int64)])
    except OverflowError:
        return noise((kind.digits, rows.shape[1] + 1))


def _read(kind: ring.Ring, answer: Answer, about: str) -> Floats:
    """An overflow is refused if it is known what this is `about`, and else is NaN."""
    total = kind.decode(answer.data)
    if total[-1] and about:
        raise Refusal(
            f"a site's part of a masked sum ({about}) is not finite or is over"
            f" {kind.largest:.0e}; look for extreme values, or change a column's unit"
        )
    return np.full(len(total) - 1, np.nan) if total[-1] else total[:-1]
