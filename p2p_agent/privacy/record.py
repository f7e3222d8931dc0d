"""What the members of a private run have learned together. All of it is known to them all."""

import hashlib
from collections.abc import Callable, Collection
from typing import Literal

import msgpack

from p2p_agent.files.schema import AgentId, Schema

Topic = str | int
"""A number is that of a round."""


class Answer(Schema):
    among: list[AgentId]  # the sites that are in it
    data: bytes


class Exposure(Schema):
    """Exact totals over these sites have been asked for."""

    among: list[AgentId]
    shy: list[AgentId]  # their thresholds forbid totals that show their part by difference


class Entries(Schema):
    format: Literal[1] = 1
    answers: dict[str, Answer] = {}
    rounds: int = 0
    mean: Answer | None = None  # of the last of them
    whole: bool = True  # every round has had every site
    exposures: list[Exposure] = []


class Record:
    """What is in it is never asked again, so two answers cannot be taken from each other.

    `store` gets each new state, and whether only a round was added.
    """

    def __init__(self, entries: Entries, store: Callable[[Entries, bool], None]) -> None:
        self.entries, self._store = entries, store

    def __contains__(self, topic: Topic) -> bool:
        entries = self.entries
        return topic < entries.rounds if isinstance(topic, int) else topic in entries.answers

    @property
    def rank(self) -> tuple[int, int, bytes]:
        """The members take up the highest record among them."""
        entries = self.entries
        digest = hashlib.sha256(msgpack.packb(entries.model_dump(exclude={"exposures"})))
        return entries.rounds, len(entries.answers), digest.digest()

    def keep(self, topic: Topic, answer: Answer, whole: bool = True) -> None:
        entries = self.entries
        if isinstance(topic, int):
            whole &= entries.whole
            self.entries = entries.changed(rounds=topic + 1, mean=answer, whole=whole)
        else:
            self.entries = entries.changed(answers=entries.answers | {topic: answer})
        self._store(self.entries, isinstance(topic, int))

    def expose(self, exposures: Collection[Exposure]) -> None:
        known = self.entries.exposures
        if new := [one for one in exposures if one not in known]:
            once = [one for at, one in enumerate(new) if one not in new[:at]]
            self.entries = self.entries.changed(exposures=[*known, *once])
            self._store(self.entries, False)

    def adopt(self, entries: Entries) -> None:
        self.entries = entries.changed(exposures=self.entries.exposures)
        self._store(self.entries, False)
