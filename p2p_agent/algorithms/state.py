"""What the parts of a round remember, and what they are shown."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from p2p_agent.arrays import DOUBLE, Bools, Floats, Precision


class State(dict[str, Floats]):
    """All that a checkpoint keeps besides the values. The names are part of its format."""

    def __init__(self, agents: int, width: int, precision: Precision = DOUBLE) -> None:
        self.agents, self.width, self.precision = agents, width, precision

    def number(self, name: str, start: float = 0) -> Floats:
        """Declare one number for each agent."""
        return self.declare(name, (self.agents,), start)

    def vector(self, name: str) -> Floats:
        """Declare a vector of a gradient's width for each agent."""
        return self.declare(name, (self.agents, self.width), precision=self.precision)

    def declare(
        self, name: str, shape: tuple[int, ...], start: float = 0, precision: Precision = DOUBLE
    ) -> Floats:
        assert name not in self, f"{name} is declared twice"
        self[name] = np.full(shape, start, precision)
        return self[name]


class Oracles(Protocol):
    """Further questions within a round. A `large` sample has dozens of rows, whatever the batch."""

    def gradients(self, x: Floats, large: bool = False) -> Floats: ...

    def later(self, step: int, x: Floats, out: Floats) -> Bools | None:
        """Write the gradients of another local step. Return who got none that is usable."""

    def losses(self, x: Floats) -> Floats:
        """On the round's own sample."""

    def predictions(self, x: Floats) -> tuple[Floats, Floats]:
        """On a large sample: the outputs (agents, outputs, rows), and the labels (agents, rows)."""

    def input_ranges(self) -> Floats:
        """On a large sample, for each agent: see `Problem.input_ranges`."""


@dataclass(slots=True)
class Observation:
    """One round's answer from the oracles, before the step."""

    t: int
    x: Floats
    m: Floats  # the gradients at x
    faulty: Bools | None  # the agents that got no usable gradient, or None if all did
    oracles: Oracles
    large: bool = False
    _loss: Floats | None = None

    @property
    def loss(self) -> Floats:
        """At x, on the sample that gave m. It is asked for once."""
        if self._loss is None:
            self._loss = self.oracles.losses(self.x)
        return self._loss

    def change(self, point: Floats) -> Floats:
        """g(point) - g(x), on the same random sample."""
        return self.oracles.gradients(point, self.large) - self.m

    def enlarged(self) -> "Observation":
        return replace(self, m=self.oracles.gradients(self.x, True), large=True)
