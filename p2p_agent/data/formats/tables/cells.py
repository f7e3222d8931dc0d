"""A column of any table file: text, and the numbers that the file stores as numbers."""

import datetime
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p_agent.arrays import Bools, Floats, Ints
from p2p_agent.data.formats.tables import arrow
from p2p_agent.data.limits import MAX_LIST_ENTRIES
from p2p_agent.data.rows import spell

_EXACT = 2**53  # a larger integer may be an id, and must keep its digits

_NARROW: dict[str, type[np.floating]] = {"float": np.float32, "halffloat": np.float16}


@dataclass(frozen=True)
class Cells:
    """At least one part is given. A cell is empty if its text is null and its number NaN."""

    text: pa.ChunkedArray | None = None
    numbers: Floats | None = None
    converted: bool = False  # the text stands for truth values, dates or long integers
    narrow: type[np.floating] | None = None  # what the file holds its numbers as, if not doubles
    flaw: str = ""  # why the column cannot be used

    @classmethod
    def of_objects(cls, values: Sequence[object]) -> Self:
        """From Python's values, of any mix of types. `None` is an empty cell."""
        if (types := set(map(type, values))) <= {float, type(None)}:
            return cls(numbers=np.array(values, float))
        numbers = np.array([value if _is_number(value) else None for value in values], float)
        text = _as_text([None if _is_number(value) else value for value in values])
        return cls(
            arrow.of_text(text),
            None if np.isnan(numbers).all() else numbers,
            not types <= {str, type(None)},
        )

    @classmethod
    def of_arrow(cls, column: pa.ChunkedArray) -> Self:
        if pa.types.is_dictionary((column := arrow.without_views(column)).type):
            values = column.type.value_type
            column = column.cast(pa.large_string() if pa.types.is_string(values) else values)
        if pa.types.is_nested(column.type) and column.nbytes > 8 * MAX_LIST_ENTRIES:
            return cls.of_lists(len(column))
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            numbers = arrow.floats(column)
            if pa.types.is_floating(column.type) or not (np.abs(numbers) >= _EXACT).any():
                return cls(numbers=numbers, narrow=_NARROW.get(str(column.type)))
        elif pa.types.is_decimal(column.type):
            return cls(numbers=arrow.floats(column.cast(pa.large_string())))
        elif pa.types.is_timestamp(column.type):  # Python's times end at microseconds
            column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
        if str(column.type).removeprefix("large_").startswith(("string", "binary", "int", "uint")):
            with suppress(pa.ArrowInvalid):  # bytes that are not text
                return cls(column.cast(pa.large_string()), None, pa.types.is_integer(column.type))
        if pa.types.is_temporal(column.type):
            moments = pc.unique(column)
            at = arrow.integers(pc.index_in(column, value_set=moments))
            return cls.of_objects([*map(_moment, moments)]).take(at)
        return cls.of_objects(column.to_pylist())

    @classmethod
    def of_lists(cls, rows: int) -> Self:
        """In place of a column that is too large to spell out."""
        flaw = f"holds lists of over {MAX_LIST_ENTRIES:,} entries; list it in ignore"
        return cls(numbers=np.full(rows, np.nan), flaw=flaw)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        text = None
        if any(part.text is not None for part in parts):
            text = pa.chunked_array([chunk for part in parts for chunk in part.all_text().chunks])
        numbers = np.concatenate([part.all_numbers() for part in parts])
        only_text = text is not None and np.isnan(numbers).all()
        return cls(text, None if only_text else numbers, any(part.converted for part in parts))

    def __len__(self) -> int:
        return len(self.all_numbers() if self.text is None else self.text)

    def all_text(self) -> pa.ChunkedArray:
        if self.text is None:
            return pa.chunked_array([pa.nulls(len(self), pa.large_string())])
        return self.text

    def all_numbers(self) -> Floats:
        return np.full(len(self), np.nan) if self.numbers is None else self.numbers

    def take(self, rows: Ints) -> Self:
        return type(self)(
            None if self.text is None else self.text.take(arrow.of_integers(rows)),
            None if self.numbers is None else self.numbers[rows],
            self.converted,
            self.narrow,
            self.flaw,
        )

    def coded(self) -> tuple[list[str], Ints]:
        """The distinct cells as written, and each row's index among them."""
        written, codes = distinct(self.all_text())
        if self.numbers is not None:
            stored = ~np.isnan(self.numbers)
            values, inverse = np.unique(self.numbers[stored], return_inverse=True)
            codes[stored] = len(written) + inverse
            if self.narrow:  # with the fewest digits that tell it from its neighbors
                values = values.astype(self.narrow).astype(str).astype(float)
            written += map(spell, values.tolist())
        return written, codes

    def stored(self, number: float) -> float:
        """The number as this column would hold it."""
        with np.errstate(over="ignore"):
            return float(self.narrow(number)) if self.narrow else number

    def matching(self, pattern: str) -> Bools:
        return matches(self.all_text(), pattern)

    def blank(self) -> Bools:
        filled = arrow.truths(nonempty(pc.utf8_ltrim_whitespace(self.all_text())))
        return ~filled if self.numbers is None else ~filled & np.isnan(self.numbers)


def distinct(text: pa.ChunkedArray) -> tuple[list[str], Ints]:
    """The distinct cells in the order in which they come, and each row's index among them."""
    words = pc.unique(text)
    codes = arrow.integers(pc.index_in(text, value_set=words))
    return [word or "" for word in words.to_pylist()], codes


def nonempty(text: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.binary_length(text).cast(pa.bool_())


def matches(text: pa.ChunkedArray, pattern: str) -> Bools:
    return arrow.truths(pc.match_substring_regex(text, pattern))


def _moment(scalar: pa.Scalar) -> object:
    """Python's dates run from the year 1 to 9999. Databases write later ones for "never"."""
    try:
        return scalar.as_py()
    except (OverflowError, ValueError):
        unit = getattr(scalar.type, "unit", "D" if pa.types.is_date32(scalar.type) else "ms")
        kind: Any = np.timedelta64 if pa.types.is_duration(scalar.type) else np.datetime64
        return str(kind(scalar.value, unit))


def _is_number(value: object) -> bool:
    return isinstance(value, float) or (type(value) is int and abs(value) < _EXACT)


def _as_text(values: Sequence[object]) -> list[str]:
    """Dates as pandas writes them: with the time of day if any of the column's has one."""
    times = (value for value in values if isinstance(value, datetime.datetime))
    timed = any(time.tzinfo or time.time() != datetime.time() for time in times)

    def write(value: object) -> str:
        if isinstance(value, datetime.datetime):
            return str(value if timed else value.date())
        if isinstance(value, datetime.date) and timed:
            return f"{value} 00:00:00"
        return "" if value is None else str(value)

    return list(map(write, values))
