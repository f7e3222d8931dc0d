"""How good a set of iterates is. This may know the optimum and who is attacked; no node does."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from p2p_agent.arrays import DOUBLE, Floats, Ints, chunks, norms
from p2p_agent.attacks.gradients import trigger_of
from p2p_agent.attacks.oracle import check_attacks, choose_victims
from p2p_agent.attacks.settings import Backdoor
from p2p_agent.graphs.distances import Graph
from p2p_agent.problems.objective import Objective
from p2p_agent.problems.start import starting_point
from p2p_agent.settings.run import RunSettings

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
    "backdoor_success",
)


class Evaluation(NamedTuple):
    metrics: dict[str, float]  # those of NAMES that apply
    errors: Floats  # each agent's distance to the optimum, or else to the agents' mean


class Evaluator:
    """Building one loads the data and checks the problem. It never calls a user's oracle."""

    def __init__(self, settings: RunSettings, graph: Graph, given: Objective | None = None) -> None:
        victims = choose_victims(settings.attacks, list(graph), settings.seed)
        self.attacked: list[int] = sorted(set().union(*victims))
        objective = self.objective = given or settings.problem.objective(settings, graph)
        self.dimension, self.start, start = objective.dimension, None, settings.problem.start
        if self.dimension is not None:
            check_attacks(settings.attacks, settings.problem, self.dimension)
            if not start or Path(start).exists():  # a collector may lack it
                self.start = starting_point(start, self.dimension, objective.problem)
        self._backdoors = [
            objective.backdoor(trigger_of(attack), min(agents or graph))
            for attack, agents in zip(settings.attacks, victims, strict=True)
            if isinstance(attack, Backdoor) and objective.problem
        ]

    @property
    def optimum(self) -> Floats | None:
        return self.objective.optimum

    def __call__(self, ids: Ints, x: Floats, *, rough: bool = False) -> Evaluation:
        """A `rough` one may score a costly model on a sample of the rows."""
        honest = np.isin(ids, self.attacked, invert=True)
        with np.errstate(all="ignore"):
            errors = _distances(x, x.mean(axis=0))
            metrics = {"disagreement": errors.max()}
            each = self.objective.each(x, rough)
            if self.optimum is not None:
                errors = _distances(x, self.optimum)
                metrics |= {"error_max": errors.max(), "error_mean": errors.mean()}
                if honest.any():
                    metrics["error_max_honest"] = errors[honest].max()
            if least := self.objective.at_optimum:
                each["gap"] = each["loss"] - least["loss"]
            for name, values in each.items():
                metrics[f"{name}_mean"] = values.mean()
                if honest.any():
                    metrics[f"{name}_mean_honest"] = values[honest].mean()
            if self._backdoors:
                judged = x[honest] if honest.any() else x
                metrics["backdoor_success"] = max(rate(judged, rough) for rate in self._backdoors)
        return Evaluation({name: float(metrics[name]) for name in NAMES if name in metrics}, errors)

    def blew_up(self, metrics: dict[str, float], x: Floats) -> bool:
        """A short run can end on its way to infinity, before anything overflows."""
        if self.optimum is None:
            return bool(np.abs(x).max(axis=1).min() > (1e24 if x.dtype == DOUBLE else 1e9))
        error = metrics.get("error_max_honest", metrics["error_max"])
        return not error <= 1e6 * max(1.0, float(np.linalg.norm(self.optimum)))


def _distances(x: Floats, point: Floats) -> Floats:
    return np.concatenate([norms(x[rows] - point) for rows in chunks(*x.shape)])
