"""Names for the array types. The first axis of a block's array is always the agent."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]  # but a neural network's vectors are SINGLE
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records = NDArray[np.void]  # rows with named fields
Snapshot = Mapping[str, Floats]

Precision = np.dtype[Any]
SINGLE: Precision = np.dtype("<f4")
DOUBLE: Precision = np.dtype("<f8")

MAX_SQUARED_NORM = 1e200  # values past this count as non-finite: mixing them could overflow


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


def chunks(rows: int, width: int) -> list[slice]:
    """Runs of rows of this width that fit in the CPU's cache."""
    step = max(1, 2**18 // max(width, 1))
    return [slice(first, first + step) for first in range(0, rows, step)]


def fingerprint(arrays: Iterable[NDArray[Any]]) -> int:
    """A checksum, to notice that data has changed."""
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return checksum
