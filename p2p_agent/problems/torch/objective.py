"""How good a neural network's iterates are, at a small share of the cost of training them."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.graphs.distances import Graph
from p2p_agent.problems.objective import Condition, Conditioning, Objective, Run
from p2p_agent.problems.oracle import INTACT, Block, Trigger
from p2p_agent.problems.torch.backdoors.planting import success
from p2p_agent.problems.torch.data.rows import spread
from p2p_agent.problems.torch.oracle import Neural
from p2p_agent.problems.torch.scores import SCORED_ROWS, shared_out

if TYPE_CHECKING:
    from p2p_agent.problems.torch.kind import TorchKind

_EFFORT = 0.001  # rows in a rough score, for each row that the whole run trains on
_LEAST_ROWS = 64


class SampledLoss(Objective):
    """Iterates share out the rows, so their mean score costs one pass however many they are."""

    problem: Neural

    def __init__(self, settings: "TorchKind", run: Run, graph: Graph) -> None:
        self.problem = Neural(settings, Block(graph, list(graph), run.seed), INTACT)
        super().__init__(self.problem.dimension)
        share = self.problem.shares(run.algorithm) or dict.fromkeys(graph, 1 / len(graph))
        self._shares = [share[agent] for agent in graph]
        trained = run.rounds * run.algorithm.local_steps * len(graph) * settings.batch
        self._rough_rows = min(SCORED_ROWS, max(_LEAST_ROWS, _EFFORT * trained))

    def conditioning(self, honest: Sequence[int]) -> Conditioning:
        settings, own = self.problem.settings, "Unknown for sites with a Dataset of their own."
        minimizer = Condition(None, own) if settings.dataset else settings.minimizer(len(honest))
        convexity = Condition(False, "A neural network's loss is not convex.")
        return Conditioning({"convexity": convexity, "minimizer": minimizer})

    def verdict(self, x: Floats, rest: Self, attacked: bool) -> tuple[dict[str, Any], list[str]]:
        problem, test = self.problem, self.problem.test
        said = {"measured_on": "test" if test else "training", "converged": None}
        if not problem.settings.metric:
            return said, []
        samples = [(test, np.arange(len(test)))] if test else shared_out(problem.sites, SCORED_ROWS)
        metric = problem.scorer.metric()
        for rows, at in samples:
            problem.scorer.totals(x, rows, at, metric)
        return said | metric.values(), [metric.failure] * bool(metric.failure)

    def each(self, x: Floats, rough: bool = False) -> dict[str, Floats]:
        problem, test = self.problem, self.problem.test
        rows = self._rough_rows if rough else math.inf
        totals = training = self._training(x, min(SCORED_ROWS, rows / 2 if test else rows))
        loss = {"loss": training[:, 1] / training[:, 0]}
        if (score := problem.passes.score) is None:
            return loss
        if test:
            at = np.random.default_rng(0).permutation(spread(test, max(rows, len(x))))
            parts = np.array_split(np.resize(at, max(len(at), len(x))), len(x))
            totals = np.array(
                [problem.scorer.totals(z, test, at) for z, at in zip(x, parts, strict=True)]
            )
        fit = totals[:, 2] / totals[:, 0]
        return loss | {score: fit if score == "accuracy" else np.sqrt(fit)}

    def backdoor(self, trigger: Trigger, agent: int) -> Callable[[Floats, bool], float]:
        problem = self.problem
        site = problem.all_rows()[problem.block.agents.index(agent)]
        return success(trigger, site, problem.sites, problem.test, self._rough_rows)

    def at_start(self, x: Floats) -> dict[str, float]:
        ((count, loss, _),) = self._training(x[None], SCORED_ROWS)
        return {"loss": float(loss / count)}

    def _training(self, x: Floats, most: float) -> Floats:
        """Each iterate's totals on a sample of the rows, with sites weighted as in the loss."""
        totals, first = np.zeros((len(x), 3)), 0
        most = max(most, 2 * len(x))
        for rows, share in zip(self.problem.sites, self._shares, strict=True):
            at = spread(rows, share * most)
            for turn in range(min(len(x), len(at))):  # each iterate meets every site if it can
                row = (first + turn) % len(x)
                part = self.problem.scorer.totals(x[row], rows, at[turn :: len(x)])
                totals[row] += part * share / len(at)
            first += len(at)
        return totals
