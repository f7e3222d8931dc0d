"""Naming and releasing suspects, on the word of several judges."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce

import numpy as np

from p2p_agent.algorithms.state import Observation, State
from p2p_agent.arrays import Bools, Floats

_NAME, _RELEASE = 0.5, 0.1


class Judge(ABC):
    """It runs at each agent, on that agent's own oracle, and compares by votes alone."""

    score: Floats  # from 0 to 1
    disproved: Bools | bool = False  # the gradients that it has just found to be false

    @abstractmethod
    def review(self, seen: Observation, named: Floats, gamma: Floats) -> bool:
        """Weigh this round, or pass it over. Return whether `score` may have changed."""

    @abstractmethod
    def evidence(self, row: int) -> str:
        """Why an agent's score is what it is, in a sentence."""


class Suspects:
    """Names an agent once a judge scores it above 0.5, and releases it when all are below 0.1."""

    def __init__(self, state: State, judges: Sequence[Judge]) -> None:
        self._judges = judges
        self.named, self.since = state.number("suspect"), state.number("since")
        self.ignored = self.named  # those that a quarantine holds

    @property
    def score(self) -> Floats:
        highest: Floats = reduce(np.maximum, [judge.score for judge in self._judges])
        return highest

    @property
    def disproved(self) -> Bools | bool:
        """Ask it right after a review. It takes a second finding to name an agent."""
        return reduce(operator.or_, [judge.disproved for judge in self._judges])

    def review(self, seen: Observation, gamma: Floats) -> Bools | None:
        """If any verdict changed, return who is released."""
        if True not in [judge.review(seen, self.named, gamma) for judge in self._judges]:
            return None
        named = self.score > np.where(self.named, _RELEASE, _NAME)
        changed = named != self.named
        if not changed.any():
            return None
        self.named[:], self.since[changed] = named, seen.t
        released: Bools = changed & ~named
        return released

    def evidence(self, row: int) -> str:
        """Of the first judge that would name the agent, or else of the one that comes nearest."""
        return max(self._judges, key=lambda j: min(j.score[row].round(6), _NAME)).evidence(row)
