"""Regularized linear models, trained on mini-batches drawn with replacement."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from p2p_agent.arrays import Floats, Ints, log_softmax
from p2p_agent.data.dataset import Dataset, load
from p2p_agent.data.sparse import Features, SparseRows
from p2p_agent.errors import InputError
from p2p_agent.limits import MAX_BLOCK_ENTRIES, MAX_DIMENSION
from p2p_agent.problems.glm.model import LinearModel
from p2p_agent.problems.oracle import Block, Problem, Tampering
from p2p_agent.problems.streams import Draws, Purpose
from p2p_agent.problems.supervised.model import described
from p2p_agent.settings.problems import LearningSettings

SURVEY_ROWS = 64
_CACHED_ENTRIES = 32_768  # gather this many features at a time, so both passes hit the CPU's cache


@dataclass(frozen=True)
class Loss:
    """A loss of scores (..., outputs, rows) against targets (..., 1, rows)."""

    value: Callable[[Floats, Floats], Floats]
    slope: Callable[[Floats, Floats], Floats]
    max_curvature: float


def _one_hot(scores: Floats, targets: Floats) -> Floats:
    return np.equal(np.arange(scores.shape[-2])[:, None], targets).astype(np.float64)


LOSSES = {
    "logistic": Loss(
        lambda s, y: np.logaddexp(0, (1 - 2 * y) * s),
        lambda s, y: 0.5 * np.tanh(0.5 * s) + (0.5 - y),
        0.25,
    ),
    "softmax": Loss(
        lambda s, y: -_one_hot(s, y) * log_softmax(s),
        lambda s, y: np.exp(log_softmax(s)) - _one_hot(s, y),
        0.5,
    ),
    "least-squares": Loss(lambda s, y: 0.5 * (s - y) ** 2, lambda s, y: s - y, 1.0),
}


class Learning(Problem):
    """An iterate is a matrix of (outputs, features), row by row; only softmax has several rows."""

    convex = True

    data: Dataset

    def __init__(self, settings: LearningSettings, block: Block, tampering: Tampering) -> None:
        super().__init__()
        self.data = load(settings, settings.task, list(block.graph), block.agents, block.seed)
        self.loss, self.regularization = LOSSES[settings.kind], settings.regularization
        self.outputs = len(self.data.classes) if settings.kind == "softmax" else 1
        features = self.data.features.shape[1]
        self.dimension, self.recipe = self.outputs * features, self.data.recipe
        in_a_row = self.data.features.size // max(1, len(self.data.features))
        if self.dimension > MAX_DIMENSION or settings.batch * in_a_row > MAX_BLOCK_ENTRIES:
            raise InputError(
                f"problem: {features:,} features with {self.outputs} outputs and a batch of "
                f"{settings.batch:,} are over the limit of {MAX_DIMENSION:,} entries in a model "
                f"or {MAX_BLOCK_ENTRIES:,} in a batch"
            )
        block.check_size(self.dimension)
        self.counts = self.data.counts
        self._settings, self._agents, self._tampering = settings, block.agents, tampering
        left_out = self.left_out
        self.failures = {row: left_out[i] for row, i in enumerate(block.agents) if i in left_out}
        self._block = block
        self._sample(Purpose.ORACLE, settings.batch)

    def _sample(self, purpose: int, rows: int) -> None:
        self._batches = Draws(self._block.streams(purpose), rows, np.int64, self._draw)
        self._together = max(1, _CACHED_ENTRIES // (rows * self.data.features.shape[1]))

    def enlarged(self) -> "Learning":
        other = copy.copy(self)
        other._sample(Purpose.SURVEY, max(SURVEY_ROWS, min(self._settings.batch, 8 * SURVEY_ROWS)))
        return other

    @property
    def blank(self) -> LinearModel:
        return LinearModel(kind=self._settings.kind, **described(self._settings, self.data))

    def scores(self, x: Floats, rounds: int) -> dict[str, Any]:
        data = self.data
        each = self._each_row(x, data.features, data.targets)
        if data.shards is None:
            scores = {"training": self._mean(each)}
        else:
            scores = {
                "training": self._mean(each[:, np.concatenate([*data.shards.values()])]),
                "agents": {str(i): self._mean(each[:, rows]) for i, rows in data.shards.items()},
            }
        if data.test_features is not None and data.test_targets is not None:
            scores["test"] = self._mean(self._each_row(x, data.test_features, data.test_targets))
        return scores

    def _each_row(self, x: Floats, features: Features, targets: Floats) -> Floats:
        """Each row's loss with no penalty, and below it whether its class is right."""
        weights, each = x.reshape(self.outputs, -1), np.empty((2, len(targets)))
        step = max(1, _CACHED_ENTRIES // self.outputs)
        for rows in (slice(first, first + step) for first in range(0, len(targets), step)):
            scores = weights @ features[rows].T
            chosen = scores[0] > 0 if self.outputs == 1 else scores.argmax(axis=0)
            each[0, rows] = self.loss.value(scores, targets[None, rows]).sum(axis=0)
            each[1, rows] = chosen == targets[rows]
        return each

    def _mean(self, each: Floats) -> dict[str, Any]:
        if not each.size:
            return {"rows": 0}
        loss, accuracy = each.mean(axis=1).tolist()
        fit = {"accuracy": accuracy} if self.data.classes else {"rmse": (2 * loss) ** 0.5}
        return {"rows": each.shape[1], "loss": loss} | fit

    def _draw(self, rng: np.random.Generator, row: int, out: Ints) -> None:
        if self.data.shards is None:
            out[:] = rng.integers(len(self.data.targets), size=out.shape)
        elif row in self.failures:
            out[:] = 0
        else:
            out[:] = rng.choice(self.data.shards[self._agents[row]], size=out.shape)

    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        if len(self.failures) < len(x):
            self._gradients(self._batches.at(t), x, out)
        if self.failures:
            out[list(self.failures)] = 0

    def _gradients(self, batches: Ints, x: Floats, out: Floats) -> None:
        np.multiply(x, self.regularization, out=out)
        if isinstance(matrix := self.data.features, SparseRows):
            for row, rows in enumerate(batches):
                batch = matrix.batch(rows, self._tampering.gain, self._tampering.shift)
                scores = batch.scores(x[row].reshape(self.outputs, -1))
                slopes = self.loss.slope(scores, self._targets(rows)[None])
                batch.add_to(out[row].reshape(self.outputs, -1), slopes / len(rows))
            return
        for first in range(0, len(x), self._together):
            part = slice(first, first + self._together)
            features, targets = self._examples(matrix, batches[part]), self._targets(batches[part])
            weights = x[part].reshape(len(features), self.outputs, -1)
            slopes = self.loss.slope(weights @ features.mT, targets[:, None, :])
            out[part] += ((slopes / batches.shape[1]) @ features).reshape(len(features), -1)

    def predictions(self, t: int, x: Floats) -> tuple[Floats, Floats]:
        batches, matrix, (gain, shift, _) = self._batches.at(t), self.data.features, self._tampering
        outputs, labels = (
            np.zeros((len(x), self.outputs, batches.shape[1])),
            np.zeros(batches.shape),
        )
        for row in set(range(len(x))).difference(self.failures):
            rows, weights = batches[row], x[row].reshape(self.outputs, -1)
            labels[row] = self._targets(rows)
            if isinstance(matrix, SparseRows):
                outputs[row] = matrix.batch(rows, gain, shift).scores(weights)
            else:
                outputs[row] = weights @ self._examples(matrix, rows).T
        return outputs, labels

    def losses(self, t: int, x: Floats) -> Floats:
        outputs, labels = self.predictions(t, x)
        each = self.loss.value(outputs, labels[:, None]).sum(axis=1)
        losses: Floats = each.mean(axis=1) + self.regularization / 2 * np.vecdot(x, x)
        return losses

    def _examples(self, matrix: Floats, rows: Ints) -> Floats:
        features, (gain, shift, _) = matrix.take(rows, axis=0), self._tampering
        return gain * features + shift if gain != 1 or shift else features

    def _targets(self, rows: Ints) -> Floats:
        targets = self.data.targets[rows]
        return max(len(self.data.classes) - 1, 0) - targets if self._tampering.flip else targets
