"""The `[problem]` table of a linear model."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from p2p_agent.data.settings import Task
from p2p_agent.graphs.distances import Graph
from p2p_agent.problems.glm.families import FAMILIES, Name
from p2p_agent.problems.glm.model import LinearModel
from p2p_agent.problems.glm.oracle import Linear
from p2p_agent.problems.model import Model
from p2p_agent.problems.objective import Objective, Run
from p2p_agent.problems.oracle import INTACT, Block
from p2p_agent.problems.supervised.kind import RowsKind


class LinearKind(RowsKind):
    linear: ClassVar[bool] = True

    kind: Name
    finish: Literal["auto", "always", "never"] = "auto"

    @property
    def task(self) -> Task:
        return FAMILIES[self.kind].task

    def build(self, block: Block) -> Linear:
        return Linear(self, block, INTACT)

    def objective(self, run: Run, graph: Graph) -> Objective:
        from p2p_agent.problems.glm.objective import PooledLoss

        return PooledLoss(self.build(Block(graph, list(graph), run.seed)), run)

    @staticmethod
    def model_class() -> type[Model]:
        return LinearModel

    @staticmethod
    def remarks(summary: Mapping[str, Any]) -> list[str]:
        if not (causes := (summary.get("model") or {}).get("unlike_estimates")):
            return []
        return [
            f"The model is for prediction: with {' and '.join(causes)}, its coefficients are not"
            " the pooled estimates. `p2p-orchestrator fit` gives those."
        ]
