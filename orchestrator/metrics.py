"""How good a set of iterates is. This may know the optimum and who is attacked; no node does."""

import copy
from collections.abc import Collection, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from p2p_agent.arrays import DOUBLE, Floats, Ints
from p2p_agent.attacks.oracle import check_attacks, choose_victims
from p2p_agent.data.dataset import Dataset
from p2p_agent.data.sparse import Features
from p2p_agent.graphs.distances import Graph
from p2p_agent.oracles.catalog import make_problem
from p2p_agent.problems.field.basis import Basis
from p2p_agent.problems.field.kind import FieldSettings
from p2p_agent.problems.field.oracle import places_of
from p2p_agent.problems.glm.oracle import Learning
from p2p_agent.problems.model import Model
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.start import starting_point
from p2p_agent.problems.supervised.weighting import shares
from p2p_agent.problems.synthetic.oracle import Measurement
from p2p_agent.settings.problems import LearningSettings, PythonSettings, TorchSettings
from p2p_agent.settings.run import RunSettings

if TYPE_CHECKING:
    from p2p_agent.problems.torch.objective import NeuralMetrics

NAMES = (
    "error_max",
    "error_mean",
    "loss_mean",
    "gap_mean",
    "accuracy_mean",
    "rmse_mean",
    "disagreement",
    "error_max_honest",
    "gap_mean_honest",
    "accuracy_mean_honest",
)
_CHUNK_ENTRIES = 2**18
_REFITS = 50  # iterations from the optimum of all sites toward that of some


class Evaluation(NamedTuple):
    metrics: dict[str, float]  # those of NAMES that apply
    errors: Floats  # each agent's distance to the optimum, or else to the agents' mean


def attacked_agents(settings: RunSettings, graph: Graph) -> list[int]:
    return sorted(set().union(*choose_victims(settings.attacks, list(graph), settings.seed)))


class Evaluator:
    """Building one loads the data and checks the problem. It never calls a user's oracle."""

    def __init__(self, settings: RunSettings, graph: Graph, *, with_data: bool = True) -> None:
        self.attacked = attacked_agents(settings, graph)
        self.abandoned = False  # lets another thread cut the search for the optimum short
        self.learning: Learning | None = None
        self.neural: NeuralMetrics | None = None
        self.data: Dataset | None = None
        self.dimension: int | None = None
        self.blank: Model | None = None
        self._truth: Floats | None = None
        self._start: Floats | None = None
        problem, agents = settings.problem, list(graph)
        if isinstance(problem, PythonSettings):
            self.dimension = problem.dimension
            self._truth = None if problem.optimum is None else np.array(problem.optimum)
        elif isinstance(problem, FieldSettings):
            self.dimension = Basis(places_of(problem, agents)).dimension
        elif with_data and isinstance(problem, TorchSettings):
            from p2p_agent.problems.torch import objective

            self.neural = objective.NeuralMetrics(settings, problem, graph)
            net = self.neural.problem
            self.dimension, self.blank, self.data = net.dimension, net.blank, net.data
        elif with_data:
            hosted = agents if isinstance(problem, LearningSettings) else agents[:1]
            made = make_problem(problem, Block(graph, hosted, settings.seed))
            self.dimension, self.blank, self.data = made.dimension, made.blank, made.data
            self.learning = made if isinstance(made, Learning) else None
            self._truth = made.truth if isinstance(made, Measurement) else None
        if self.learning is not None:
            self.row_shares = _row_shares(
                self.learning.data, shares(settings, self.learning.counts)
            )
        if self.dimension is not None:
            check_attacks(settings.attacks, problem, self.dimension)
            if self.neural is not None:
                self._start = self.neural.problem.initial
            elif problem.start is None:
                self._start = np.zeros(self.dimension)
            elif Path(problem.start).exists():  # a collector may lack it
                self._start = starting_point(Path(problem.start), self.dimension, self.blank)

    @cached_property
    def optimum(self) -> Floats | None:
        """For a data set: the minimizer of the sites' weighted losses, found by L-BFGS."""
        if self.learning is None:
            return self._truth
        found = self._minimize(np.zeros(self.learning.dimension), 1000)
        return None if self.abandoned else found

    def without(self, sites: Collection[int]) -> "Evaluator":
        """One that leaves these sites' training rows out, if there are others."""
        shards = self.data.shards if self.data else None
        if self.learning is None or self.optimum is None or not shards:
            return self
        kept = self.row_shares.copy()
        for site in shards.keys() & sites:
            kept[shards[site]] = 0
        if not kept.any() or np.array_equal(kept, self.row_shares):
            return self
        rest = copy.copy(self)
        rest.row_shares = kept / kept.sum()
        rest.optimum = rest._minimize(self.optimum, _REFITS)
        rest.at_optimum = rest.score(rest.optimum)
        return rest

    def _minimize(self, start: Floats, iterations: int) -> Floats:
        from scipy.optimize import minimize

        def stop_if_abandoned(intermediate_result: object) -> None:
            if self.abandoned:
                raise StopIteration

        found = minimize(
            self._loss_and_gradient,
            start,
            jac=True,
            callback=stop_if_abandoned,
            method="L-BFGS-B",
            options={"maxiter": iterations, "ftol": 1e-14, "gtol": 1e-10, "maxcor": 30},
        )
        return np.asarray(found.x)

    @cached_property
    def at_optimum(self) -> dict[str, float]:
        if self.learning is None or self.optimum is None:
            return {}
        return self.score(self.optimum)

    @property
    def at_start(self) -> dict[str, float]:
        if self.neural is not None and self._start is not None:
            return {"loss": float(self.neural.losses(self._start[None])[0])}
        return {} if self._start is None else self.score(self._start)

    def score(self, x: Floats) -> dict[str, float]:
        """One iterate's loss and accuracy or rmse; without data, its distance to the truth."""
        if each := self._each(x[None]):
            return {name: float(values[0]) for name, values in each.items()}
        return {} if self._truth is None else {"error": float(np.linalg.norm(x - self._truth))}

    def _each(self, x: Floats, rough: bool = False) -> dict[str, Floats]:
        if self.neural is not None:
            return self.neural(x, rough=rough)
        return {} if self.learning is None else self._fit(x)

    def __call__(self, ids: Ints, x: Floats, *, rough: bool = False) -> Evaluation:
        """A `rough` one scores a neural network on a sample of the rows."""
        honest = np.isin(ids, self.attacked, invert=True)
        with np.errstate(all="ignore"):
            errors = _distances(x, x.mean(axis=0))
            metrics = {"disagreement": errors.max()}
            each = self._each(x, rough)
            if self.optimum is not None:
                errors = _distances(x, self.optimum)
                metrics |= {"error_max": errors.max(), "error_mean": errors.mean()}
                if honest.any():
                    metrics["error_max_honest"] = errors[honest].max()
            if self.at_optimum:
                each["gap"] = each["loss"] - self.at_optimum["loss"]
            for name, values in each.items():
                metrics[f"{name}_mean"] = values.mean()
                if honest.any():
                    metrics[f"{name}_mean_honest"] = values[honest].mean()
        return Evaluation({name: float(metrics[name]) for name in NAMES if name in metrics}, errors)

    def blew_up(self, metrics: dict[str, float], x: Floats) -> bool:
        """A short run can end on its way to infinity, before anything overflows."""
        if self.optimum is None:
            return bool(np.abs(x).max(axis=1).min() > (1e24 if x.dtype == DOUBLE else 1e9))
        error = metrics.get("error_max_honest", metrics["error_max"])
        return not error <= 1e6 * max(1.0, float(np.linalg.norm(self.optimum)))

    def _loss_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        problem = self.learning
        assert problem is not None
        features, targets = problem.data.features, problem.data.targets
        weights = x.reshape(problem.outputs, -1)
        loss, gradient = 0.0, np.zeros_like(weights)
        for rows in _chunks(features):
            scores = weights @ features[rows].T
            share = self.row_shares[rows]
            loss += (share * problem.loss.value(scores, targets[None, rows])).sum()
            gradient += (share * problem.loss.slope(scores, targets[None, rows])) @ features[rows]
        return (
            loss + problem.regularization / 2 * float(x @ x),
            gradient.ravel() + problem.regularization * x,
        )

    def _fit(self, x: Floats) -> dict[str, Floats]:
        """Training loss; accuracy or error on the test rows, or else on the training rows."""
        problem = self.learning
        assert problem is not None
        data = problem.data
        weights = x.reshape(len(x) * problem.outputs, -1)

        def scores(features: Features) -> Floats:
            return (weights @ features.T).reshape(len(x), problem.outputs, -1)

        loss = np.zeros(len(x))
        for rows in _chunks(data.features, len(weights)):
            losses = problem.loss.value(scores(data.features[rows]), data.targets[None, rows])
            loss += losses.sum(axis=1) @ self.row_shares[rows]
        loss += problem.regularization / 2 * np.vecdot(x, x)

        features, targets = data.features, data.targets
        if data.test_features is not None and data.test_targets is not None:
            features, targets = data.test_features, data.test_targets
        total = np.zeros(len(x))
        for rows in _chunks(features, len(weights)):
            predicted = scores(features[rows])
            if not data.classes:
                total += ((predicted[:, 0] - targets[rows]) ** 2).sum(axis=1)
            else:
                chosen = predicted[:, 0] > 0 if problem.outputs == 1 else predicted.argmax(axis=1)
                total += (chosen == targets[rows]).sum(axis=1)
        mean = total / len(targets)
        return {"loss": loss} | ({"accuracy": mean} if data.classes else {"rmse": np.sqrt(mean)})


def _row_shares(data: Dataset, site_shares: Mapping[int, float] | None) -> Floats:
    """How much each training row counts in the objective."""
    each = np.full(len(data.targets), 1 / len(data.targets))
    for site, rows in (data.shards or {}).items():
        share = site_shares[site] if site_shares else 1 / len(data.shards or ())
        each[rows] = share / max(1, len(rows))
    return each


def _chunks(array: Features, width: int = 1) -> list[slice]:
    """Runs of rows that fit in the CPU's cache, also when each grows to `width` entries."""
    step = max(1, _CHUNK_ENTRIES // max(array.size // max(len(array), 1), width))
    return [slice(first, first + step) for first in range(0, len(array), step)]


def _distances(x: Floats, point: Floats) -> Floats:
    offsets = (x[rows] - point for rows in _chunks(x))
    return np.concatenate([np.sqrt(np.vecdot(offset, offset)) for offset in offsets])
