"""Scores an iterate on fixed rows, and sees whether its outputs still follow their labels."""

import math
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.algorithms.settings import Descent
from p2p_agent.arrays import Floats
from p2p_agent.problems.marks import Marks
from p2p_agent.problems.torch.review.outputs import Outputs
from p2p_agent.problems.torch.scores import shared_out

if TYPE_CHECKING:
    from p2p_agent.problems.torch.oracle import Neural


class OnFixedRows:
    def __init__(self, problem: "Neural") -> None:
        self._problem = problem
        self.has_test, self.batch = bool(problem.test), problem.settings.batch

    def marks(
        self, x: Floats, most: float, test: bool, without: Collection[int] = (), groups: int = 1
    ) -> Marks:
        problem = self._problem
        sites = zip(problem.block.agents, problem.sites, strict=True)
        others = [rows for agent, rows in sites if agent not in without] or problem.sites
        samples = shared_out([problem.test] if test and problem.test else others, most)
        size = max(2, sum(len(at) for _, at in samples) / groups)
        outputs, totals = Outputs(problem.passes), []
        for rows, at in samples:
            shuffled = np.random.default_rng(0).permutation(at)  # rows may be sorted by class
            for part in np.array_split(shuffled, math.ceil(len(at) / size)) if len(at) else ():
                totals.append(problem.scorer.totals(x, rows, part, outputs))
        return Marks(np.reshape(totals, (-1, 3)), problem.passes.score or "loss", *outputs.found())

    def remedy(self, algorithm: Descent) -> str:
        if ":" in self._problem.settings.optimizer:
            return "a smaller problem.learning_rate, or lower rates in your problem.optimizer"
        if self._problem.optimizer(algorithm):
            return "a smaller problem.learning_rate"
        return 'problem.optimizer = "adamw", or a smaller algorithm.step'
