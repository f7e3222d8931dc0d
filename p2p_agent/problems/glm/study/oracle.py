"""A study's oracle. Its rounds find a model that poisoned sites cannot steer, to try them by."""

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from p2p_agent.algorithms.judges.slope import ConvexSlope
from p2p_agent.algorithms.judges.suspects import Judge
from p2p_agent.algorithms.schedules.automatic import Schedules, Tuner
from p2p_agent.algorithms.settings import Descent
from p2p_agent.algorithms.setup import Setup
from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.cache import Prepared
from p2p_agent.problems.glm.cox import Stratum
from p2p_agent.problems.glm.site import Site
from p2p_agent.problems.glm.study.columns.coding import Agreement
from p2p_agent.problems.glm.study.finish import Finish
from p2p_agent.problems.glm.study.model import StudyModel
from p2p_agent.problems.oracle import INTACT, Block, Closing, Conclusion, Problem, Tampering
from p2p_agent.streams import Draws

if TYPE_CHECKING:
    from p2p_agent.problems.glm.study.kind import StudyKind


class Held(NamedTuple):
    """One site's rows."""

    first: int
    end: int
    read: int
    dropped: dict[str, int]
    value: str  # of the partition column


class Study(Problem):
    """The threshold stays narrow, so each site counts the same in the rounds, whatever its size."""

    settings: "StudyKind"

    def __init__(self, settings: "StudyKind", block: Block, tampering: Tampering) -> None:
        super().__init__(settings, block, tampering)

        def prepare() -> Prepared:
            from p2p_agent.problems.glm.study.columns import loading

            return loading.prepare(settings, block)

        given = settings.agreement
        self._arrays, notes = settings.cached(
            block, prepare, given and [given.model_dump(), block.agents]
        )
        self.agreed, self.family = Agreement.model_validate(notes["agreement"]), settings.family
        self.held = {int(agent): Held(*fields) for agent, fields in notes["sites"].items()}
        self.outcome: str = notes["outcome"]
        self.intercept: bool = notes["intercept"]
        self._warnings: list[str] = notes["warnings"]
        self.dimension, self.recipe = len(self.agreed.columns), self.agreed.digest
        self.fingerprint = notes["fingerprint"]
        self.initial = np.eye(1, self.dimension)[0] * self.agreed.level * self.intercept
        self._model: StudyModel | None = None
        self._deal()

    def _deal(self) -> None:
        self._batches = Draws(self.block.streams(), self.settings.batch, np.int64, self._draw)
        own = [self.held[agent] for agent in self.block.agents]
        self._active = np.flatnonzero([held.end > held.first for held in own])
        self.without_rows = np.delete(self.block.agents, self._active).tolist()

    def of(self, agents: Sequence[int], tampering: Tampering = INTACT) -> Problem:
        other = copy.copy(self)
        other.block, other.tampering = self.block._replace(agents=agents), tampering
        other._deal()
        return other

    def _draw(self, rng: np.random.Generator, row: int, out: Ints) -> None:
        """In the order of the rows, which is that of their times."""
        first, end, *_ = self.held[self.block.agents[row]]
        out[:] = np.sort(rng.integers(first, max(end, first + 1), out.shape))

    def _labels(self, rows: Ints | slice) -> Floats:
        labels: Floats = self._arrays["labels"][rows]
        return self.family.binary - labels if self.tampering.flip else labels

    def _batch(self, t: int, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The features, scores and labels of the agents that have rows."""
        rows, (gain, shift, *_) = self._batches.at(t)[self._active], self.tampering
        features = self._arrays["features"].take(rows, axis=0)
        features = gain * features + shift if gain != 1 or shift else features
        scores = x[self._active, None] @ features.mT + self._arrays["offsets"][rows[:, None]]
        return features, scores, self._labels(rows[:, None])

    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        features, scores, labels = self._batch(t, x)
        totals = self.family.slope(scores, labels) @ features
        out[:] = 0
        out[self._active] = totals[:, 0] / self.settings.batch

    def losses(self, t: int, x: Floats) -> Floats:
        losses, (_, scores, labels) = np.zeros(len(x)), self._batch(t, x)
        losses[self._active] = self.family.loss(scores, labels).mean(axis=(1, 2))
        return losses

    def judges(self, setup: Setup) -> list[Judge]:
        """What only the rows can tell is left to the finish, which sees them all."""
        return [ConvexSlope(setup)]

    def tuner(self, setup: Setup) -> Schedules:
        return Tuner(setup, batches=True)

    def all_rows(self) -> list[Site]:
        arrays, (gain, shift, *_) = self._arrays, self.tampering

        def site(rows: slice) -> Site:
            own = self.family, arrays["features"][rows], self._labels(rows), arrays["offsets"][rows]
            if self.settings.kind == "cox":
                return Stratum(*own, gain=gain, shift=shift, times=arrays["times"][rows])
            return Site(*own, gain=gain, shift=shift)

        return [site(slice(*self.held[agent][:2])) for agent in self.block.agents]

    def conclude(self, closing: Closing) -> Conclusion:
        finish = Finish
        if closing.sums.masked:
            from p2p_agent.problems.glm.study.private.finish import PrivateFinish as finish
        self._model = yield from finish(self, closing).run()

    def warnings(self, algorithm: Descent, names: Mapping[int, str]) -> list[str]:
        """Of its own cells. What all sites know comes with the table."""
        return self._warnings

    @property
    def blank(self) -> StudyModel | None:
        return self._model
