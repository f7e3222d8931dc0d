"""The loss of a linear model on all the sites' rows, and what to set if a run falls short of it."""

import copy
import math
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from p2p_agent.algorithms.settings import Schedule
from p2p_agent.arrays import Floats, chunks
from p2p_agent.data.sparse import Features, SparseRows
from p2p_agent.graphs.spectra import Estimate, lanczos
from p2p_agent.problems.glm.oracle import Linear
from p2p_agent.problems.objective import CONVEX, Condition, Conditioning, Objective, Run

_REFITS = 50  # iterations from the optimum of all sites toward that of some
_CLOSE = 0.05  # a share of the loss that is worth a warning
_SAMPLE_ROWS = 2000
_THIN = 64  # rows or columns, up to which an SVD beats iterating
_FLAT = Condition(False, "Strong convexity needs problem.regularization above 0 here.")
_STEEP = Condition(False, "The loss is convex, but not smooth: its curvature has no bound.")


class PooledLoss(Objective):
    problem: Linear
    slow = True

    def __init__(self, problem: Linear, run: Run) -> None:
        super().__init__(problem.dimension)
        self.problem, self._run, self._data = problem, run, problem.data
        self._family, self._penalty = problem.family, problem.settings.regularization
        shards, shares = self._data.shards or {}, problem.shares(run.algorithm)
        self.row_shares = np.full(len(self._data.targets), 1 / len(self._data.targets))
        for site, rows in shards.items():
            self.row_shares[rows] = (shares[site] if shares else 1 / len(shards)) / max(
                1, len(rows)
            )

    @cached_property
    def optimum(self) -> Floats | None:
        found = self._minimize(np.zeros(self.problem.dimension), 1000)
        return None if self.abandoned else found

    @property
    def identity(self) -> object:
        loss = self.problem.settings.model_dump(exclude={"batch", "concentration", "start"})
        return loss, zlib.crc32(self.row_shares.astype(np.float32).tobytes())

    @property
    def reading(self) -> Floats | float:
        sample = self._data.features[:: -(-len(self._data.targets) // 1000)]
        return math.sqrt(sample.mean_square()) if isinstance(sample, SparseRows) else sample

    def without(self, sites: Collection[int]) -> Self:
        shards, kept = self._data.shards or {}, self.row_shares.copy()
        for site in shards.keys() & sites:
            kept[shards[site]] = 0
        if self.optimum is None or not kept.any() or np.array_equal(kept, self.row_shares):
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

    def _scores(self, x: Floats, features: Features) -> Iterator[tuple[slice, Floats]]:
        """Some rows, and their scores (iterates, outputs, rows)."""
        weights = x.reshape(-1, features.shape[1])
        for rows in chunks(len(features), max(features.size // len(features), len(weights))):
            yield rows, (weights @ features[rows].T).reshape(len(x), self.problem.outputs, -1)

    def _loss_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        features, loss, gradient = self._data.features, self._penalty / 2 * x @ x, self._penalty * x
        for rows, (scores,) in self._scores(x[None], features):
            share, labels = self.row_shares[rows], self._data.targets[None, rows]
            loss += (share * self._family.loss(scores, labels)).sum()
            gradient += ((share * self._family.slope(scores, labels)) @ features[rows]).ravel()
        return float(loss), gradient

    def each(self, x: Floats, rough: bool = False) -> dict[str, Floats]:
        data, loss, total = self._data, self._penalty / 2 * np.vecdot(x, x), np.zeros(len(x))
        features, targets = data.features, data.targets
        for rows, scores in self._scores(x, features):
            loss += (
                self._family.loss(scores, targets[None, rows]).sum(axis=1) @ self.row_shares[rows]
            )
        if data.test_features is not None and data.test_targets is not None:
            features, targets = data.test_features, data.test_targets
        for rows, scores in self._scores(x, features):
            total += self._family.score(scores, targets[None, rows]).sum(axis=1)
        return {"loss": loss} | self._family.named(total / len(targets))

    def conditioning(self, honest: Sequence[int]) -> Conditioning:
        return conditioning(self.problem, self.problem.shares(self._run.algorithm), honest)

    def verdict(self, x: Floats, rest: Self, attacked: bool) -> tuple[dict[str, Any], list[str]]:
        loss, least, advice = rest.score(x)["loss"], rest.at_optimum.get("loss"), []
        converged = None if least is None else rest._converged(loss, least)
        if converged is False:
            gap = f"its loss is {loss:.4g}, and the least {least:.4g}"
            gap += "" if rest is self else ", without quarantined and lost sites"
            advice.append(f"the run has not converged: {gap}; {self._remedy(attacked)}")
        if not self.problem.settings.intercept and self._gain_of_intercept(x) > _CLOSE * loss:
            advice.append("the predictions are off on average; set intercept = true")
        measured_on = "training" if self._data.test_targets is None else "test"
        settings = self.problem.settings
        causes = {"a penalty": settings.regularization, "a holdout": settings.holdout}
        unlike = [cause for cause, value in causes.items() if value and self._data.fitted.columns]
        said = {"measured_on": measured_on, "converged": converged, "unlike_estimates": unlike}
        return said, advice

    def _converged(self, loss: float, least: float) -> bool:
        """Whether the gap is small beside the least loss, and beside what there was to learn."""
        classes, targets, shares = len(self._data.classes), self._data.targets, self.row_shares
        guess = np.array(self._family.link(float(shares @ targets)))
        blind = math.log(classes) if classes else float(shares @ self._family.loss(guess, targets))
        # Either may be nearly 0, and no gap would be small beside that.
        fit, learned = max(least, 0.2 if classes else blind / 50), max(blind - least, blind / 20)
        return loss - least <= _CLOSE * min(fit, 2 * learned)

    def _gain_of_intercept(self, x: Floats) -> float:
        """By how much the loss would fall if the scores could all be shifted."""
        data, family = self._data, self._family
        rows = slice(None, None, -(-len(data.targets) // _SAMPLE_ROWS))
        scores = x.reshape(self.problem.outputs, -1) @ data.features[rows].T
        slope, most = (
            family.slope(scores, data.targets[None, rows]).mean(axis=1),
            family.curvatures[1],
        )
        return float(
            slope @ slope / 2 / (most if most < math.inf else family.curvature(scores).mean())
        )

    def _remedy(self, attacked: bool) -> str:
        settings, longer = self.problem.settings, f"rounds = {4 * self._run.rounds}"
        if settings.scaling == "none" and _ill_scaled(self._data.features):
            intercept = "" if settings.intercept else " and intercept = true"
            return f'set scaling = "standard"{intercept} in [problem]'
        if attacked:
            return f"the attacks may be the cause; if not, set {longer}"
        if isinstance(self._run.algorithm.step, Schedule):
            return f'set step = "auto" in [algorithm], or {longer}'
        return f"set {longer}, or a larger problem.batch or problem.regularization"


def _ill_scaled(features: Features) -> bool:
    """Whether features differ much in spread, or lie far from 0: either flattens the loss."""
    if not isinstance(features, np.ndarray):
        return False
    sample = features[:: -(-len(features) // _SAMPLE_ROWS)]
    spread, center = sample.std(axis=0), np.abs(sample.mean(axis=0))
    varies = spread > 1e-10 * center
    largest = np.hypot(spread, center).max()
    return bool(varies.any() and largest > 5 * np.quantile(spread[varies], 0.25))


def conditioning(
    problem: Linear, shares: Mapping[int, float] | None, honest: Sequence[int]
) -> Conditioning:
    """Far from the data a classifier's loss is flat, so there only the regularization curves."""
    features, shards = problem.data.features, problem.data.shards
    (least, most), ridge = problem.family.curvatures, problem.settings.regularization
    conditions = {"convexity": _STEEP, "minimizer": problem.settings.minimizer(len(honest))}
    if most == math.inf:
        return Conditioning(conditions)
    usual = sum(shares[agent] for agent in honest) / len(honest) if shares else 1
    weights = {agent: shares[agent] / usual if shares else 1.0 for agent in honest}
    parts = np.full(len(features), 1 / len(features) * (shards is None))
    for agent, weight in weights.items():
        if shards is not None:
            parts[shards[agent]] = weight / (len(honest) * len(shards[agent]))
    each = mean = _moment(features, parts, max).value
    if shards is not None:
        each = max(w * _largest_moment(features[shards[i]]) for i, w in weights.items())
    flattest = ridge
    if least:
        # Rounding leaves noise where the true value is 0; an unsettled value would be too high.
        lowest = _moment(features, parts, lambda low, high: low if low > 1e-12 * high else 0)
        flattest += least * lowest.value * lowest.settled
    conditions["convexity"] = CONVEX if flattest > 0 else _FLAT
    steepest = most * each + ridge * max(weights.values())
    return Conditioning(conditions, steepest, most * mean + ridge, flattest)


def _moment(rows: Features, shares: Floats, of: Callable[[float, float], float]) -> Estimate:
    """An eigenvalue of the rows' weighted second moment."""
    values = rows.matrix.data if isinstance(rows, SparseRows) else rows
    unit = (
        max(values.max(initial=0), -values.min(initial=0)) or 1.0
    )  # so that squares of squares do not overflow
    found = lanczos(
        lambda x: (shares * (rows @ x) / unit) @ rows / unit, rows.shape[1], 2 * rows.size, of
    )
    return Estimate(float(found.value * unit**2), found.settled)


def _largest_moment(rows: Features) -> float:
    if isinstance(rows, np.ndarray) and min(rows.shape) <= _THIN:
        return float(np.linalg.norm(rows, 2) ** 2 / len(rows))
    return _moment(rows, np.full(len(rows), 1 / len(rows)), max).value
