"""Exact sums over all sites, one after another, as a finish takes them.

Every node gets the same answers, and decides its next question from those alone. So all go the same
way with no leader, and a node that is started again catches up from the answers that others keep.
"""

import hashlib
import zlib
from collections.abc import Callable, Collection, Generator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

import msgpack
import numpy as np

from p2p_agent.arrays import DOUBLE, Floats
from p2p_agent.errors import RunError
from p2p_agent.files.schema import Schema
from p2p_agent.limits import max_text_bytes

if TYPE_CHECKING:
    from p2p_agent.problems.oracle import Block

_MAX_EVIDENCE = 1000  # characters

T = TypeVar("T")
S = TypeVar("S", bound=Schema)
Texts = Mapping[int, bytes]
Asking = Generator[tuple[str, Texts], Texts, T]
"""Work that needs answers from all sites. Call it with `yield from`."""


class Recount(Exception):
    """A site has dropped out or owned to a fault, so earlier sums do not fit the later ones."""


def max_entries(sites: int) -> int:
    """The longest vector that so many can add up."""
    return max_text_bytes(sites) // DOUBLE.itemsize - 1024


class Sums:
    """A site that misses one answer is absent from then on. That bounds the attempts.

    `about` says in words what is sent. It, `confide` and `admit` matter only under masks.
    """

    masked = False
    least_rows = 0  # for a site to vote

    def __init__(self, block: "Block") -> None:
        self.present, self._hosted = [*block.graph], block.agents
        self.faults: dict[int, str] = {}  # what sites have owned to
        self.barred: dict[int, str] = {}  # why a sound site may not be in the totals
        self._count, self._history = 0, b""

    def confide(self, agent: int, evidence: str, kind: str) -> str:
        """What the others may hear of the evidence against a site: all of it, or its `kind`."""
        return evidence

    def admit(self, agents: Collection[int]) -> Asking[None]:
        """Call it before exact totals over these sites."""
        yield from ()

    def persisting(self, attempt: Callable[[], Asking[T]]) -> Asking[T]:
        while True:
            with suppress(Recount):
                return (yield from attempt())

    def total(
        self,
        size: int,
        parts: Mapping[int, Floats],
        faults: Mapping[int, str] = {},
        *,
        about: str = "",
        finite: bool = True,
    ) -> Asking[Floats]:
        """The sum, in id order, of the parts of those hosted agents that have one.

        A caller that can cope with an overflow says that it need not be `finite`.
        """

        def read(data: bytes) -> Floats:
            raw = zlib.decompressobj().decompress(data, DOUBLE.itemsize * size)
            return np.frombuffer(raw, DOUBLE, size)

        own = {a: zlib.compress(part.astype(DOUBLE).tobytes(), 1) for a, part in parts.items()}
        told = yield from self._ask(own, read, faults)
        return sum(told.values(), np.zeros(size))

    def others(
        self, size: int, parts: Mapping[int, Floats], about: str, once: bool
    ) -> Asking[dict[int, Floats]]:
        """For each hosted site, the sum of the other parts. With `once`, an earlier sum will do."""
        total = yield from self.total(size, parts, about=about)
        return {agent: total - parts.get(agent, 0) for agent in self._hosted}

    def gather(
        self, schema: type[S], own: Mapping[int, S], about: str = ""
    ) -> Asking[dict[int, S]]:
        """What each agent that has something to say has said."""
        texts = {agent: note.model_dump_json().encode() for agent, note in own.items()}
        return (yield from self._ask(texts, schema.model_validate_json, {}))

    def _ask(
        self, own: Texts, read: Callable[[bytes], T], faults: Mapping[int, str]
    ) -> Asking[dict[int, T]]:
        """An answer carries a digest of all before it. The sides of a partition differ in that."""
        self._count += 1
        said = {
            a: msgpack.packb([self._history, faults.get(a, "")[:_MAX_EVIDENCE], own.get(a, b"")])
            for a in self._hosted
        }
        told = yield f"finish {self._count}", said
        before, answers, present = (self.present, {**self.faults}), dict[int, T](), []
        for agent in self.present:
            with suppress(ValueError, TypeError, LookupError, zlib.error):
                history, fault, data = msgpack.unpackb(told[agent], max_array_len=3, max_map_len=0)
                if history == self._history and isinstance(fault, str):
                    answers |= {agent: read(data)} if data else {}
                    self.faults |= {agent: fault} if fault else {}
                    present.append(agent)
        if not present:
            raise RunError("cut off from the other sites in the finish; resume them all")
        self.present, digest = present, hashlib.sha256(self._history)
        for agent in present:
            digest.update(agent.to_bytes(4) + told[agent])
        self._history = digest.digest()[:16]
        if before != (present, self.faults):
            raise Recount
        return answers
