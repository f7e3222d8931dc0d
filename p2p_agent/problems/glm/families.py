"""The families of linear models. To add one, add a class here: `problem.kind` takes its name."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from p2p_agent.arrays import Floats, log_softmax
from p2p_agent.data.settings import BINARY, MULTICLASS, REGRESSION, Task

FAMILIES: dict[str, "Family"] = {}


class Family(ABC):
    """Functions of a linear model's scores (..., outputs, rows), and of labels (..., 1, rows)."""

    task: ClassVar[Task]  # which labels it takes
    estimator: ClassVar[str]  # its counterpart in `sklearn.linear_model`
    curvatures: ClassVar[tuple[float, float]]  # the least and the most of `curvature`
    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)  # of a label
    title: ClassVar[str] = ""  # what a study calls it, if one can use it
    ratio: ClassVar[str] = ""  # what the exponential of a coefficient is

    def __init_subclass__(cls, name: str = "") -> None:
        if name:
            FAMILIES[name] = cls()

    @property
    def binary(self) -> bool:
        return self.bounds == (0, 1)

    @property
    def counts(self) -> bool:
        return self.bounds == (0, math.inf)

    @property
    def free_variance(self) -> bool:
        """Whether the noise is estimated, and does not follow from the mean."""
        return self.bounds[0] == -math.inf

    @abstractmethod
    def loss(self, scores: Floats, labels: Floats) -> Floats:
        """Half the deviance, once it is summed over the outputs."""

    @abstractmethod
    def mean(self, scores: Floats) -> Floats:
        """The expected label."""

    @abstractmethod
    def curvature(self, scores: Floats) -> Floats:
        """The second derivative of the loss, which is also the label's variance."""

    def slope(self, scores: Floats, labels: Floats) -> Floats:
        """The first derivative."""
        return self.mean(scores) - labels

    def hessian(self, features: Floats, scores: Floats) -> Floats:
        """Of the summed loss of these rows (rows, features), by the weights row by row."""
        weighted = features * np.sqrt(self.curvature(scores[0]))[:, None]
        return np.asarray(weighted.T @ weighted)

    def link(self, mean: float) -> float:
        """The score whose `mean` this is."""
        return mean

    def level(self, scores: Floats, labels: Floats) -> float:
        """About what to add to the scores to get the labels' mean, kept half a row off a bound."""
        margin = 0.5 / (len(labels) + 1)
        mean = np.clip(labels.mean(), self.bounds[0] + margin, self.bounds[1] - margin)
        return self.link(float(mean)) - self.link(float(self.mean(scores).mean()))

    def saturated(self, labels: Floats) -> float:
        """The log-likelihood of a perfect fit, unless the variance is free."""
        return 0.0

    def outputs(self, classes: int) -> int:
        return 1

    def score(self, scores: Floats, labels: Floats) -> Floats:
        """Whether each row's class is right, or else its squared error."""
        if not self.task.classes:
            return (self.mean(scores) - labels)[..., 0, :] ** 2
        chosen = scores[..., 0, :] > 0 if scores.shape[-2] == 1 else scores.argmax(axis=-2)
        return np.equal(chosen, labels[..., 0, :]).astype(np.float64)

    def named(self, score: Floats) -> dict[str, Floats]:
        """A mean of `score`, as users know it."""
        return {"accuracy": score} if self.task.classes else {"rmse": np.sqrt(score)}

    def standardized(self, scores: Floats, labels: Floats) -> tuple[Floats, Floats]:
        """Means and labels, in units of the noise that the model expects of these rows."""
        noise = np.sqrt(self.curvature(scores).mean(axis=-1, keepdims=True))
        return self.mean(scores) / noise, labels / noise


class Logistic(Family, name="logistic"):
    task, estimator, curvatures = BINARY, "LogisticRegression", (0.0, 0.25)
    bounds, title, ratio = (0, 1), "logistic", "odds ratio"

    def loss(self, scores: Floats, labels: Floats) -> Floats:
        return np.logaddexp(0, (1 - 2 * labels) * scores)

    def mean(self, scores: Floats) -> Floats:
        return 0.5 * np.tanh(0.5 * scores) + 0.5

    def slope(self, scores: Floats, labels: Floats) -> Floats:
        return 0.5 * np.tanh(0.5 * scores) + (0.5 - labels)

    def curvature(self, scores: Floats) -> Floats:
        return (mean := self.mean(scores)) * (1 - mean)

    def link(self, mean: float) -> float:
        return math.log(max(mean, 1e-300)) - math.log(max(1 - mean, 1e-300))


class Softmax(Family, name="softmax"):
    task, estimator, curvatures = MULTICLASS, "LogisticRegression", (0.0, 0.5)

    def loss(self, scores: Floats, labels: Floats) -> Floats:
        return -self._one_hot(scores, labels) * log_softmax(scores)

    def mean(self, scores: Floats) -> Floats:
        return np.exp(log_softmax(scores))

    def slope(self, scores: Floats, labels: Floats) -> Floats:
        return self.mean(scores) - self._one_hot(scores, labels)

    def curvature(self, scores: Floats) -> Floats:
        return (mean := self.mean(scores)) * (1 - mean)

    def hessian(self, features: Floats, scores: Floats) -> Floats:
        weighted = self.mean(scores).T[:, :, None] * features[:, None]
        flat, size = weighted.reshape(len(features), -1), features.shape[1]
        hessian: Floats = -(flat.T @ flat)
        for at in range(len(scores)):
            own = slice(at * size, (at + 1) * size)
            hessian[own, own] += weighted[:, at].T @ features
        return hessian

    def outputs(self, classes: int) -> int:
        return classes

    def _one_hot(self, scores: Floats, labels: Floats) -> Floats:
        return np.equal(np.arange(scores.shape[-2])[:, None], labels).astype(np.float64)


class LeastSquares(Family, name="least-squares"):
    task, estimator, curvatures = REGRESSION, "LinearRegression", (1.0, 1.0)
    title = "gaussian"

    def loss(self, scores: Floats, labels: Floats) -> Floats:
        return 0.5 * (scores - labels) ** 2

    def mean(self, scores: Floats) -> Floats:
        return scores

    def curvature(self, scores: Floats) -> Floats:
        return np.ones_like(scores)


class Poisson(Family, name="poisson"):
    """Counts, with a log link. Sites' rates may differ by any factor, so labels have no unit."""

    task, estimator = Task(0, least=0, has_unit=False), "PoissonRegressor"
    curvatures = bounds = (0.0, math.inf)
    title, ratio = "poisson", "rate ratio"
    _TOP = 100.0  # above this score the loss goes on along its tangent, and so cannot overflow

    def loss(self, scores: Floats, labels: Floats) -> Floats:
        rise = self.mean(scores) * (1 + np.maximum(scores - self._TOP, 0))
        logarithms: Floats = np.log(np.abs(labels) + (labels == 0))
        return np.asarray(rise - labels + labels * (logarithms - scores))

    def mean(self, scores: Floats) -> Floats:
        return np.exp(np.minimum(scores, self._TOP))

    def curvature(self, scores: Floats) -> Floats:
        return self.mean(scores)

    def link(self, mean: float) -> float:
        return math.log(max(mean, 1e-300))

    def saturated(self, labels: Floats) -> float:
        values, rows = np.unique(labels[labels > 0], return_counts=True)
        factorials = np.array([math.lgamma(value + 1) for value in values])
        return float(rows @ (values * np.log(values) - values - factorials))


if TYPE_CHECKING:
    Name = str
else:
    Name = Literal[tuple(FAMILIES)]
