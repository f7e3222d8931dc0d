"""How an iterate does on fixed rows, and whether another does far worse on the same."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from p2p_agent.algorithms.settings import Descent
from p2p_agent.arrays import Floats

_ERRORS = 3.0  # standard errors
_POINTS = 0.08  # of accuracy
_RISE = 0.25  # of the best's loss or RMSE
_SHARE = 0.1  # of all the loss or squared error that there was to remove


@dataclass(frozen=True)
class Marks:
    """A loss may be a whole batch's, so the noise is found from groups of rows."""

    groups: Floats  # each one's rows, and that times its mean loss, and accuracy or squared error
    measure: str  # `accuracy`, `rmse`, or else `loss`
    skill: float = math.nan  # the correlation of predictions and labels, if the labels vary
    variance: float = math.nan  # of labels that are numbers
    constant: str = ""  # `class` or `number`, if all rows get the same one though labels vary

    @property
    def rows(self) -> int:
        return round(float(self.groups[:, 0].sum()))

    @property
    def loss(self) -> float:
        return self._mean(1)

    @property
    def scores(self) -> dict[str, float]:
        fit = self._mean(2)
        own = {"accuracy": {"accuracy": fit}, "rmse": {"rmse": math.sqrt(fit)}}
        return {"loss": self.loss} | own.get(self.measure, {})

    @property
    def rank(self) -> tuple[float, float]:
        """The lower the better."""
        value = self.scores[self.measure] * (-1 if self.measure == "accuracy" else 1)
        return (value, self.loss) if math.isfinite(value + self.loss) else (math.inf, math.inf)

    def _mean(self, column: int) -> float:
        return float(self.groups[:, column].sum()) / self.rows if self.rows else math.nan

    def behind(self, other: "Marks", start_loss: float) -> float:
        """From 1 on it is far behind. Near a perfect fit, twice the error is not."""
        if self.measure == "accuracy":
            return (other._mean(2) - self._mean(2)) / _POINTS
        if self.measure == "rmse":
            far = max(((1 + _RISE) ** 2 - 1) * other._mean(2), _SHARE * self.variance)
            return (self._mean(2) - other._mean(2)) / max(far, 1e-30)
        far = max(_RISE * abs(other.loss), _SHARE * abs(start_loss), 1e-30)
        return (self.loss - other.loss) / far

    def differs(self, other: "Marks", in_loss: bool = False) -> bool:
        """Beyond the noise of the sample."""
        column = 1 if in_loss or self.measure == "loss" else 2
        gaps = self.groups[:, column] - other.groups[:, column]
        if len(gaps) < 2 or not self.rows:
            return False
        residuals = gaps - self.groups[:, 0] * gaps.sum() / self.rows
        return bool(abs(gaps.sum()) > _ERRORS * np.std(residuals, ddof=1) * len(gaps) ** 0.5)


class Examiner(Protocol):
    """What a kind offers if training can spoil its model."""

    @property
    def has_test(self) -> bool: ...

    @property
    def batch(self) -> int: ...

    def marks(
        self, x: Floats, most: float, test: bool, without: Collection[int] = (), groups: int = 1
    ) -> Marks:
        """On the same rows at each call: test rows, or the training rows of the other agents."""

    def remedy(self, algorithm: Descent) -> str:
        """The keys that make the steps smaller."""
