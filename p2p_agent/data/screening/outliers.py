"""Find cells that lie far beyond all others of their column, as a mistyped one does.

Sort the distances from the median, d(1) >= d(2) >= ... In a tail that falls like a power, the
spacings k log(d(k) / d(k+1)) are independent and exponential with one mean. So the spacings below
a gap tell how wide a gap the column's own tail could make, however heavy it is.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2p_agent.arrays import Bools, Floats, Ints

_CHANCE = 1e-3  # that a tail makes a gap which is taken for a fault
_SPACINGS = 20  # from which the tail is judged
_LEAST_GAP = 10
LEAST_GAP_IF_FLAT = 300  # where most cells are equal; a lone bright pixel is 255 times a dim one
_CERTAIN_GAP = 10_000
_SAMPLE_ROWS = 1000
_PLACEHOLDER = re.compile(r"(-?9{3,}(\.9+)?|-?99\.9+|-99|-?3276[78]|65535|.*e\+[2-9]\d)$")


def stray_cells(block: NDArray[Any]) -> Iterator[tuple[int, Ints]]:
    """Each column that has stray cells, and their rows. NaN is a gap."""
    if most := min(max(3, len(block) // 100), len(block) // 4):
        for column in _far_reaching(block, most).tolist():
            if len(rows := _strays(block[:, column].astype(np.float64), most)):
                yield column, rows


def _far_reaching(block: NDArray[Any], most: int) -> Ints:
    """The columns that are worth a closer look, told from their extremes and a sample."""
    sample = np.sort(block[:: math.ceil(len(block) / _SAMPLE_ROWS)].astype(np.float64), axis=0)
    middle = np.take_along_axis(sample, (~np.isnan(sample)).sum(axis=0)[None] // 2, axis=0)[0]
    distances = np.sort(np.nan_to_num(np.abs(sample - middle)), axis=0)
    usual = distances[int(len(sample) * min(0.95, 1 - most / len(block))) - 1]
    farthest = np.fmax(np.fmax.reduce(block) - middle, middle - np.fmin.reduce(block))
    return np.flatnonzero(farthest > usual * _LEAST_GAP / 2)


def _strays(column: Floats, most: int) -> Ints:
    present = column[~np.isnan(column)]
    distances = np.nan_to_num(np.abs(column - np.median(present)))
    apart = distances[distances > 0]
    count = min(len(apart), most + 1 + _SPACINGS)
    top = -np.sort(np.partition(-apart, count - 1)[:count]) if count else apart
    gaps = -np.diff(np.log(top))
    spacings = gaps * np.arange(1, len(top))
    least = _LEAST_GAP if 2 * len(apart) > len(present) else LEAST_GAP_IF_FLAT
    for k in np.flatnonzero(gaps[:most] > math.log(least))[::-1]:
        below = spacings[k + 1 : k + 1 + min(_SPACINGS, len(apart) // 2)]
        if len(below) and (
            gaps[k] > math.log(_CERTAIN_GAP)
            or spacings[k] > (1 + below.sum()) * (_CHANCE ** (-1 / len(below)) - 1)
        ):
            return np.flatnonzero(distances >= top[k])
    return np.empty(0, np.int64)


def placeholders(values: Floats) -> Bools:
    """Numbers such as -9999 that programs write for a gap, where the others are nowhere near."""
    suspects = [
        v for v in np.unique(values[np.abs(values) >= 99]) if _PLACEHOLDER.match(f"{v:.7g}")
    ]
    others = values[np.isfinite(values) & ~np.isin(values, suspects)]
    low, high = (others.min(), others.max()) if len(others) else (0, 0)
    reach = max(high - low, abs(high) / 2)
    return np.isin(values, [v for v in suspects if not low - reach <= v <= high + reach])
