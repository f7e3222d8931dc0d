"""What an update rule is. A rule works on a block of agents and never learns their ids."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from p2p_agent.algorithms.mixing import Neighborhood
from p2p_agent.arrays import Bools, Floats


class Answer(NamedTuple):
    gradients: Floats  # the rule may overwrite it; the next question does
    faulty: Bools | None  # the agents that got no usable gradient, or None if all did


Ask = Callable[[Floats, Floats | None], Answer]
"""Ask the oracles at (iterates, clip thresholds). Within a round they use one random sample."""


class Rule(ABC):
    """One round is `step`, an exchange with the neighbors, then `mix`.

    Iterates and gradients have shape (agents, width). Each row's result must have the same bits
    whatever the other rows are: reduce along a row with `np.vecdot`, and never across rows.
    """

    guarded = True  # whether a non-finite gradient is replaced by zeros before the rule sees it
    averages = True  # whether `mix` calls `Neighborhood.average`
    extra = 0  # numbers that each agent sends after its iterate; they start at 0 and are mixed too

    def __init__(self) -> None:
        self.state: dict[str, Floats] = {}  # all that a checkpoint must keep, besides the values

    @abstractmethod
    def step(self, t: int, x: Floats, extra: Floats, ask: Ask) -> None:
        """Turn the iterates x into the values z that go to the neighbors, in place."""

    def mix(self, neighborhood: Neighborhood) -> None:
        neighborhood.average()

    def readings(self) -> dict[str, Floats]:
        """New arrays with a number for each agent; `docs/run-folder.md` lists their names."""
        return {}

    def evidence(self, row: int) -> str:
        """Why an agent's `score` is what it is, in a sentence."""
        return ""
