"""What the oracles of all kinds that learn from labelled rows share."""

import copy
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np

from p2p_agent.algorithms.settings import Descent
from p2p_agent.arrays import Floats
from p2p_agent.data.dataset import Dataset, load
from p2p_agent.graphs.ids import name_agents
from p2p_agent.problems.oracle import Problem
from p2p_agent.problems.supervised import weighting
from p2p_agent.streams import Purpose

if TYPE_CHECKING:
    from p2p_agent.problems.supervised.kind import RowsKind

SURVEY_ROWS = 64


class OnRows(Problem):
    """Mini-batches are drawn with replacement."""

    settings: "RowsKind"
    survey_rows = SURVEY_ROWS

    def _load(self) -> Dataset:
        graph, agents, seed = self.block
        data = load(self.settings, self.settings.task, list(graph), agents, seed)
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
        return weighting.shares(self.settings, algorithm, self.data.counts if self.data else None)

    def weights(self, algorithm: Descent) -> Floats | None:
        if (share := self.shares(algorithm)) is None:
            return None
        return np.array([len(self.block.graph) * share[agent] for agent in self.block.agents])

    def warnings(self, algorithm: Descent, names: Mapping[int, str]) -> list[str]:
        if (data := self.data) is None:
            return []
        capped = weighting.capped(self.settings, algorithm, data.counts).items()
        texts = [*data.warnings, *(f"{name_agents([i], names)} {text}" for i, text in capped)]
        named = {name: agent for agent, name in names.items()}
        if any(named.get(tally.name, tally.agent) != tally.agent for tally in data.tallies):
            texts.append(
                "the partition column's values go to the agents in order, and not by their names;"
                " list each agent's value in problem.pinned.sites"
            )
        return texts
