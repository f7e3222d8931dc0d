"""How well an iterate fits some rows: the loss, accuracy or RMSE, and the user's own metric."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.problems.torch.data.padding import IGNORED, joined
from p2p_agent.problems.torch.data.rows import Examples, spread
from p2p_agent.problems.torch.module import FlatModule, Tensor, find_callable, torch
from p2p_agent.problems.torch.passes import Passed, Passes
from p2p_agent.quoting import printable
from p2p_agent.user_code.tracebacks import describe

if TYPE_CHECKING:
    from p2p_agent.problems.torch.kind import TorchKind

log = logging.getLogger(__name__)

Samples = Sequence[tuple[Examples, Ints]]

SCORED_ROWS = 500  # of the training rows
_EFFORT = 0.025  # test rows that a node scores, for each row that it has trained on
_TOGETHER = 64  # rows in one pass
_MAX_HELD = 2**27  # outputs, for a metric
_MAX_VALUES = 20


@contextmanager
def scoring(flat: FlatModule, x: Floats) -> Iterator[None]:
    """A caller's own random numbers are left as they were."""
    with flat.lock, torch.no_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        flat.load(x)
        yield


def shared_out(sites: Sequence[Examples], most: float) -> Samples:
    share = most / max(1, sum(map(len, sites)))
    return [(rows, spread(rows, share * len(rows))) for rows in sites]


class Watcher(Protocol):
    def add(self, passed: Passed) -> None: ...


class Metric:
    """Holds the outputs of all rows, as F1 or AUC is no mean over batches."""

    def __init__(self, function: Callable[..., Any] | None) -> None:
        self._function, self._batches = function, list[tuple[Tensor, Tensor]]()
        self._held, self.failure = 0, ""

    def add(self, passed: Passed) -> None:
        if not self._function or self.failure:
            return
        if passed.outputs is None or passed.labels is None:
            self._give_up("it needs items with labels, and a module that returns its logits")
            return
        self._batches.append((torch.atleast_1d(passed.outputs.cpu()), passed.labels.cpu()))
        self._held += passed.outputs.numel()
        if self._held > _MAX_HELD:
            self._give_up(f"the rows have over {_MAX_HELD:,} outputs in all; score fewer")

    def values(self) -> dict[str, float]:
        if not (self._function and self._batches):
            return {}
        try:
            outputs, labels = zip(*self._batches, strict=True)
            labels = tuple(map(torch.atleast_1d, labels))
            filler = IGNORED * labels[0].is_signed()
            found = self._function(joined(outputs, 0), joined(labels, filler))
            if not isinstance(found, Mapping):
                return {"metric": float(found)}
            if len(found) > _MAX_VALUES:
                raise ValueError(f"it returned over {_MAX_VALUES} numbers")
            return {f"metric_{printable(str(name)):.30}": float(found[name]) for name in found}
        except (Exception, SystemExit) as error:  # it must not cost the model
            self._give_up(describe(error))
            return {}

    def _give_up(self, cause: str) -> None:
        self.failure, self._batches = f"problem.metric gave no value: {cause}", []


class Scorer:
    def __init__(self, settings: "TorchKind", flat: FlatModule, passes: Passes) -> None:
        self._flat, self._passes, self._batch = flat, passes, settings.batch
        self._metric = find_callable("metric", settings.metric)
        large = passes.class_axis or not passes.score  # such as a whole vocabulary for each token
        self._together = min(_TOGETHER, max(2, settings.batch)) if large else _TOGETHER

    def metric(self) -> Metric:
        return Metric(self._metric)

    def totals(self, x: Floats, rows: Examples, at: Ints, watcher: Watcher | None = None) -> Floats:
        """The number of rows, and that times their mean loss, and accuracy or squared error."""
        totals: Floats = np.zeros(3)
        scored = 0
        with scoring(self._flat, x):
            for first in range(0, len(at), self._together):
                part = at[first : first + self._together]
                try:
                    passed = self._passes.evaluate(rows.take(part))
                    totals += self._sums(passed, len(part))
                except Exception as error:  # rows that cannot be scored must not cost the model
                    describe(error)
                    continue
                scored += len(part)
                if watcher:
                    watcher.add(passed)
        return totals * (scored / max(1.0, float(totals[0])))

    def _sums(self, passed: Passed, count: int) -> Floats:
        """Where each position has a class, those that have a label count, and not the rows."""
        passes, (outputs, labels) = self._passes, self._passes.aligned(passed)
        if passes.score is None:
            fit = torch.zeros(1)
        elif passes.score == "rmse":
            fit = (outputs.reshape(len(labels), -1) - labels.reshape(len(labels), -1)).square()
        elif labels.is_floating_point():  # each output is a logit for yes or no
            fit = (outputs.reshape(-1) > 0) == (labels.reshape(-1) > 0.5)
        else:
            chosen = outputs.argmax(passes.class_axis if outputs.ndim > 2 else 1)
            fit = (chosen.reshape(-1) == (meant := labels.reshape(-1)))[meant != IGNORED]
            if not (count := len(fit)):
                return np.zeros(3)
        sums: Floats = count * np.array([1, passes.loss(passed).item(), fit.float().mean().item()])
        return sums

    def of_node(
        self,
        x: Floats,
        rounds: int,
        agents: Sequence[int],
        sites: Sequence[Examples],
        test: Examples | None,
    ) -> dict[str, Any]:
        most = max(2 * _TOGETHER, _EFFORT * rounds * len(sites) * self._batch)
        samples, metric = shared_out(sites, min(most, SCORED_ROWS)), self.metric()
        each = [self.totals(x, rows, at, None if test else metric) for rows, at in samples]
        scores = {
            "training": self._in_words(np.sum(each, axis=0)),
            "agents": dict(zip(map(str, agents), map(self._in_words, each), strict=True)),
        }
        if test:
            scores["test"] = self._in_words(self.totals(x, test, spread(test, most), metric))
        values = metric.values()
        if metric.failure:
            log.warning("%s", metric.failure)
        return scores | values

    def _in_words(self, totals: Floats) -> dict[str, Any]:
        if not totals[0]:
            return {"rows": 0}
        loss, fit = (totals[1:] / totals[0]).tolist()
        words = {"rows": round(totals[0]), "loss": loss}
        if score := self._passes.score:
            words[score] = fit if score == "accuracy" else fit**0.5
        return words
