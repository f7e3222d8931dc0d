"""What a site's numbers come to, column by column."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from p2p_agent.arrays import Floats
from p2p_agent.data.rows import Rows
from p2p_agent.data.settings import DataSettings, Task

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SAMPLE_ROWS = 4096
_BLOCK_CELLS = 2**19


class Moments(NamedTuple):
    """The last axis has the file's columns, and then the label. Text counts as all gaps.

    The last three are of log |x|, over the cells that are not 0 in up to `SAMPLE_ROWS` rows.
    """

    present: Floats
    mean: Floats
    squares: Floats  # the sum of squared distances from the mean
    nonzero: Floats
    level: Floats  # the mean
    spread: Floats  # the standard deviation


def measure(rows: Rows, settings: DataSettings, task: Task) -> Floats:
    """`Moments` as one array."""
    label = _of_columns(rows.labels.values[:, None], rows, False)
    features = _of_columns(rows.values, rows, settings.missing == "zero")
    features[:, list(rows.categories)] = 0
    return np.hstack(
        [features, label if task.has_unit and not task.classes else np.zeros_like(label)]
    )


def of_column(values: Floats) -> Floats:
    """The `Moments` of some numbers."""
    evenly = values[:: -(-max(1, len(values)) // SAMPLE_ROWS)]
    return _joined(_of_lines(values[None]), _of_lines(_logs(evenly[None])))[:, 0]


def _of_columns(values: "NDArray[Any] | csr_array", rows: Rows, gaps_are_zero: bool) -> Floats:
    count, width = len(rows.kept), values.shape[1]
    evenly = np.linspace(0, count, min(count, SAMPLE_ROWS), endpoint=False).astype(np.int64)
    if not isinstance(values, np.ndarray):
        cells = values[rows.kept]
        known = np.nan_to_num(cells.data) if gaps_are_zero else cells.data
        linear = _of_cells(known, cells.indices, width, count)
        sample = cells[evenly]
        logs = _of_cells(_logs(sample.data), sample.indices, width)
    else:
        linear, logs = np.empty((2, 3, width))
        step = max(1, _BLOCK_CELLS // count)
        for part in (slice(first, first + step) for first in range(0, width, step)):
            block = np.ascontiguousarray(values[rows.kept, part].T, np.float64)
            linear[:, part] = _of_lines(np.nan_to_num(block) if gaps_are_zero else block)
            logs[:, part] = _of_lines(_logs(np.ascontiguousarray(block[:, evenly])))
    return _joined(linear, logs)


def _joined(linear: Floats, logs: Floats) -> Floats:
    logs[2] = np.sqrt(logs[2] / np.maximum(logs[0] - 1, 1))
    return np.vstack([linear, logs])


def _logs(cells: Floats) -> Floats:
    return np.log(np.where(cells == 0, np.nan, np.abs(cells)), dtype=np.float64)


def _of_lines(block: Floats) -> Floats:
    gaps = np.isnan(block)
    present = block.shape[1] - gaps.sum(axis=1)
    mean = np.where(gaps, 0, block).sum(axis=1) / np.maximum(present, 1)
    return np.array([present, mean, (np.where(gaps, 0, block - mean[:, None]) ** 2).sum(axis=1)])


def _of_cells(cells: Floats, columns: NDArray[Any], width: int, rows: int | None = None) -> Floats:
    """With `rows`, the cells that are not listed are zeros."""
    zeros = 0 if rows is None else rows - np.bincount(columns, minlength=width)
    cells, columns = cells[~np.isnan(cells)], columns[~np.isnan(cells)]
    present = np.bincount(columns, minlength=width) + zeros
    mean = np.bincount(columns, cells, width) / np.maximum(present, 1)
    squares = np.bincount(columns, (cells - mean[columns]) ** 2, width) + zeros * mean**2
    return np.array([present, mean, squares])
