"""`recipe`'s two steps for LIBSVM rows and for tables of many categories, writing out no zero."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from p2p_agent.arrays import Floats
from p2p_agent.data.prepare import columns
from p2p_agent.data.rows import Rows
from p2p_agent.data.settings import DataSettings, Pinned
from p2p_agent.data.sparse import SparseRows

_SMALL_CELLS = 2**22  # a dense matrix of this size is the faster one
_DENSITY = 0.1
_WIDE, _WIDE_TABLE = 1024, 128


def suits(parts: Sequence[Rows], width: int, settings: DataSettings) -> bool:
    """Whether to keep these rows sparse. That changes the rounding, so all nodes must agree."""
    tables = settings.cell_rules > 1 and all(part.categories for part in parts)
    if not settings.sparse or not (tables or all(part.sparse for part in parts)):
        return False
    cells = width * sum(part.values.shape[0] for part in parts)
    few = sum(part.values.size for part in parts) < _DENSITY * cells
    if settings.partition == "files":  # a node sees only its own rows
        return width >= _WIDE_TABLE and few if tables else width >= _WIDE
    return cells > _SMALL_CELLS and few


def sums(
    parts: Sequence[Rows], recipe: Pinned, settings: DataSettings, center: Floats | None
) -> tuple[Floats, Floats]:
    """Each column's sum, or its sum of squares about `center`; and how many values it has."""
    matrix, unknown, blocks = _stacked(parts, recipe, settings)
    size, known = matrix.shape[-1], matrix.shape[0] - unknown.sum(axis=0) @ blocks
    at, gaps = matrix.indices, np.isnan(matrix.data)
    terms = matrix.data if center is None else (matrix.data - center[at]) ** 2
    total = np.bincount(at[~gaps], terms[~gaps], size).astype(float)
    if center is not None:
        total += (known - np.bincount(at, minlength=size)) * center**2
    return total, known - np.bincount(at[gaps], minlength=size)


def apply(parts: Sequence[Rows], recipe: Pinned, settings: DataSettings) -> SparseRows:
    (matrix, unknown, fills), offset = _stacked(parts, recipe, settings), None
    values, at, count = matrix.data, matrix.indices, matrix.shape[0]
    if settings.missing == "mean":
        gaps, means = np.isnan(values), np.array(recipe.means)
        values[gaps], fills = means[at[gaps]], fills * means
    match settings.scaling:
        case "pixels":
            values /= 255
            fills /= 255
        case "standard":
            deviations = np.array(recipe.deviations)
            values /= deviations[at]
            fills /= deviations
            offset = np.append(-np.array(recipe.means) / deviations, [0.0] * settings.intercept)
        case "unit-norm":
            row_of = np.repeat(np.arange(count), np.diff(matrix.indptr))
            norms = np.sqrt(
                np.bincount(row_of, values**2, count) + unknown @ np.vecdot(fills, fills)
            )
            norms[norms == 0] = 1
            values /= norms[row_of]
            unknown /= norms[:, None]
    further: list[Any] = [np.ones((count, 1))] * settings.intercept + [unknown] * bool(
        unknown.any()
    )
    if further:
        matrix = csr_array(hstack([matrix, *map(csr_array, further)], format="csr"))
    fills = np.pad(fills, [(0, 0), (0, settings.intercept)])
    return SparseRows(matrix, offset, fills if unknown.any() else None)


def _stacked(
    parts: Sequence[Rows], recipe: Pinned, settings: DataSettings
) -> tuple[csr_array, Floats, Floats]:
    """A copy of the kept rows in the recipe's columns, unscaled.

    Then for each categorical column, 1 at the rows with a gap in it, and 1 at its features.
    """
    read = [(_of_libsvm if part.sparse else _of_table)(part, recipe) for part in parts]
    matrices, gaps, blocks = zip(*read, strict=True)
    matrix, unknown = csr_array(vstack(matrices, format="csr", dtype=np.float64)), np.vstack(gaps)
    if settings.missing == "zero":
        matrix.data[np.isnan(matrix.data)], unknown[:] = 0, 0
    return matrix, unknown, blocks[0]


def _of_libsvm(rows: Rows, recipe: Pinned) -> tuple[csr_array, Floats, Floats]:
    size, first = recipe.features or 0, 0 if recipe.zero_based else 1
    matrix: Any = csr_array(rows.values[rows.kept][:, first : first + size])
    matrix.resize((len(rows.kept), size))
    return matrix, np.zeros((len(rows.kept), 0)), np.zeros((0, size))


def _of_table(rows: Rows, recipe: Pinned) -> tuple[csr_array, Floats, Floats]:
    """Each cell is one entry. A category's is 1, or 0 if it is new or missing."""
    order, size, count = columns.column_order(rows, recipe), columns.width(recipe), len(rows.kept)
    values = np.array(np.asarray(rows.values)[np.ix_(rows.kept, order)], np.float64, order="C")
    places, first, gaps, blocks = np.empty(values.shape, np.int32), 0, [], []
    for index, column in enumerate(order.tolist()):
        places[:, index], features = first, 1
        if column in rows.categories:
            slots, features = columns.slots(rows, column, recipe)
            own = slots[np.nan_to_num(values[:, index], nan=-1).astype(int)]
            places[:, index] += own.clip(0)
            values[:, index] = own >= 0
            gaps.append(own == columns.GAP)
            blocks.append(np.isin(np.arange(size), range(first, first + features)))
        first += features
    ends = np.arange(count + 1) * len(order)
    matrix = csr_array(
        (values.ravel(), places.clip(max=size - 1).ravel(), ends), shape=(count, size)
    )
    matrix.eliminate_zeros()
    return matrix, np.array(gaps, float).T, np.array(blocks, float)
