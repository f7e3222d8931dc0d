"""Preprocessing in two steps: `fit` learns constants from training rows, `apply` uses them."""

import hashlib
import json
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.limits import check_shape
from p2p_agent.data.prepare import columns, sparse_recipe
from p2p_agent.data.prepare.columns import width
from p2p_agent.data.rows import Rows, fold
from p2p_agent.data.settings import DataSettings, Pinned, Task
from p2p_agent.errors import InputError
from p2p_agent.quoting import briefly

log = logging.getLogger(__name__)

LARGEST = np.float64(1e150)  # sums of squares stay finite
_BLOCK_CELLS = 2**19


def unpinned(settings: DataSettings, task: Task, sparse: bool = False) -> list[str]:
    """The keys that an agent needs, lacks, and cannot work out from its own file."""
    pinned, standard = settings.pinned or Pinned(), settings.scaling == "standard"
    lacking = {
        "classes": task.classes > 0 and not settings.classes,
        "pinned.features": sparse and not pinned.features,
        "pinned.categories": settings.categorical and not pinned.categories,
        "pinned.means": (standard or settings.missing == "mean") and not pinned.means,
        "pinned.deviations": standard and not pinned.deviations,
    }
    return [key for key, lacks in lacking.items() if lacks]


def fit(parts: Sequence[Rows], layout: Pinned, settings: DataSettings) -> Pinned:
    """Add the constants to `layout`: from `settings.pinned`, or else from the training rows."""
    given = settings.pinned or Pinned()
    count, size = sum(len(part.kept) for part in parts), width(layout)
    keep_sparse = sparse_recipe.suits(parts, size, settings)
    check_shape(parts[0].source, 0 if keep_sparse else count, size)
    standard = settings.scaling == "standard"
    if not standard and settings.missing != "mean":
        return layout
    for key, constants in [("means", given.means), ("deviations", given.deviations)]:
        if constants and len(constants) != size:
            raise InputError(f"pinned.{key} has {len(constants)} values for {size} features")

    sums = sparse_recipe.sums if keep_sparse else _sums
    means, deviations = given.means, given.deviations if standard else None
    if not means:
        total, present = sums(parts, layout, settings, None)
        means = (total / np.maximum(present, 1)).tolist()
    if standard and not deviations:
        center = np.array(means)
        spread = np.sqrt(sums(parts, layout, settings, center)[0] / count)
        constant = spread <= 1e-10 * np.abs(center)  # all that varies is the rounding of the mean
        deviations = np.where(constant, 1.0, spread).tolist()
    return layout.changed(means=means, deviations=deviations)


def _sums(
    parts: Sequence[Rows], recipe: Pinned, settings: DataSettings, center: Floats | None
) -> tuple[Floats, Floats]:
    """Each column's sum, or its sum of squares about `center`; and how many values it has."""
    total, present = np.zeros((2, width(recipe)))
    for block in (block for part in parts for block in blocks(part, recipe, settings)):
        if center is not None:
            np.square(np.subtract(block, center, out=block), out=block)
        present += len(block)
        if np.isnan(sums := block.sum(axis=0)).any():
            sums = np.nansum(block, axis=0)
            present -= np.isnan(block).sum(axis=0)
        total += sums
    return total, present


def apply(parts: Sequence[Rows], recipe: Pinned, settings: DataSettings) -> Floats:
    """The feature matrix of the kept rows, one part after another."""
    count, size = sum(len(part.kept) for part in parts), width(recipe)
    check_shape(parts[0].source, count, size)
    features = np.empty((count, size + settings.intercept))
    means, deviations, start = np.array(recipe.means), np.array(recipe.deviations), 0
    for block in (block for part in parts for block in blocks(part, recipe, settings)):
        if settings.missing == "mean":
            np.copyto(block, means, where=np.isnan(block))
        match settings.scaling:
            case "pixels":
                block /= 255
            case "standard":
                block -= means
                block /= deviations
            case "unit-norm":
                norms = np.linalg.norm(block, axis=1, keepdims=True)
                block /= np.where(norms > 0, norms, 1)
        features[start : start + len(block), :size] = block
        features[start : start + len(block), size:] = 1
        start += len(block)
    return features


def odd_cells(matrix: NDArray[Any] | csr_array) -> tuple[Ints, Ints, Floats]:
    """The row, column and value of each cell that is NaN or too large."""
    cells = matrix.data if isinstance(matrix, csr_array) else matrix
    if (
        cells.dtype.kind != "f"
        or -LARGEST <= cells.min(initial=0) <= cells.max(initial=0) <= LARGEST
    ):
        cells = cells[:0]
    at = np.nonzero(~((cells >= -LARGEST) & (cells <= LARGEST)))
    if isinstance(matrix, csr_array):
        rows = np.searchsorted(matrix.indptr, at[0], side="right") - 1
        return rows, matrix.indices[at].astype(np.int64), cells[at]
    return at[0], at[1], cells[at]


def digest(recipe: Pinned, classes: Sequence[object], settings: DataSettings) -> str:
    categories = {fold(name): words for name, words in (recipe.categories or {}).items()}
    facts = [
        [recipe.features, [fold(name) for name in recipe.columns or ()]],
        [(name, [fold(word) for word in categories[name]]) for name in sorted(categories)],
        [classes, recipe.means, recipe.deviations],
        [settings.scaling, settings.intercept, settings.missing],
    ]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:12]


def terms(recipe: Pinned, classes: Sequence[str]) -> dict[str, str]:
    """What `digest` takes from the data, in parts that a message can name."""
    categories = {fold(name): words for name, words in (recipe.categories or {}).items()}
    parts: dict[str, Sequence[object]] = {
        "columns": [*map(fold, recipe.columns or [str(recipe.features)])],
        "categories": [fold(word) for name in sorted(categories) for word in categories[name]],
        "classes": classes,
        "means": recipe.means or (),
        "deviations": recipe.deviations or (),
    }
    return {f"the data's {name}": briefly(items) for name, items in parts.items()}


def check_covered(rows: Rows, recipe: Pinned, *, training: bool) -> None:
    """Look for a category or an index that `recipe` has no feature for.

    In a test row that is normal: the model has no weight for it, so it counts as zero.
    """
    for place, cause in _uncovered(rows, recipe):
        if training:
            raise InputError(f"{place}: {cause}; add it to [problem.pinned]")
        log.warning("%s: %s, and counts as zero", place, cause)
    if isinstance(rows.values, csr_array) and not recipe.zero_based and 0 in rows.values.indices:
        raise InputError(
            f"{rows.source}: its indices start at 0, and those of the other data at 1; if all"
            " count from 0, set pinned.zero_based = true"
        )


def _uncovered(rows: Rows, recipe: Pinned) -> Iterator[tuple[str, str]]:
    for column, words in rows.categories.items():
        codes = np.flatnonzero(columns.slots(rows, column, recipe)[0] == columns.NEW)
        for row in rows.kept[np.isin(np.asarray(rows.values[rows.kept, column]), codes)][:1]:
            word = words[int(rows.values[row, column])]
            yield rows.place(row, column), f"the category {word!r} is new"
    last = width(recipe) - bool(recipe.zero_based)
    if isinstance(rows.values, csr_array) and rows.values.shape[1] > last + 1:
        cells = rows.values[rows.kept, last + 1 :].tocoo()
        for row, column in zip(cells.row[:1], cells.col[:1], strict=True):
            place = rows.place(rows.kept[row], last + 1 + int(column))
            yield place, f"the index is past the last feature, {last}"


def blocks(rows: Rows, recipe: Pinned, settings: DataSettings) -> Iterator[Floats]:
    """The kept rows in the recipe's columns, unscaled, a few megabytes at a time."""
    size, first = width(recipe), 0 if recipe.zero_based else 1
    order = columns.column_order(rows, recipe)
    slots = {at: columns.slots(rows, at, recipe) for at in rows.categories}
    step = max(1, _BLOCK_CELLS // max(size, 1))
    for start in range(0, len(rows.kept), step):
        kept = rows.kept[start : start + step]
        in_a_run = (np.diff(kept) == 1).all()
        block = rows.values[slice(kept[0], kept[-1] + 1) if in_a_run else kept]
        if isinstance(block, csr_array):
            block = block[:, first : first + size].toarray()
            block = np.pad(block, [(0, 0), (0, size - block.shape[1])])
        elif rows.categories:
            block = np.hstack([_one_hot(block[:, at], *slots.get(at, (None, 1))) for at in order])
        elif (order != np.arange(len(order))).any():
            block = block[:, order]
        block = np.array(block, np.float64, order="C")  # a copy, which the caller may change
        if settings.missing == "zero":
            block[np.isnan(block)] = 0
        yield block


def _one_hot(values: Floats, slots: Ints | None, count: int) -> Floats:
    if slots is None:
        return values[:, None]
    hot = slots[np.nan_to_num(values, nan=-1).astype(int), None] == np.arange(count)
    return np.where(np.isnan(values)[:, None], np.nan, hot)
