"""Puts the nodes' pieces of a sampled round together, and evaluates them off the main thread."""

import math
from collections import deque
from collections.abc import Iterator
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from time import thread_time
from typing import Any

import numpy as np

from orchestrator.metrics import Evaluation, Evaluator
from p2p_agent.arrays import Bools, Floats, Ints
from p2p_agent.problems.best.keeper import Keeper

_MAX_BYTES = 2**30
_MAX_QUEUED_BYTES = 2**28
_MAX_OPEN = 20_000
_MAX_BACKLOG_S = 10.0


@dataclass
class Cut:
    """The network after `round` rounds, for the agents marked in `have`."""

    round: int
    time: float
    x: Floats
    have: Bools
    readings: dict[str, Floats] = field(default_factory=dict)


class Samples:
    """When evaluation cannot keep up, rounds are skipped; the last one never is."""

    def __init__(
        self, ids: Ints, evaluator: Evaluator, after: int, rounds: int, keeper: Keeper | None
    ) -> None:
        self._keeper, self._record = keeper, math.inf
        self._ids, self._evaluator, self._rounds = ids, evaluator, rounds
        self._closed_at = min(after, rounds - 1)
        self._open: dict[int, Cut] = {}
        self._last: Cut | None = None
        self._room = 2
        self._cost_s = self._spent_s = 0.0
        self._worker = ThreadPoolExecutor(1, "metrics")
        self._queue: deque[tuple[Cut, Future[Evaluation | None]]] = deque()
        self._optimum: Future[Any] = self._worker.submit(
            lambda: evaluator.objective.at_optimum
        )  # while the nodes start

    def ready(self, timeout_s: float) -> bool:
        """Whether all that has been handed to the worker is done, within the timeout."""
        last = self._queue[-1][1] if self._queue else self._optimum
        return bool(futures.wait([last], timeout_s).done)

    def add(
        self, t: int, time: float, places: Ints, x: Floats, readings: dict[str, Floats]
    ) -> None:
        if t <= self._closed_at:
            return
        agents = len(self._ids)
        if t not in self._open:
            blank = np.empty((agents, x.shape[1]), x.dtype)
            self._open[t] = Cut(t, time, blank, np.zeros(agents, np.bool_))
            self._room = min(_MAX_OPEN, max(2, _MAX_BYTES // self._open[t].x.nbytes))
        cut = self._open[t]
        cut.x[places], cut.have[places], cut.time = x, True, max(cut.time, time)
        for name, values in readings.items():
            if name not in cut.readings:
                cut.readings[name] = np.full(agents, np.nan)
            cut.readings[name][places] = values
        if len(self._open) > self._room:
            self._close(min(self._open))

    def close_rounds(self, reached: Floats) -> None:
        """Evaluate each round that lacks no agent, except those that have `reached` a later one.

        A node reports a round while it still mixes, and so before that round's sample.
        """
        for t in sorted(self._open):
            if t == self._rounds or ((reached <= t) & ~self._open[t].have).any():
                break
            self._close(t)

    def _close(self, t: int) -> None:
        cut = self._last = self._open.pop(t)
        self._closed_at = t
        if len(self._queue) < min(self._room, max(2, _MAX_QUEUED_BYTES // cut.x.nbytes)):
            self._queue.append((cut, self._worker.submit(self._evaluate, cut)))

    def _evaluate(self, cut: Cut) -> Evaluation | None:
        if len(self._queue) * self._cost_s > _MAX_BACKLOG_S:
            self._cost_s *= 0.9  # so that some are still taken
            return None
        started = thread_time()
        x = cut.x if cut.have.all() else cut.x[cut.have]
        evaluation = self._evaluator(self._ids[cut.have], x, rough=True)
        if self._keeper:
            self._consider(self._keeper, cut, x, evaluation.metrics)
        # The lesser of the last two: one alone may include an import or a garbage collection.
        before_s, self._spent_s = self._spent_s, thread_time() - started
        self._cost_s += (min(before_s, self._spent_s) - self._cost_s) / 8
        return evaluation

    def _consider(self, keeper: Keeper, cut: Cut, x: Floats, metrics: dict[str, float]) -> None:
        """A rough score that sets a record is worth a closer look."""
        error = metrics.get("rmse_mean", metrics["loss_mean"])
        error = -metrics["accuracy_mean"] if "accuracy_mean" in metrics else error
        if error < self._record or keeper.due(cut.round):
            self._record = min(self._record, error)
            suspects = self._ids[cut.readings["suspect"] > 0] if "suspect" in cut.readings else ()
            with np.errstate(all="ignore"):
                keeper.consider(cut.round, self._ids[cut.have], x, suspects)

    def evaluated(self) -> Iterator[tuple[Cut, Evaluation]]:
        while self._queue and self._queue[0][1].done():
            cut, future = self._queue[0]
            evaluation = future.result()
            self._queue.popleft()
            if evaluation is not None:
                yield cut, evaluation

    def final(self) -> Cut | None:
        return self._open.get(self._rounds)

    def latest(self) -> Cut | None:
        """Each agent's newest iterate, for a run that ended early."""
        merged = self._last
        for _, cut in sorted(self._open.items()):
            if merged is not None:
                older = merged.have & ~cut.have
                cut.x[older], cut.have[older] = merged.x[older], True
            merged = cut
        return merged

    def close(self) -> None:
        self._evaluator.objective.abandoned = True
        self._worker.shutdown(wait=False, cancel_futures=True)
