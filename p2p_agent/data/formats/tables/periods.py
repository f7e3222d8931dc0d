"""pandas stores a month, a quarter or a week as its count since 1970. Spell it as pandas does."""

import json
import re

import numpy as np
import pyarrow as pa

from p2p_agent.data.formats.tables import arrow
from p2p_agent.data.formats.tables.cells import Cells

_UNITS = {"Y": "Y", "A": "Y", "M": "M", "D": "D", "h": "m", "H": "m", "min": "m", "T": "m"}
_UNITS |= {"s": "s", "S": "s", "ms": "ms", "us": "us", "ns": "ns"}
_DAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"]


def unit_of(field: pa.Field) -> str:
    """Nothing, unless it holds periods. Arrow knows their type only once pandas is imported."""
    if getattr(field.type, "extension_name", "") == "pandas.period":
        return str(field.type.freq)
    if (marks := field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(marks[b"ARROW:extension:metadata"]).get("freq"))
    return ""


def spelt(column: pa.ChunkedArray, frequency: str) -> Cells:
    stored = pa.chunked_array([getattr(c, "storage", c) for c in column.chunks], pa.int64())
    given = arrow.truths(stored.is_valid())
    counts, at = np.unique(np.where(given, arrow.integers(stored), 0), return_inverse=True)
    unit, _, anchor = re.sub(r"^\d+", "", frequency).partition("-")
    if unit == "Q":
        words = [f"{1970 + count // 4}Q{count % 4 + 1}" for count in counts]
    elif unit == "W" and anchor in _DAYS:
        ends = (7 * counts - 4 + _DAYS.index(anchor)).astype("datetime64[D]")
        words = [f"{end - 6}/{end}" for end in ends]
    elif unit in _UNITS:
        moments = (counts * (60 if unit in "hH" else 1)).astype(f"datetime64[{_UNITS[unit]}]")
        words = [str(moment).replace("T", " ") for moment in moments]
    else:
        flaw = f"holds pandas periods of the kind {frequency:.20}; save them as text"
        return Cells(numbers=np.full(len(column), np.nan), flaw=flaw)
    return Cells(arrow.of_text([*words, ""]), converted=True).take(np.where(given, at, len(words)))
