"""Rows that are mostly zeros, prepared and multiplied without ever writing the zeros out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.settings import DataSettings, Pinned

if TYPE_CHECKING:  # a node with dense rows does without scipy
    from scipy.sparse import csr_array

    from p2p_agent.data.rows import Rows

_SMALL_CELLS = 2**22  # a dense matrix of this size is the faster one
_DENSITY = 0.1
_WIDE = 1024


@dataclass(frozen=True)
class SparseRows:
    """A matrix plus an offset for each column, so that centering fills no zero.

    It does what a linear model asks of an array: `X[rows]`, `X @ w`, `s @ X` and `w @ X.T`.
    """

    matrix: "csr_array"
    offset: Floats | None = None

    __array_ufunc__ = None  # numpy then leaves `array @ self` to us

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[-1]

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
        return self if whole else type(self)(self.matrix[rows], self.offset)

    def __matmul__(self, weights: Floats) -> Floats:
        product = np.asarray(self.matrix @ weights)
        return product if self.offset is None else product + self.offset @ weights

    def __rmatmul__(self, slopes: Floats) -> Floats:
        product = np.asarray(slopes @ self.matrix)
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
        return Batch(len(rows), owners, columns, gain * self.matrix.data[at], offset)

    def mean_square(self) -> float:
        total = float(self.matrix.data @ self.matrix.data)
        if self.offset is not None:
            total += self.offset @ (2 * self.matrix.sum(axis=0) + len(self) * self.offset)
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

    def scores(self, weights: Floats) -> Floats:
        """weights @ X.T"""
        terms = weights[:, self.columns] * self.values
        scores = np.array([np.bincount(self.rows, own, self.size) for own in terms], np.float64)
        return scores if self.offset is None else scores + (weights @ self.offset)[:, None]

    def add_to(self, gradient: Floats, slopes: Floats) -> None:
        """gradient += slopes @ X"""
        for own, terms in zip(gradient, slopes[:, self.rows] * self.values, strict=True):
            np.add.at(own, self.columns, terms)
        if self.offset is not None:
            gradient += slopes.sum(axis=1, keepdims=True) * self.offset


Features = Floats | SparseRows


def suits(parts: Sequence["Rows"], width: int, settings: DataSettings) -> bool:
    """Whether to keep these rows sparse. That changes the rounding, so all nodes must agree."""
    if not settings.sparse or not all(part.sparse for part in parts):
        return False
    if settings.partition == "files":  # a node sees only its own rows
        return width >= _WIDE
    cells = width * sum(part.values.shape[0] for part in parts)
    return cells > _SMALL_CELLS and sum(part.values.size for part in parts) < _DENSITY * cells


def sums(
    parts: Sequence["Rows"], recipe: Pinned, settings: DataSettings, center: Floats | None
) -> tuple[Floats, Floats]:
    """Each column's sum, or its sum of squares about `center`; and how many values it has."""
    matrix = _stacked(parts, recipe, settings)
    count, size = matrix.shape[0], matrix.shape[-1]
    columns, gaps = matrix.indices, np.isnan(matrix.data)
    terms = matrix.data if center is None else (matrix.data - center[columns]) ** 2
    total = np.bincount(columns[~gaps], terms[~gaps], size).astype(float)
    if center is not None:
        total += (count - np.bincount(columns, minlength=size)) * center**2
    return total, count - np.bincount(columns[gaps], minlength=size).astype(float)


def apply(parts: Sequence["Rows"], recipe: Pinned, settings: DataSettings) -> SparseRows:
    """As `recipe.apply`."""
    from scipy.sparse import csr_array, hstack

    matrix, offset = _stacked(parts, recipe, settings), None
    values, columns, count = matrix.data, matrix.indices, matrix.shape[0]
    if settings.missing == "mean":
        gaps = np.isnan(values)
        values[gaps] = np.array(recipe.means)[columns[gaps]]
    match settings.scaling:
        case "pixels":
            values /= 255
        case "standard":
            deviations = np.array(recipe.deviations)
            values /= deviations[columns]
            offset = np.append(-np.array(recipe.means) / deviations, [0.0] * settings.intercept)
        case "unit-norm":
            row_of = np.repeat(np.arange(count), np.diff(matrix.indptr))
            norms = np.sqrt(np.bincount(row_of, values**2, count))
            values /= np.where(norms > 0, norms, 1)[row_of]
    if settings.intercept:
        matrix = csr_array(hstack([matrix, csr_array(np.ones((count, 1)))], format="csr"))
    return SparseRows(matrix, offset)


def _stacked(parts: Sequence["Rows"], recipe: Pinned, settings: DataSettings) -> "csr_array":
    """A copy of the kept rows in the recipe's columns, unscaled."""
    from scipy.sparse import csr_array, vstack

    size, first = recipe.features or 0, 0 if recipe.zero_based else 1
    blocks: list[Any] = [
        csr_array(part.values[part.kept][:, first : first + size]) for part in parts
    ]
    for block in blocks:
        block.resize((block.shape[0], size))
    matrix: csr_array = csr_array(vstack(blocks, format="csr", dtype=np.float64))
    if settings.missing == "zero":
        matrix.data[np.isnan(matrix.data)] = 0
    return matrix


def to_arrays(name: str, features: Features) -> dict[str, NDArray[Any]]:
    """For the cache, which holds plain arrays."""
    if isinstance(features, np.ndarray):
        return {name: features}
    arrays = {part: getattr(features.matrix, part) for part in ("data", "indices", "indptr")}
    arrays |= {"shape": np.array(features.shape), "offset": features.offset}
    return {f"{name}.{part}": array for part, array in arrays.items() if array is not None}


def from_arrays(name: str, arrays: Mapping[str, NDArray[Any]]) -> Features | None:
    if f"{name}.data" not in arrays:
        return arrays.get(name)
    from scipy.sparse import csr_array

    data, indices, ends, (count, size) = (
        arrays[f"{name}.{part}"] for part in ("data", "indices", "indptr", "shape")
    )
    matrix = csr_array((data, indices, ends), shape=(int(count), int(size)))
    return SparseRows(matrix, arrays.get(f"{name}.offset"))


def dense(features: Features) -> Floats:
    if isinstance(features, np.ndarray):
        return features
    rows: Floats = features.matrix.toarray() + (0 if features.offset is None else features.offset)
    return rows
