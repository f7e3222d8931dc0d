"""The cells that a model's totals would show, and the check that none of them is small."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from p2p_agent.arrays import Bools, Ints
from p2p_agent.errors import Refusal
from p2p_agent.privacy.settings import Privacy
from p2p_agent.problems.private.sums import MaskedSums
from p2p_agent.problems.sums import Asking


class SmallCount(Refusal):
    """The sites that are there have too few rows for it."""


def too_few(term: str, least: int, so: str = "nothing is released") -> str:
    return (
        f"{term} has a level or a value with fewer than {least} rows over all sites"
        f" (privacy.min_count), so {so}; merge levels, in the files or in a formula as in"
        " I(stage in ['III', 'IV']), or do without the term"
    )


def one_hot(codes: Ints, count: int) -> Bools:
    return np.equal(codes[:, None], np.arange(count))


class Cells:
    """A row is in some of the *marks* of each term: a level, or "not 0" for a number.

    A cell is a mark, or two of them. Only the first `crossed` marks are paired with the others.
    """

    def __init__(
        self, terms: Sequence[str], crossed: int, parameters: int, uncrossed: Collection[str] = ()
    ) -> None:
        """`terms` has the name of each mark's term. The `uncrossed` are paired with none."""
        self._names, self._crossed, self._parameters = [*dict.fromkeys(terms)], crossed, parameters
        place = {name: at for at, name in enumerate(self._names)}
        of = np.array([place[term] for term in terms], np.int64)
        paired = np.triu(
            np.tile(np.array([t not in uncrossed for t in terms], bool), (crossed, 1)), 1
        )
        self._pairs = np.nonzero(paired)
        first, second = (of[side] for side in self._pairs)
        # After 0 for the rows themselves, the terms alone come first.
        self._groups = 1 + np.r_[-1, of, (1 + first) * len(place) + second]
        self._counts: dict[int, Ints] = {}
        self._telling: set[int] = set()

    def count(self, agent: int, blocks: Iterable[Bools], telling: bool = False) -> None:
        """Each block has some rows' marks. A site's part is `telling` if its outcome is uniform."""
        counts = np.zeros(len(self._groups), np.int64)
        for block in blocks:
            marks = block.astype(np.float64)
            pairs = (marks[:, : self._crossed].T @ marks)[self._pairs]
            counts += np.r_[len(block), marks.sum(axis=0), pairs].astype(np.int64)
        self._counts[agent] = counts
        self._telling |= {agent} if telling else set()

    def _least(self, limits: Privacy) -> Ints:
        least = np.full(len(self._groups), limits.min_count)
        least[0] = max(limits.min_count, limits.min_rows_per_term * self._parameters)
        return least

    def allows(self, agent: int, limits: Privacy) -> bool:
        """Whether a site's own rows would pass."""
        counts = self._counts.get(agent, np.zeros(1))
        telling = agent in self._telling and limits.min_count > 1
        return not (telling or ((counts > 0) & (counts < self._least(limits))).any())

    def small(self, sums: MaskedSums, agents: Collection[int]) -> Asking[list[tuple[str, ...]]]:
        """The terms of each group of cells that fails: none for the rows, one, or two."""
        own = {a: counts for a, counts in self._counts.items() if a in agents and counts[0]}
        about = "whether a level, or a cell of two terms, has too few rows"
        found: list[tuple[str, ...]] = []
        for group in (yield from sums.small(own, self._least(sums.limits), self._groups, about)):
            first, second = divmod(group - 1, max(1, len(self._names)))
            places = [first - 1] * (first > 0) + [second] * (group > 0)
            found.append(tuple(dict.fromkeys(self._names[at] for at in places)))
        return found

    def check(self, sums: MaskedSums, agents: Collection[int]) -> Asking[None]:
        limits, asked = sums.limits, (self, frozenset(agents))
        if asked in sums.passed:
            return
        match (yield from self.small(sums, agents)):
            case [(), *_]:
                raise SmallCount(
                    f"too many terms for the rows: {self._parameters:,} need at least"
                    f" {self._least(limits)[0]:,} rows over all sites (privacy.min_rows_per_term"
                    " and min_count); remove terms, or merge levels"
                )
            case [(term,), *_]:
                raise SmallCount(too_few(term, limits.min_count))
            case [(first, second), *_]:
                raise SmallCount(too_few(f"the table of {first} by {second}", limits.min_count))
        sums.passed.add(asked)
