"""Mixing for a block of many agents, as a product with a sparse matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from p2p_agent.arrays import Floats

_WORTH_SPLITTING = 50_000  # entries; for fewer, a second product costs more than it hides

Weights = Mapping[int, float]
"""By row of the values, in the order in which the terms are added."""


def weighted_sum(weights: Floats, values: Floats) -> Any:
    return csr_array(weights[None]) @ values


class SparseProduct:
    """W @ values, for the rows of W that are given; the others come out as zeros.

    The sums of the *inner* rows need only given rows. A large block does them while it waits for
    its neighbors, and the sums of the *rim* afterwards.
    """

    def __init__(self, rows: Mapping[int, Weights], shape: Sequence[int]) -> None:
        height, width = shape
        inner = {i: row for i, row in rows.items() if row.keys() <= rows.keys()}
        rim = [i for i in rows if i not in inner]
        self.is_split = bool(rim) and len(inner) * width >= _WORTH_SPLITTING
        self.early: Floats | None = None  # the inner sums, until the values change
        self._whole = _matrix([rows.get(i, {}) for i in range(height)], height)
        if self.is_split:
            self._inner = _matrix([inner.get(i, {}) for i in range(height)], height)
            self._rim, self._rim_rows = _matrix([rows[i] for i in rim], height), np.array(rim)

    def anticipate(self, values: Floats) -> None:
        if self.is_split:
            self.early = self._inner @ values

    def __call__(self, values: Floats) -> Floats:
        mixed, self.early = self.early, None
        if mixed is None:
            whole: Floats = self._whole @ values
            return whole
        mixed[self._rim_rows] = self._rim @ values
        return mixed


def _matrix(rows: Sequence[Weights], columns: int) -> Any:
    entries = np.array([weight for row in rows for weight in row.values()])
    places = np.array([j for row in rows for j in row])
    starts = np.cumsum([0, *map(len, rows)])
    return csr_array((entries, places, starts), shape=(len(rows), columns))
