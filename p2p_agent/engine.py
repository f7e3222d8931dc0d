"""One round of mathematics for a block of agents: one agent, some, or the whole network."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from p2p_agent.algorithms.algorithm import Algorithm
from p2p_agent.algorithms.copies import Copies
from p2p_agent.algorithms.judges.neighbors import Shortening
from p2p_agent.algorithms.local.rounds import LocalRounds
from p2p_agent.algorithms.neighborhood import Edge, Neighborhood
from p2p_agent.algorithms.settings import Descent
from p2p_agent.algorithms.state import Observation, State
from p2p_agent.arrays import Bools, Floats, Snapshot
from p2p_agent.problems.oracle import Closing, Conclusion, Problem
from p2p_agent.problems.standing import is_learned
from p2p_agent.problems.start import starting_point
from p2p_agent.problems.sums import Sums

OVERFLOW = "NaN, infinite or overflowing"


class Oracle:
    """A problem, as the engine asks it. An attack wraps this."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._enlarged = problem, problem.enlarged()

    def gradients(
        self, t: int, x: Floats, threshold: Floats | None, out: Floats, large: bool = False
    ) -> dict[int, str]:
        """Write the gradients to `out`; return why any row was given zeros in place of one."""
        (self._enlarged if large else self.problem).gradients(t, x, out)
        if self.problem.support is not None:
            out *= self.problem.support.mask
        return self.problem.failures

    def losses(self, t: int, x: Floats) -> Floats:
        return self.problem.losses(t, x)

    def predictions(self, t: int, x: Floats) -> tuple[Floats, Floats]:
        return self._enlarged.predictions(t, x)

    def input_ranges(self, t: int) -> Floats:
        return self._enlarged.input_ranges(t)

    def all_rows(self, t: int) -> list[Any]:
        return self.problem.all_rows()

    def deliver(self, t: int, threshold: Floats | None, x: Floats, out: Floats) -> dict[int, str]:
        """Turn the gradients of `all_rows` into those that the agents get, as `gradients` does."""
        return {}

    def snapshot(self) -> dict[str, Floats]:
        return {}

    def restore(self, snapshot: Snapshot) -> None:
        """A problem has no state: all follows from the seed and the round."""


class Engine:
    """Call `step`, fill the neighbors' rows of `neighborhood.values`, then call `mix`.

    Overflow is expected input here, so run it under `np.errstate(all="ignore")`.
    """

    def __init__(self, oracle: Oracle, settings: Descent) -> None:
        self._oracle, problem = oracle, oracle.problem
        self.problem, self.dimension, self.recipe = problem, problem.dimension, problem.recipe
        (graph, agents, *_), precision = problem.block, problem.settings.precision
        self.agents, state = agents, State(len(agents), problem.width, precision)
        self._optimizer = problem.optimizer(settings)
        rounds = partial(LocalRounds, self._optimizer) if self._optimizer else Algorithm
        self.algorithm: Algorithm = rounds(settings, state, graph, problem.parts)
        self.width = self.dimension + len(self.algorithm.votes)
        self.neighborhood = self._surroundings(
            graph, agents, self.dimension, len(self.algorithm.votes), precision
        )
        self._shortening = Shortening(state, self.neighborhood) if settings.shortens else None
        self.x[:] = starting_point(problem.settings.start, self.dimension, problem)
        self.copies = Copies(self.neighborhood, settings.bits) if settings.bits else None
        self.faults: dict[int, str] = {}  # by row: what was wrong in this round
        self._fault_counts = np.zeros(len(agents))
        self._settings, self._named = settings, dict[int, str]()  # the latter after the rounds
        self._gradients = np.empty((len(agents), problem.width), precision)
        self._touched = None
        if problem.support is not None:
            self._touched = problem.support.columns + self.width * np.arange(len(agents))[:, None]

    def _surroundings(self, *arguments: Any) -> Neighborhood:
        return Neighborhood(*arguments)

    @property
    def x(self) -> Floats:
        return self.neighborhood.own[:, : self.dimension]

    def step(self, t: int) -> None:
        self._t, self.faults = t * self._settings.local_steps, {}
        self._step(t, self.neighborhood.own)
        if self.copies:
            self.copies.encode()
        if self.faults:
            self._fault_counts[list(self.faults)] += 1

    def _step(self, t: int, own: Floats) -> None:
        x = own[:, : self.dimension] if self._touched is None else own.take(self._touched)
        self.algorithm.begin(t, own[:, self.dimension :])
        m = self.gradients(x, out=self._gradients)
        self.algorithm.step(Observation(t, x, m, self._faulty, self))
        if self._touched is not None:
            own.reshape(-1)[self._touched] = x  # padding comes first, so the real entry wins

    def mix(self, absent: frozenset[int] = frozenset()) -> None:
        near = self.neighborhood
        if absent != near.absent:
            near.exclude(absent)
        self.algorithm.mix(near)
        if self._shortening:
            self._shortening.review(near)

    def conclude(self, t: int, names: Mapping[int, str], sums: Sums | None = None) -> Conclusion:
        """Call it after the last round, t, has been mixed. The oracles stay as they then were."""
        self._t, judge = t, self.algorithm.judge
        for row in np.flatnonzero(judge.named).tolist() if judge else ():
            self._named[self.agents[row]] = self.algorithm.evidence(row)
        rows = partial(self._oracle.all_rows, t * self._settings.local_steps)
        deliver = partial(self._oracle.deliver, t, self.algorithm.threshold)
        sums = sums or Sums(self.problem.block)
        closing = Closing(self.x, self._named, rows, deliver, self._settings, names, sums, t + 1)
        return self.problem.conclude(closing)

    def evidence(self, row: int) -> str:
        return self._named.get(self.agents[row]) or self.algorithm.evidence(row)

    @property
    def shortened(self) -> list[Edge]:
        """The agents that keep having to shorten a neighbor's messages, each with that neighbor."""
        return self._shortening.named if self._shortening else []

    def predictions(self, x: Floats) -> tuple[Floats, Floats]:
        return self._oracle.predictions(self._t, x)

    def input_ranges(self) -> Floats:
        return self._oracle.input_ranges(self._t)

    def later(self, step: int, x: Floats, out: Floats) -> Bools | None:
        self._t, earlier, self.faults = step, self.faults, {}
        self.gradients(x, out=out)
        faulty, self.faults = self._faulty, earlier | self.faults
        return faulty

    @property
    def overflows(self) -> bool:
        """Whether a gradient of each agent did in the last round."""
        return [*self.faults.values()] == [OVERFLOW] * len(self.agents)

    @property
    def _faulty(self) -> Bools | None:
        return np.isin(range(len(self.agents)), [*self.faults]) if self.faults else None

    def losses(self, x: Floats) -> Floats:
        return self._oracle.losses(self._t, x)

    def gradients(self, x: Floats, large: bool = False, out: Floats | None = None) -> Floats:
        m = np.empty(x.shape, x.dtype) if out is None else out
        threshold = None if self._optimizer else self.algorithm.threshold  # one for gradients
        self.faults |= self._oracle.gradients(self._t, x, threshold, m, large)
        if not math.isfinite(4 * np.vdot(m, m)):
            broken = np.flatnonzero(~np.isfinite(4 * np.vecdot(m, m)))
            self.faults |= dict.fromkeys(broken.tolist(), OVERFLOW)
            if self.algorithm.defends:
                m[broken] = 0
        return m

    def readings(self) -> dict[str, Floats]:
        """Copies, which later rounds leave alone."""
        readings = self.algorithm.readings() | {"faults": self._fault_counts.copy()}
        if self._named:  # the finish may have named more
            new = np.isin(self.agents, [*self._named]) & (readings["suspect"] == 0)
            out = [not is_learned(self._named.get(agent)) for agent in self.agents]
            found: dict[str, Any] = {"suspect": 1, "score": 1, "quarantined": out, "since": self._t}
            readings |= {name: np.where(new, found[name], readings[name]) for name in found}
        return readings

    def snapshot(self) -> dict[str, Floats]:
        """All that `restore` needs, as views that the next round changes."""
        return self._arrays() | (self._optimizer.snapshot() if self._optimizer else {})

    def _arrays(self) -> dict[str, Floats]:
        rule = {f"rule.{name}": array for name, array in self.algorithm.state.items()}
        arrays = {"values": self.neighborhood.own, "engine.faults": self._fault_counts}
        arrays |= {"copies": self.copies.public} if self.copies else {}
        return arrays | rule | self._oracle.snapshot()

    def restore(self, snapshot: Snapshot) -> None:
        if self._optimizer:
            self._optimizer.restore(snapshot)
        for name, array in self._arrays().items():
            array[...] = snapshot.get(name, array)
        self._oracle.restore(snapshot)
        if self.copies:
            self.copies.encode()
