"""The `[problem]` tables of the sensing grid and the quadratic."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Literal, Self

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.files.schema import Count, Dimension, NonNegative
from p2p_agent.graphs.distances import Drawn, Graph
from p2p_agent.problems.kind import Ground, Kind
from p2p_agent.problems.objective import CONVEX, SHARED, Condition, Conditioning, Objective, Run
from p2p_agent.problems.oracle import INTACT, Block, Support
from p2p_agent.problems.synthetic.oracle import Measurement, within_distance, within_hops
from p2p_agent.streams import Purpose, generator

_UNREAD = Condition(False, "Some place is read by no honest agent; raise problem.radius.")


class Synthetic(Kind):
    curvature: ClassVar[float] = 1.0

    noise_variance: NonNegative = 0.0

    @abstractmethod
    def hide(self, block: Block) -> Floats:
        """The truth."""

    def support(self, block: Block) -> Support | None:
        return None

    def readers(self, graph: Graph, honest: Sequence[int]) -> Floats:
        """How many of these agents read each unknown."""
        return np.array([len(honest)], float)

    def build(self, block: Block) -> Measurement:
        return Measurement(self, block, INTACT)

    def objective(self, run: Run, graph: Graph) -> Objective:
        return _Distance(self, graph, self.build(Block(graph, [next(iter(graph))], run.seed)).truth)


class _Distance(Objective):
    def __init__(self, kind: Synthetic, graph: Graph, truth: Floats) -> None:
        super().__init__(len(truth), truth)
        self._kind, self._graph = kind, graph

    def conditioning(self, honest: Sequence[int]) -> Conditioning:
        """The mean Hessian is diagonal, with a term from each agent that reads the unknown."""
        curvature = self._kind.curvature
        hessian = curvature * self._kind.readers(self._graph, honest) / len(honest)
        conditions = {"convexity": CONVEX if hessian.min() else _UNREAD, "minimizer": SHARED}
        return Conditioning(conditions, curvature, float(hessian.max()), float(hessian.min()))


class QuadraticKind(Synthetic):
    """Half the squared distance to a seeded point with standard normal entries."""

    kind: Literal["quadratic"]
    dimension: Dimension = 10

    def hide(self, block: Block) -> Floats:
        block.check_size(self.dimension)
        return generator(block.seed, Purpose.TRUTH).standard_normal(self.dimension)


class SensingKind(Synthetic):
    """One unknown at each agent's place; an agent reads those nearby, with loss |Hx - y|^2."""

    curvature: ClassVar[float] = 2.0
    short_gradients: ClassVar[bool] = True

    kind: Literal["sensing"]
    radius: NonNegative = 5.0
    noise_variance: NonNegative = 10.0
    low: float = -40.0
    high: float = 180.0
    columns: Count | None = None  # agents stand on a grid this wide; without it, distance is hops

    def check(self) -> None:
        if not 0 <= self.high - self.low < 1e100:
            raise ValueError(f"high ({self.high}) should be from 0 to 1e100 above low ({self.low})")

    def laid_out(self, ground: Ground, run: Run) -> tuple[Self, Drawn]:
        return self.changed(columns=self.columns or ground.width), ground.build(run.seed)

    def hide(self, block: Block) -> Floats:
        block.check_size(len(block.graph))
        return generator(block.seed, Purpose.TRUTH).uniform(self.low, self.high, len(block.graph))

    def support(self, block: Block) -> Support:
        if self.columns is None:
            return within_hops(block, int(self.radius))
        return within_distance(block, self.radius, self.columns)

    def readers(self, graph: Graph, honest: Sequence[int]) -> Floats:
        from p2p_agent.problems.synthetic import readers

        marks = np.isin(list(graph), honest).astype(np.float64)
        if self.columns is None:
            return readers.within_hops(graph, marks, int(self.radius))
        return readers.within_distance(marks.reshape(-1, self.columns), self.radius)
