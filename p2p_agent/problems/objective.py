"""What a kind offers the orchestrator: the whole network's loss, which no node knows."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from p2p_agent.algorithms.settings import Descent
from p2p_agent.arrays import Floats
from p2p_agent.errors import InputError
from p2p_agent.problems.oracle import Problem, Trigger


class Run(Protocol):
    """What a kind may read of the other tables."""

    @property
    def seed(self) -> int: ...
    @property
    def rounds(self) -> int: ...
    @property
    def algorithm(self) -> Descent: ...
    @property
    def privacy(self) -> object: ...


@dataclass(frozen=True)
class Condition:
    """One of the assumptions of Theorem 1 in Yu and Kar."""

    holds: bool | None  # None if it cannot be known
    words: str


CONVEX = Condition(True, "Honest losses are convex and smooth, their mean strongly convex.")
SHARED = Condition(True, "The honest agents' losses share a minimizer.")


@dataclass(frozen=True)
class Conditioning:
    """Bounds that hold at every x. The curvatures are None if unknown, or if no one is honest."""

    conditions: Mapping[str, Condition]  # `convexity`, `minimizer`, and any other that it settles
    smoothness: float | None = None  # L: the largest curvature of any one honest agent's loss
    mean_smoothness: float | None = None  # the largest curvature of their mean
    convexity: float | None = None  # mu: the smallest curvature of their mean

    @property
    def kappa(self) -> float | None:
        return self._ratio(self.smoothness)

    @property
    def kappa_summed(self) -> float | None:
        return self._ratio(self.mean_smoothness)

    def _ratio(self, largest: float | None) -> float | None:
        if largest is None:
            return None
        return largest / self.convexity if self.convexity else math.inf


class Objective:
    """This one knows an optimum at most. With no `dimension`, it has no data either."""

    problem: Problem | None = None  # the one that holds its rows
    abandoned = False  # lets another thread cut a long search short
    slow = False  # whether `optimum` takes such a search

    def __init__(
        self,
        dimension: int | None = None,
        truth: Floats | None = None,
        conditions: Mapping[str, Condition] = {},
    ) -> None:
        self.dimension, self._truth, self._conditions = dimension, truth, conditions

    @cached_property
    def optimum(self) -> Floats | None:
        return self._truth

    @cached_property
    def at_optimum(self) -> dict[str, float]:
        """The `score` of the optimum, if it has a loss."""
        return self.score(self.optimum) if self.problem and self.optimum is not None else {}

    @property
    def identity(self) -> object:
        """All that decides a `slow` optimum, besides the files."""
        return None

    @property
    def reading(self) -> Floats | float:
        """Entries of the size of those that the agents measure."""
        return 1.0 if self.optimum is None else self.optimum

    def each(self, x: Floats, rough: bool = False) -> dict[str, Floats]:
        """Each iterate's training `loss`, and its score on the test rows or else on those."""
        return {}

    def score(self, x: Floats) -> dict[str, float]:
        """One iterate's; without data, its distance to the truth."""
        if each := self.each(x[None]):
            return {name: float(values[0]) for name, values in each.items()}
        return {} if self._truth is None else {"error": float(np.linalg.norm(x - self._truth))}

    def at_start(self, x: Floats) -> dict[str, float]:
        return self.score(x)

    def backdoor(self, trigger: Trigger, agent: int) -> Callable[[Floats, bool], float]:
        """The success of this agent's trigger, as a function of what `each` takes."""
        raise InputError("attacks: backdoor needs a PyTorch classifier")

    def without(self, sites: Collection[int]) -> Self:
        """One that leaves these sites' training rows out, if there are others."""
        return self

    def verdict(self, x: Floats, rest: Self, attacked: bool) -> tuple[dict[str, Any], list[str]]:
        """What the summary says of a model besides its scores, and advice. It aimed at `rest`."""
        return {}, []

    def conditioning(self, honest: Sequence[int]) -> Conditioning:
        return Conditioning(self._conditions)
