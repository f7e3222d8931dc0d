"""The best iterate so far. It is held on disk, where a resumed run finds it too."""

import math
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.files.atomic import replacing
from p2p_agent.problems.marks import Examiner, Marks
from p2p_agent.problems.model import consensus
from p2p_agent.problems.objective import Run
from p2p_agent.problems.oracle import Problem
from p2p_agent.problems.start import starting_point

_FILE = "best.round"
_LOOKS = 10  # in a run
_EFFORT = 0.005  # rows in a look, for each row that the whole run trains on here
_BLOWN = 30  # times the loss at the start: whatever its accuracy, that is no model to go on from
_LEAST_ROWS, _MOST_ROWS = 64, 500


class Keeper:
    def __init__(self, problem: Problem, examiner: Examiner, run: Run, folder: Path) -> None:
        self.problem, self.examiner, self.algorithm = problem, examiner, run.algorithm
        self._path, self._rounds = folder / _FILE, run.rounds
        steps = run.rounds * run.algorithm.local_steps * len(problem.block.agents)
        self._rows = min(_MOST_ROWS, max(_LEAST_ROWS, _EFFORT * steps * examiner.batch))
        self._every = math.ceil(run.rounds / _LOOKS)
        self._due_at = math.ceil(self._every / 3)  # a model that overfits is at its best early
        self._best: Marks | None = None

    @classmethod
    def of(cls, problem: Problem | None, run: Run, folder: Path, anew: bool) -> "Keeper | None":
        if not (problem and (examiner := problem.examiner())):
            return None
        if anew:
            (folder / _FILE).unlink(missing_ok=True)
        return cls(problem, examiner, run, folder)

    def start(self) -> Floats:
        problem = self.problem
        return starting_point(problem.settings.start, problem.dimension, problem)

    @cached_property
    def start_loss(self) -> float:
        return self.look(self.start()).loss

    def look(self, x: Floats) -> Marks:
        return self.examiner.marks(x, self._rows, self.examiner.has_test)

    def due(self, t: int) -> bool:
        return self._due_at <= t < self._rounds

    def consider(self, t: int, ids: Ints, x: Floats, suspects: Collection[int]) -> None:
        self._due_at = (t // self._every + 1) * self._every
        best, (mean, _) = self.marks, consensus(ids, x, suspects)
        marks = self.look(mean)
        if marks.rank < best.rank and not marks.loss > _BLOWN * self.start_loss > 0:
            with suppress(OSError):  # a full disk must not stop the rounds
                with replacing(self._path) as file:
                    np.save(file, t)
                    np.save(file, mean)
                self._best = marks

    @property
    def marks(self) -> Marks:
        self._best = self._best or self.look(self.read()[1])
        return self._best

    def read(self) -> tuple[int, Floats]:
        """Its round, and the iterate: the start, until one has been better."""
        with suppress(OSError, ValueError, TypeError, EOFError), self._path.open("rb") as file:
            t, x = int(np.load(file)), np.load(file)
            if x.shape == (self.problem.dimension,):
                return t, x
        return 0, self.start()
