"""Whether a model's outputs vary from row to row, and with the labels."""

import math

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.problems.torch.data.padding import IGNORED
from p2p_agent.problems.torch.module import torch
from p2p_agent.problems.torch.passes import Passed, Passes

_COLUMNS = 16  # of a row's numbers
_LEAST_ROWS = 10
_FLAT = 1e-3
_COMMON = 0.75  # with more of the rows, a class may rightly be the likeliest for all


class Outputs:
    def __init__(self, passes: Passes) -> None:
        self._passes, self._batches = passes, list[list[Floats]]()

    def add(self, passed: Passed) -> None:
        """Keep each row's prediction, label, and a score that moves if its outputs do."""
        passes = self._passes
        if not passes.score:
            return
        outputs, labels = passes.aligned(passed)
        if passes.numbers:
            outputs, labels = outputs.reshape(len(labels), -1), labels.reshape(len(labels), -1)
            some = torch.linspace(0, labels.shape[1] - 1, _COLUMNS).long()
            kept = [outputs[:, some], labels[:, some], outputs[:, some]]
        elif labels.is_floating_point():
            kept = [outputs.reshape(-1) > 0, labels.reshape(-1) > 0.5, outputs.reshape(-1)]
        else:
            axis = passes.class_axis if outputs.ndim > 2 else 1
            top, chosen = outputs.max(axis)
            meant = labels.reshape(-1) != IGNORED
            kept = [one.reshape(-1)[meant] for one in (chosen, labels, top - outputs.mean(axis))]
        self._batches.append([one.cpu().double().numpy() for one in kept])

    def found(self) -> tuple[float, float, str]:
        """The `skill`, `variance` and `constant` of `Marks`."""
        if not self._batches:
            return math.nan, math.nan, ""
        said, meant, scores = map(np.concatenate, zip(*self._batches, strict=True))
        if len(meant) < _LEAST_ROWS or not (variance := float(meant.var(axis=0).mean())):
            return math.nan, 0.0, ""
        rounding = 1e-6 * np.abs(scores).max()
        flat = scores.std(axis=0).max() <= _FLAT * min(1, variance**0.5) + rounding
        if self._passes.numbers:
            together = ((said - said.mean(axis=0)) * (meant - meant.mean(axis=0))).mean()
            skill = 0.0 if flat else together / (said.var(axis=0).mean() * variance) ** 0.5
            return float(skill), variance, "number" * bool(flat)
        classes = int(max(said.max(), meant.max())) + 1
        p, q = (np.bincount(one.astype(int), minlength=classes) / len(one) for one in (said, meant))
        if p.max() == 1:
            return 0.0, variance, "class" * bool(flat or q.max() < _COMMON)
        matthews = ((said == meant).mean() - p @ q) / ((1 - p @ p) * (1 - q @ q)) ** 0.5
        return float(matthews), variance, ""
