"""Gradients from a user's own Python function."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from p2p_agent.arrays import Floats
from p2p_agent.files.schema import Dimension, Free, Own, Positive
from p2p_agent.graphs.distances import Graph
from p2p_agent.problems.kind import Kind
from p2p_agent.problems.objective import Condition, Objective, Run
from p2p_agent.problems.oracle import INTACT, Block, Problem, Tampering
from p2p_agent.user_code.functions import UserFunctions
from p2p_agent.user_code.references import CodeReference

_CONDITIONS = {
    "convexity": Condition(
        None,
        "Unknown for a Python oracle: each honest loss must be convex and L-smooth, their "
        "mean mu-strongly convex, and the noise unbiased with bounded variance.",
    ),
    "minimizer": Condition(
        None, "Unknown for a Python oracle: honest losses must share a minimizer."
    ),
}


class PythonKind(Kind):
    tamperable: ClassVar[bool] = False

    kind: Literal["python"]
    oracle: Free[CodeReference]
    dimension: Dimension
    options: Own[dict[str, Any]] = {}
    timeout_s: Free[Annotated[Positive, Field(le=1e6)]] = 300.0
    optimum: Free[list[float] | None] = None  # only the collector reads it, to report the error

    def check(self) -> None:
        if self.optimum is not None and len(self.optimum) != self.dimension:
            raise ValueError(
                f"optimum has {len(self.optimum)} entries, but dimension is {self.dimension}"
            )

    def build(self, block: Block) -> Problem:
        return UserProblem(self, block, INTACT)

    def objective(self, run: Run, graph: Graph) -> Objective:
        truth = None if self.optimum is None else np.array(self.optimum)
        return Objective(self.dimension, truth, _CONDITIONS)


class UserProblem(Problem):
    def __init__(self, settings: PythonKind, block: Block, tampering: Tampering) -> None:
        super().__init__(settings, block, tampering)
        block.check_size(settings.dimension)
        self.dimension = settings.dimension
        self._oracles = UserFunctions(
            settings.oracle, settings.options, settings.timeout_s, block.streams()
        )

    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        self.failures = {
            row: error
            for row in range(len(x))
            if (error := self._oracles.call(row, t, [x[row].copy()], out[row]))
        }
