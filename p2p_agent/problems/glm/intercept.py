"""Judges oracles whose rows no file could hold."""

import numpy as np

from p2p_agent.algorithms.judges.suspects import Judge
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation
from p2p_agent.arrays import Floats
from p2p_agent.problems.glm.site import NOT_ONE, unit_intercept

_WEIGHT = 0.4  # of the latest test in the score: two failures in a row name an agent


class Intercept(Judge):
    """The intercept's feature is 1 in every row, so a model of that alone scores 1 throughout."""

    def __init__(self, setup: Setup, outputs: int, features: int) -> None:
        self._votes, self.score = setup.votes, setup.state.number("intercept score")
        self._probe = np.tile(unit_intercept(outputs, features, -1), (setup.state.agents, 1))

    def review(self, seen: Observation, named: Floats, gamma: Floats) -> bool:
        if not self._votes.sparse:
            return False
        failed = ~np.isclose(seen.oracles.predictions(self._probe)[0], 1).all(axis=(1, 2))
        usable = True if seen.faulty is None else ~seen.faulty
        self.score += _WEIGHT * ((failed & usable) + 1e-30 - self.score)
        return True

    def evidence(self, row: int) -> str:
        return NOT_ONE
