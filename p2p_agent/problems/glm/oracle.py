"""Regularized linear models, trained on mini-batches."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from p2p_agent.algorithms.judges.size import Size
from p2p_agent.algorithms.judges.slope import ConvexSlope
from p2p_agent.algorithms.judges.suspects import Judge
from p2p_agent.algorithms.schedules.automatic import Schedules, Tuner
from p2p_agent.algorithms.schedules.staged import Pooling
from p2p_agent.algorithms.settings import Descent
from p2p_agent.algorithms.setup import Setup
from p2p_agent.arrays import Floats, Ints, chunks
from p2p_agent.data.dataset import Dataset
from p2p_agent.data.sparse import Features, SparseRows
from p2p_agent.errors import InputError
from p2p_agent.limits import MAX_BLOCK_ENTRIES, MAX_DIMENSION
from p2p_agent.problems.glm.families import FAMILIES
from p2p_agent.problems.glm.finish import Finish
from p2p_agent.problems.glm.intercept import Intercept
from p2p_agent.problems.glm.model import LinearModel
from p2p_agent.problems.glm.site import Site
from p2p_agent.problems.oracle import Block, Closing, Conclusion, Tampering
from p2p_agent.problems.supervised.deviance import OfClasses, OfLevels
from p2p_agent.problems.supervised.model import described
from p2p_agent.problems.supervised.oracle import SURVEY_ROWS, OnRows
from p2p_agent.streams import Draws, Purpose

if TYPE_CHECKING:
    from p2p_agent.problems.glm.kind import LinearKind

_CACHED_ENTRIES = 32_768  # gather this many features at a time, so both passes hit the CPU's cache


class Linear(OnRows):
    """An iterate is a matrix of (outputs, features), row by row."""

    settings: "LinearKind"
    data: Dataset

    def __init__(self, settings: "LinearKind", block: Block, tampering: Tampering) -> None:
        super().__init__(settings, block, tampering)
        self.data, self.family = self._load(), FAMILIES[settings.kind]
        self.outputs = self.family.outputs(len(self.data.classes))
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
        self.survey_rows = max(SURVEY_ROWS, min(settings.batch, 8 * SURVEY_ROWS))
        self._sample(Purpose.ORACLE, settings.batch)
        self._found: dict[str, Any] = {}  # by the finish

    def judges(self, setup: Setup) -> list[Judge]:
        data, tunes = self.data, setup.settings.tunes
        weights = self.weights(setup.settings) if self._finishes(setup.settings) else None
        judges: list[Judge] = [Size(setup, tunes and bool(data.shards), not data.classes, weights)]
        judges += [ConvexSlope(setup)] if tunes else []
        if self._finishes(setup.settings) and self.settings.intercept:
            judges.append(Intercept(setup, self.outputs, data.features.shape[1]))
        own = (data.shards[i] if data.shards else data.targets for i in self.block.agents)
        rows = np.array([*map(len, own)], float)
        if data.classes:
            return [*judges, OfClasses(setup, rows, False, data.classes)]
        of_numbers = OfLevels.among(len(setup.graph) if data.shards else 1)
        return [*judges, of_numbers(setup, rows, False, self.family.standardized)]

    def tuner(self, setup: Setup) -> Schedules:
        weights, differ = self.weights(setup.settings), setup.settings.sites == "differ"
        if differ and self.data.shards:
            return Pooling(setup, weights, bounded=bool(self.data.classes))
        return Tuner(setup, weights, batches=differ)

    def _sample(self, purpose: int, rows: int) -> None:
        self._batches = Draws(self.block.streams(purpose), rows, np.int64, self._draw)
        self._together = max(1, _CACHED_ENTRIES // (rows * self.data.features.shape[1]))

    def _draw(self, rng: np.random.Generator, row: int, out: Ints) -> None:
        if self.data.shards is None:
            out[:] = rng.integers(len(self.data.targets), size=out.shape)
        elif row in self.failures:
            out[:] = 0
        else:
            out[:] = rng.choice(self.data.shards[self.block.agents[row]], size=out.shape)

    def _scores(self, batches: Ints, x: Floats) -> Iterator[tuple[slice, Floats, Any]]:
        """Some of the agents, their scores (agents, outputs, rows), and their rows' features."""
        matrix, (gain, shift, *_) = self.data.features, self.tampering
        if len(self.failures) == len(x):  # there may be no row at all
            return
        together = 1 if isinstance(matrix, SparseRows) else self._together
        for part in (slice(first, first + together) for first in range(0, len(x), together)):
            weights = x[part].reshape(-1, self.outputs, matrix.shape[1])
            if isinstance(matrix, SparseRows):
                batch = matrix.batch(batches[part.start], gain, shift)
                yield part, batch.scores(weights[0])[None], batch
            else:
                features = matrix.take(batches[part], axis=0)
                features = gain * features + shift if gain != 1 or shift else features
                yield part, weights @ features.mT, features

    def _labels(self, rows: Ints) -> Floats:
        labels = self.data.targets[rows[:, None]]
        return max(len(self.data.classes) - 1, 0) - labels if self.tampering.flip else labels

    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        np.multiply(x, self.settings.regularization, out=out)
        for part, scores, features in self._scores(batches := self._batches.at(t), x):
            slopes = self.family.slope(scores, self._labels(batches[part])) / batches.shape[1]
            if isinstance(features, np.ndarray):
                out[part] += (slopes @ features).reshape(len(slopes), -1)
            else:
                features.add_to(out[part.start].reshape(self.outputs, -1), slopes[0])
        if self.failures:
            out[list(self.failures)] = 0

    def predictions(self, t: int, x: Floats) -> tuple[Floats, Floats]:
        batches = self._batches.at(t)
        outputs, labels = (
            np.zeros((len(x), self.outputs, batches.shape[1])),
            np.zeros(batches.shape),
        )
        for part, scores, _ in self._scores(batches, x):
            outputs[part], labels[part] = scores, self._labels(batches[part])[:, 0]
        outputs[list(self.failures)] = labels[list(self.failures)] = 0
        return outputs, labels

    def losses(self, t: int, x: Floats) -> Floats:
        outputs, labels = self.predictions(t, x)
        each = self.family.loss(outputs, labels[:, None]).sum(axis=1)
        losses: Floats = each.mean(axis=1) + self.settings.regularization / 2 * np.vecdot(x, x)
        return losses

    def _finishes(self, algorithm: Descent) -> bool:
        """A sum cannot be defended against forgers, and those who ask for less get no more."""
        automatic = all(one == "auto" for one in algorithm.schedules) and algorithm.quarantines
        usual = automatic and algorithm.sites == "differ" and not algorithm.forgers
        return usual and self.settings.finish != "never"

    def all_rows(self) -> list[Site]:
        data, (gain, shift, *_) = self.data, self.tampering

        def site(rows: Ints) -> Site:
            labels = self._labels(rows)[:, 0]
            return Site(self.family, data.features, labels, 0.0, rows, self.outputs, gain, shift)

        if data.shards is None:
            return [site(np.arange(len(data.targets)))] * len(self.block.agents)
        return [site(data.shards[agent]) for agent in self.block.agents]

    def conclude(self, closing: Closing) -> Conclusion:
        if self._finishes(closing.algorithm):
            self._found = yield from Finish(self, closing).run()

    @property
    def blank(self) -> LinearModel:
        fields = described(self.settings, self.data) | self._found
        return LinearModel(kind=self.settings.kind, **fields)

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
        """Each row's loss with no penalty, and below it its score."""
        weights, each = x.reshape(self.outputs, -1), np.empty((2, len(targets)))
        for rows in chunks(len(targets), self.outputs):
            scores, labels = weights @ features[rows].T, targets[None, rows]
            each[0, rows] = self.family.loss(scores, labels).sum(axis=0)
            each[1, rows] = self.family.score(scores, labels)
        return each

    def _mean(self, each: Floats) -> dict[str, Any]:
        if not each.size:
            return {"rows": 0}
        loss, score = each.mean(axis=1)
        named = {"loss": loss} | self.family.named(score)
        return {"rows": each.shape[1]} | {name: float(value) for name, value in named.items()}
