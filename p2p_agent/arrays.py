"""Names for the array types. The first axis of a block's array is always the agent."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]  # but a neural network's vectors are SINGLE
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Snapshot = Mapping[str, Floats]

Precision = np.dtype[Any]
SINGLE: Precision = np.dtype("<f4")
DOUBLE: Precision = np.dtype("<f8")

MAX_SQUARED_NORM = 1e200  # values past this count as non-finite: mixing them could overflow


class Layers(NamedTuple):
    """How a neural network lies in an iterate."""

    parts: Sequence[tuple[slice, float]]  # each layer's place, and the least size it counts as
    channels: int  # of batch norm: their means and log variances end the iterate


def norms(rows: Floats) -> Floats:
    lengths: Floats = np.sqrt(np.vecdot(rows, rows))
    return lengths


def log_softmax(scores: Floats) -> Floats:
    """Over the outputs of scores (..., outputs, rows)."""
    shifted: Floats = scores - scores.max(axis=-2, keepdims=True)
    shifted -= np.log(np.exp(shifted).sum(axis=-2, keepdims=True))
    return shifted


def is_sound(values: Floats) -> bool:
    """Whether these are finite, and their sum of squares too. `values` is flat."""
    return float(values.dot(values)) < MAX_SQUARED_NORM
