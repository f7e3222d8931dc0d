"""How good a neural network's iterates are, at a small share of the cost of training them."""

import math

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.graphs.distances import Graph
from p2p_agent.oracles.catalog import INTACT
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.supervised.weighting import shares
from p2p_agent.problems.torch.oracle import SCORED_ROWS, Neural, spread
from p2p_agent.settings.problems import TorchSettings
from p2p_agent.settings.run import RunSettings

_EFFORT = 0.001  # rows in a rough score, for each row that the whole run trains on
_LEAST_ROWS = 64


class NeuralMetrics:
    """Iterates share out the rows, so their mean score costs one pass however many they are."""

    def __init__(self, settings: RunSettings, problem: TorchSettings, graph: Graph) -> None:
        here = problem.changed(device="cpu", threads=None)  # a GPU is for the nodes
        self.problem = Neural(here, Block(graph, list(graph), settings.seed), INTACT)
        share = shares(settings, self.problem.counts) or dict.fromkeys(graph, 1 / len(graph))
        self._shares = [share[agent] for agent in graph]
        trained = settings.rounds * len(graph) * problem.batch
        self._rough_rows = min(SCORED_ROWS, max(_LEAST_ROWS, _EFFORT * trained))

    def __call__(self, x: Floats, *, rough: bool = False) -> dict[str, Floats]:
        """Training loss; accuracy or error on the test rows, or else on the training rows."""
        problem, test = self.problem, self.problem.test
        rows = self._rough_rows if rough else math.inf
        totals = training = self._training(x, min(SCORED_ROWS, rows / 2 if test else rows))
        if test:
            at = np.random.default_rng(0).permutation(spread(test, max(rows, len(x))))
            parts = np.array_split(np.resize(at, max(len(at), len(x))), len(x))
            totals = np.array([problem.totals(z, test, at) for z, at in zip(x, parts, strict=True)])
        fit = totals[:, 2] / totals[:, 0]
        named = {"accuracy": fit} if problem.classifies else {"rmse": np.sqrt(fit)}
        return {"loss": training[:, 1] / training[:, 0]} | named

    def losses(self, x: Floats) -> Floats:
        count, loss, _ = self._training(x, SCORED_ROWS).T
        return np.asarray(loss / count)

    def _training(self, x: Floats, most: float) -> Floats:
        """Each iterate's totals on a sample of the rows, with sites weighted as in the loss."""
        totals, first = np.zeros((len(x), 3)), 0
        most = max(most, 2 * len(x))
        for rows, share in zip(self.problem.sites, self._shares, strict=True):
            at = spread(rows, share * most)
            for turn in range(min(len(x), len(at))):  # each iterate meets every site if it can
                row = (first + turn) % len(x)
                part = self.problem.totals(x[row], rows, at[turn :: len(x)])
                totals[row] += part * share / len(at)
            first += len(at)
        return totals
