"""One round of mathematics for a block of agents: one agent, some, or the whole network."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from p2p_agent.algorithms.algorithm import RULES, Algorithm
from p2p_agent.algorithms.judges.neighbors import Shortening
from p2p_agent.algorithms.neighborhood import Edge, Neighborhood
from p2p_agent.algorithms.state import Observation, State, Traits
from p2p_agent.arrays import Floats, Snapshot, is_sound
from p2p_agent.attacks.messages import Forgery, forges
from p2p_agent.attacks.oracle import Oracle
from p2p_agent.graphs.distances import Graph
from p2p_agent.node.memory import check_memory
from p2p_agent.problems.field.clock import period_of
from p2p_agent.problems.field.tracking import Sensors, Tracker
from p2p_agent.problems.oracle import Block, Problem
from p2p_agent.problems.start import starting_point
from p2p_agent.problems.supervised.weighting import shares
from p2p_agent.settings.run import RunSettings


def _traits(settings: RunSettings, block: Block, problem: Problem) -> Traits:
    (graph, agents, _), data, share = block, problem.data, shares(settings, problem.counts)
    weights = None
    if share is not None:
        weights = len(graph) * np.array([share[agent] for agent in agents])
    return Traits(
        problem.dimension,
        degree=max(map(len, graph.values())),
        convex=problem.convex,
        sites=bool(data.shards if data else problem.layers),
        weights=weights,
        rows=problem.rows_of(agents),
        classes=problem.classes,
        layers=problem.layers,
        regularization=problem.regularization,
        agents=len(graph),
    )


class Engine:
    """Call `step`, fill the neighbors' rows of `neighborhood.values`, then call `mix`.

    Overflow is expected input here, so run it under `np.errstate(all="ignore")`.
    """

    def __init__(self, settings: RunSettings, graph: Graph, agents: Sequence[int]) -> None:
        self.agents = agents
        block = Block(graph, agents, settings.seed)
        self._oracle = Oracle(settings.problem, settings.attacks, block)
        problem, chosen = self._oracle.problem, settings.algorithm
        self.problem, self.dimension, self.recipe = problem, problem.dimension, problem.recipe
        check_memory(settings, graph, [agents], self.dimension)
        precision = settings.problem.precision
        state = State(len(agents), problem.width, precision)
        rules = RULES[chosen.kind](chosen)
        self.tracker = None
        if isinstance(problem, Sensors):
            self.tracker = Tracker(chosen, rules, state, problem, period_of(graph))
        self.algorithm = self.tracker or Algorithm(
            chosen, rules, state, _traits(settings, block, problem)
        )
        forgery = (
            Forgery(settings.attacks, block, self.dimension) if forges(settings.attacks) else None
        )
        self._forgery = forgery if forgery and forgery.edges else None
        self.neighborhood = Neighborhood(
            graph,
            agents,
            self.dimension,
            len(self.algorithm.votes),
            forgery.edges if forgery else (),
            precision,
        )
        self._shortening = Shortening(state, self.neighborhood) if chosen.shortens else None
        self.width = self.neighborhood.values.shape[1]
        if problem.initial is not None:
            self.x[:] = problem.initial
        elif start := settings.problem.start:
            self.x[:] = starting_point(Path(start), self.dimension, problem.blank)
        self.faults: dict[int, str] = {}  # by row: what was wrong in this round
        self._fault_counts = np.zeros(len(agents))
        self._gradients = np.empty((len(agents), problem.width), precision)
        self._touched = None
        if problem.support is not None:
            self._touched = problem.support.columns + self.width * np.arange(len(agents))[:, None]

    @property
    def x(self) -> Floats:
        return self.neighborhood.own[:, : self.dimension]

    def step(self, t: int) -> None:
        self._t, self.faults = t, {}
        own = self.neighborhood.own
        x = own[:, : self.dimension] if self._touched is None else own.take(self._touched)
        if self._forgery:
            self._forgery.watch(own)
        self.algorithm.begin(t, own[:, self.dimension :])
        m = self.gradients(x, out=self._gradients)
        faulty = np.isin(range(len(x)), [*self.faults]) if self.faults else None
        self.algorithm.step(Observation(t, x, m, faulty, self))
        if self._touched is not None:
            own.reshape(-1)[self._touched] = x  # padding comes first, so the real entry wins
        if self._forgery:
            self._forgery.write(t, own, self._forged)
            self.faults |= self._forgery.failures
        if self.faults:
            self._fault_counts[list(self.faults)] += 1

    def mix(self, absent: frozenset[int] = frozenset()) -> None:
        near = self.neighborhood
        if absent != near.absent:
            near.exclude(absent)
        for (victim, _), row in near.private.items():
            if not is_sound(near.values[row]):  # the wire would drop it too
                near.values[row] = near.values[near.row_of[victim]]
        self.algorithm.mix(near)
        if self._shortening:
            self._shortening.review(near)

    @property
    def _forged(self) -> Floats:
        return self.neighborhood.values[len(self.neighborhood.row_of) :]

    @property
    def shortened(self) -> list[Edge]:
        """The agents that keep having to shorten a neighbor's messages, each with that neighbor."""
        return self._shortening.named if self._shortening else []

    def predictions(self, x: Floats) -> tuple[Floats, Floats]:
        return self._oracle.predictions(self._t, x)

    def losses(self, x: Floats) -> Floats:
        return self._oracle.losses(self._t, x)

    def gradients(self, x: Floats, large: bool = False, out: Floats | None = None) -> Floats:
        m = np.empty(x.shape, x.dtype) if out is None else out
        self.faults |= self._oracle.gradients(self._t, x, self.algorithm.threshold, m, large)
        if not math.isfinite(4 * np.vdot(m, m)):
            broken = np.flatnonzero(~np.isfinite(4 * np.vecdot(m, m)))
            self.faults |= dict.fromkeys(broken.tolist(), "NaN, infinite or overflowing")
            if self.algorithm.defends:
                m[broken] = 0
        return m

    def readings(self) -> dict[str, Floats]:
        """Copies, which later rounds leave alone."""
        return self.algorithm.readings() | {"faults": self._fault_counts.copy()}

    def snapshot(self) -> dict[str, Floats]:
        """All that `restore` needs, as views that the next round changes."""
        attacks = {f"attack{i}": state for i, state in enumerate(self._oracle.states)}
        arrays = {"values": self.neighborhood.own, "engine.faults": self._fault_counts}
        if self._forgery:
            arrays["forged"] = self._forged
        return arrays | {
            f"{owner}.{name}": array
            for owner, state in ({"rule": self.algorithm.state} | attacks).items()
            for name, array in state.items()
        }

    def restore(self, snapshot: Snapshot) -> None:
        for name, array in self.snapshot().items():
            array[...] = snapshot.get(name, array)
        for index, state in enumerate(self._oracle.states):  # attacks declare theirs as they go
            for key, array in snapshot.items():
                if key.startswith(f"attack{index}."):
                    state[key.partition(".")[2]] = array.copy()
