"""What the oracles of all kinds that learn from labelled rows share."""

import copy
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np

from p2p_agent.algorithms.settings import Descent, DsgdSettings
from p2p_agent.arrays import Floats
from p2p_agent.data.dataset import Dataset, load
from p2p_agent.graphs.ids import name_agents
from p2p_agent.problems.oracle import Problem
from p2p_agent.streams import Purpose

if TYPE_CHECKING:
    from p2p_agent.problems.supervised.kind import RowsKind

SURVEY_ROWS = 64
MAX_SHARE = 0.5  # no site outweighs all the others together


class OnRows(Problem):
    """Mini-batches are drawn with replacement."""

    settings: "RowsKind"
    survey_rows = SURVEY_ROWS

    def _load(self) -> Dataset:
        graph, agents, seed, _ = self.block
        data = load(self.settings, self.settings.task, list(graph), agents, seed)
        self.fingerprint = data.fingerprint
        out = self.left_out = data.left_out
        self.failures = {row: out[agent] for row, agent in enumerate(agents) if agent in out}
        return data

    @abstractmethod
    def _sample(self, purpose: int, rows: int) -> None:
        """From now on, draw batches of this size from that stream."""

    def enlarged(self) -> Self:
        other = copy.copy(self)
        other._sample(Purpose.SURVEY, self.survey_rows)
        return other

    def shares(self, algorithm: Descent) -> dict[int, float] | None:
        counts = self.data.counts if self.data else None
        return self.settings.own_shares or shares(self.settings, algorithm, counts)

    def weights(self, algorithm: Descent) -> Floats | None:
        if (share := self.shares(algorithm)) is None:
            return None
        return np.array([len(self.block.graph) * share[agent] for agent in self.block.agents])

    def warnings(self, algorithm: Descent, names: Mapping[int, str]) -> list[str]:
        if (data := self.data) is None:
            return []
        held = capped(self.settings, algorithm, data.counts).items()
        texts = [*data.warnings, *(f"{name_agents([i], names)} {text}" for i, text in held)]
        named = {name: agent for agent, name in names.items()}
        if any(named.get(tally.name, tally.agent) != tally.agent for tally in data.tallies):
            texts.append(
                "the partition column's values go to the agents in order, and not by their names;"
                " list each agent's value in problem.pinned.sites"
            )
        return texts


def max_share(problem: "RowsKind", algorithm: Descent, sites: int) -> float:
    """A drawn partition's counts are nobody's claim.

    Under DSGD, or as one of two, a poisoned site spoils the model whatever its share. Forgers
    share one cap, or their claims would leave the honest sites no weight.
    """
    forgers = algorithm.forgers
    defends = forgers or not isinstance(algorithm, DsgdSettings)
    claimed = problem.partition in ("column", "files") and defends
    return problem.max_share or (MAX_SHARE / max(1, forgers) if claimed and sites > 2 else 1.0)


def shares(
    problem: "RowsKind", algorithm: Descent, counts: Mapping[int, int] | None
) -> dict[int, float] | None:
    """Each site's share, or None if all count the same.

    What the largest sites have above the cap goes to the others, in proportion to their rows.
    """
    if not counts:
        return None
    even = 1 / max(1, sum(map(bool, counts.values())))  # a site's rows may all be left out
    if problem.weighting == "equal":
        return None if all(counts.values()) else {i: even * bool(n) for i, n in counts.items()}
    most, rest, rows = (
        max(max_share(problem, algorithm, len(counts)), even),
        1.0,
        sum(counts.values()),
    )
    result = {}
    for site in sorted(counts, key=lambda site: -counts[site]):
        result[site] = min(most, rest * counts[site] / max(rows, 1))
        rest, rows = rest - result[site], rows - counts[site]
    return result if len({*counts.values()}) > 1 else None


def capped(
    problem: "RowsKind", algorithm: Descent, counts: Mapping[int, int] | None
) -> dict[int, str]:
    """For each site that the cap holds back, a sentence that says so."""
    if problem.weighting == "equal":
        return {}
    given, rows = shares(problem, algorithm, counts), sum((counts or {}).values())
    return {
        site: f"has {counts[site] / rows:.0%} of the rows but counts for {share:.0%}, so that no "
        "site can take control by its size; problem.max_share = 1 lifts the cap"
        for site, share in (given or {}).items()
        if counts and counts[site] / rows > share + 1e-9
    }
