"""One round of mathematics for a block of agents: one agent, some, or the whole network."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from p2p_agent.algorithms import RULES
from p2p_agent.algorithms.mixing import Neighborhood
from p2p_agent.algorithms.rule import Answer
from p2p_agent.arrays import Floats
from p2p_agent.oracles.oracle import Oracle
from p2p_agent.oracles.problem import Block
from p2p_agent.settings.run import Graph, RunSettings


class Engine:
    """Call `step`, fill the neighbors' rows of `neighborhood.values`, then call `mix`.

    Overflow is expected input here, so run it under `np.errstate(all="ignore")`.
    """

    def __init__(self, settings: RunSettings, graph: Graph, agents: Sequence[int]) -> None:
        self.agents = agents
        block = Block(graph, agents, settings.seed)
        self._oracle = Oracle(settings.problem, settings.attacks, block)
        problem = self._oracle.problem
        self.dimension, self.recipe = problem.dimension, problem.recipe
        self.rule = RULES[settings.algorithm.kind](settings.algorithm, len(agents), problem.width)
        self.width = self.dimension + self.rule.extra
        self.neighborhood = Neighborhood(graph, agents, self.width)
        self.anticipates = self.rule.averages and self.neighborhood.anticipates
        self.faults: dict[int, str] = {}  # by row: what was wrong in this round
        self._state = {"faults": np.zeros(len(agents))}
        self._gradients = np.empty((len(agents), problem.width))
        self._flat, self._sound = self._gradients.ravel(), Answer(self._gradients, None)
        self._touched = None
        if problem.support is not None:
            self._touched = problem.support.columns + self.width * np.arange(len(agents))[:, None]
        self._t = 0

    @property
    def x(self) -> Floats:
        return self.neighborhood.own[:, : self.dimension]

    def step(self, t: int) -> None:
        self._t, self.faults = t, {}
        own = self.neighborhood.rewrite()
        x = own[:, : self.dimension] if self._touched is None else own.take(self._touched)
        self.rule.step(t, x, own[:, self.dimension :], self._ask)
        if self._touched is not None:
            own.reshape(-1)[self._touched] = x  # padding comes first, so the real entry wins
        if self.faults:
            self._state["faults"][list(self.faults)] += 1

    def mix(self, absent: frozenset[int] = frozenset()) -> None:
        if absent != self.neighborhood.absent:
            self.neighborhood.exclude(absent)
        self.rule.mix(self.neighborhood)

    def _ask(self, x: Floats, threshold: Floats | None) -> Answer:
        gradients = self._gradients
        faults = self._oracle.gradients(self._t, x, threshold, gradients)
        if not math.isfinite(4 * float(self._flat.dot(self._flat))):
            broken = np.flatnonzero(~np.isfinite(4 * np.vecdot(gradients, gradients)))
            faults = faults | dict.fromkeys(broken.tolist(), "NaN, infinite or overflowing")
            if self.rule.guarded:
                gradients[broken] = 0
        if not faults:
            return self._sound
        self.faults |= faults
        faulty = np.zeros(len(gradients), np.bool_)
        faulty[list(faults)] = True
        return Answer(gradients, faulty)

    def readings(self) -> dict[str, Floats]:
        """Copies, which later rounds leave alone."""
        return self.rule.readings() | {"faults": self._state["faults"].copy()}

    def _states(self) -> dict[str, dict[str, Floats]]:
        attacks = {f"attack{i}": state for i, state in enumerate(self._oracle.states)}
        return {"engine": self._state, "rule": self.rule.state} | attacks

    def snapshot(self) -> dict[str, Floats]:
        """All that `restore` needs, as views that the next round changes."""
        return {"values": self.neighborhood.own} | {
            f"{owner}.{name}": array
            for owner, state in self._states().items()
            for name, array in state.items()
        }

    def restore(self, snapshot: Mapping[str, Floats]) -> None:
        self.neighborhood.own[:] = snapshot["values"]
        for owner, state in self._states().items():
            for key, array in snapshot.items():
                prefix, _, name = key.partition(".")
                if prefix == owner and name in state:
                    state[name][...] = array
                elif prefix == owner:
                    state[name] = array.copy()
