"""Rows that are mostly zeros, multiplied without ever writing the zeros out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from p2p_agent.arrays import Floats, Ints

if TYPE_CHECKING:  # a node with dense rows does without scipy
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class SparseRows:
    """A matrix plus an offset for each column, so that centering fills no zero.

    With `fills`, the matrix has a further column for each of their rows, which stands for that
    row. So a gap in a column of many categories takes one entry, and not one for each.

    It does what a linear model asks of an array: `X[rows]`, `X @ w`, `s @ X` and `w @ X.T`.
    """

    matrix: "csr_array"
    offset: Floats | None = None
    fills: Floats | None = None

    __array_ufunc__ = None  # numpy then leaves `array @ self` to us

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], (self.matrix if self.fills is None else self.fills).shape[-1]

    @property
    def size(self) -> int:
        return self.matrix.nnz

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Ints) -> Self:
        whole = isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1)
        return self if whole else type(self)(self.matrix[rows], self.offset, self.fills)

    def __matmul__(self, weights: Floats) -> Floats:
        product = np.asarray(self.matrix @ _extended(weights.T, self.fills).T)
        return product if self.offset is None else product + self.offset @ weights

    def __rmatmul__(self, slopes: Floats) -> Floats:
        product = _folded(np.asarray(slopes @ self.matrix), self.fills)
        if self.offset is not None:
            product += np.multiply.outer(slopes.sum(axis=-1), self.offset)
        return product

    def batch(self, rows: Ints, gain: float, shift: float) -> "Batch":
        """gain * self[rows] + shift"""
        starts = self.matrix.indptr[rows]
        counts = self.matrix.indptr[rows + 1] - starts
        owners = np.repeat(np.arange(len(rows)), counts)
        at = np.arange(len(owners)) + (starts + counts - np.cumsum(counts))[owners]
        offset = self.offset
        if gain != 1 or shift:
            offset = gain * (np.zeros(self.shape[1]) if offset is None else offset) + shift
        columns = self.matrix.indices[at].astype(np.int64)
        return Batch(len(rows), owners, columns, gain * self.matrix.data[at], offset, self.fills)

    def mean_square(self) -> float:
        squares = np.asarray(self.matrix.power(2).sum(axis=0))
        total = float(_folded(squares, None if self.fills is None else self.fills**2).sum())
        if self.offset is not None:
            sums = _folded(np.asarray(self.matrix.sum(axis=0)), self.fills)
            total += float(self.offset @ (2 * sums + len(self) * self.offset))
        return total / (len(self) * self.shape[1])


@dataclass(frozen=True)
class _Transposed:
    rows: SparseRows

    __array_ufunc__ = None

    def __rmatmul__(self, weights: Floats) -> Floats:
        return (self.rows @ weights.T).T


@dataclass(frozen=True)
class Batch:
    """A few rows as a list of entries. Making scipy matrices would cost more than the products."""

    size: int
    rows: Ints
    columns: Ints
    values: Floats
    offset: Floats | None
    fills: Floats | None

    def scores(self, weights: Floats) -> Floats:
        """weights @ X.T"""
        terms = _extended(weights, self.fills)[:, self.columns] * self.values
        scores = np.array([np.bincount(self.rows, own, self.size) for own in terms], np.float64)
        return scores if self.offset is None else scores + (weights @ self.offset)[:, None]

    def add_to(self, gradient: Floats, slopes: Floats) -> None:
        """gradient += slopes @ X"""
        sums = gradient if self.fills is None else _extended(0 * gradient, self.fills)
        for own, terms in zip(sums, slopes[:, self.rows] * self.values, strict=True):
            np.add.at(own, self.columns, terms)
        if self.fills is not None:
            gradient += _folded(sums, self.fills)
        if self.offset is not None:
            gradient += slopes.sum(axis=1, keepdims=True) * self.offset


Features = Floats | SparseRows


def _extended(weights: Floats, fills: Floats | None) -> Floats:
    return weights if fills is None else np.concatenate([weights, weights @ fills.T], axis=-1)


def _folded(sums: Floats, fills: Floats | None) -> Floats:
    return sums if fills is None else sums[..., : -len(fills)] + sums[..., -len(fills) :] @ fills


def to_arrays(name: str, features: Features) -> dict[str, NDArray[Any]]:
    """For the cache, which holds plain arrays."""
    if isinstance(features, np.ndarray):
        return {name: features}
    arrays = {part: getattr(features.matrix, part) for part in ("data", "indices", "indptr")}
    arrays |= {
        "shape": np.array(features.matrix.shape),
        "offset": features.offset,
        "fills": features.fills,
    }
    return {f"{name}.{part}": array for part, array in arrays.items() if array is not None}


def from_arrays(name: str, arrays: Mapping[str, NDArray[Any]]) -> Features | None:
    if f"{name}.data" not in arrays:
        return arrays.get(name)
    from scipy.sparse import csr_array

    data, indices, ends, (count, size) = (
        arrays[f"{name}.{part}"] for part in ("data", "indices", "indptr", "shape")
    )
    matrix = csr_array((data, indices, ends), shape=(int(count), int(size)))
    return SparseRows(matrix, arrays.get(f"{name}.offset"), arrays.get(f"{name}.fills"))


def dense(features: Features) -> Floats:
    if isinstance(features, np.ndarray):
        return features
    rows = _folded(features.matrix.toarray(), features.fills)
    return rows if features.offset is None else rows + features.offset
