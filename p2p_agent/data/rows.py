"""What every format is read into: one file's rows, before any preprocessing."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from p2p_agent.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array  # it takes as long to load as numpy and Arrow together

NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TRUTHS = {"false": "0", "true": "1"}


@dataclass(frozen=True)
class Column:
    """Numbers, or indices into `words`. NaN is a missing value."""

    name: str
    values: Floats
    words: list[str] | None = None
    written: list[str] | None = None  # each word as a table first has it, such as `+1` for `1`
    stored_text: bool = False  # in a format that tells the text "1" from the number

    def coded(self, rows: Ints) -> tuple[list[str], Ints]:
        """The distinct values in `rows` as text, and each row's index among them."""
        distinct = np.unique(values := self.values[rows])
        codes = np.searchsorted(distinct, values)  # quicker than `return_inverse`
        words = self.words
        return [words[int(value)] if words else spell(value) for value in distinct], codes


@dataclass(frozen=True)
class Rows:
    source: Path
    values: "NDArray[Any] | csr_array"  # in a sparse matrix, column j is the LIBSVM index j
    labels: Column
    kept: Ints  # the rows still in use
    columns: list[str] | None = None  # a table's names
    categories: dict[int, list[str]] = field(default_factory=dict)  # what a column's values index
    groups: Column | None = None
    lines: Ints | None = None  # where each row stands in a text file
    class_names: Sequence[str] = ()  # of the labels 0, 1, ...
    zero_based: bool | None = None  # where LIBSVM indices start, if the file shows it

    @property
    def sparse(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def keep(self, wanted: Bools) -> Self:
        return replace(self, kept=self.kept[wanted])

    def place(self, row: int, column: int | str) -> str:
        if isinstance(column, int):
            column = self.columns[column] if self.columns else column + (not self.sparse)
        line = row + 1 if self.lines is None else self.lines[row]
        return f"{self.source}, row {line}, column {column!r}"


@lru_cache(maxsize=2**16)
def fold(name: str) -> str:
    """The form in which names are compared: case and the kind of spacing do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def fold_value(word: str) -> str:
    """The form in which categories and classes are compared: `TRUE` is also `1`."""
    folded = fold(word)
    return _TRUTHS.get(folded, folded)


def spell(value: float | str) -> str:
    """One spelling for one value, so that `+1`, `1` and `1.0` are the same class."""
    if isinstance(value, str):
        value = unicodedata.normalize("NFC", value).strip()
        if len(value) > 15 or not re.fullmatch(NUMBER, value):  # long ids do not fit a float
            return value
    return repr(float(value) + 0.0).removesuffix(".0")


def slots_of(words: Iterable[str], known: Sequence[str]) -> list[int]:
    """Where each word stands among the categories, or -1.

    A spreadsheet drops the zeros of 0117, so a number that is not there goes by its value.
    """
    exact = {fold_value(word): at for at, word in enumerate(known)}
    values: dict[str, int] = {}
    for at, value in enumerate(map(spell, known)):
        values[value] = -1 if value in values else at
    return [exact.get(fold_value(word), values.get(spell(fold_value(word)), -1)) for word in words]


def in_order(words: Iterable[str]) -> list[str]:
    """Sort numbers by value, then text alphabetically with `site 2` before `site 10`."""

    def key(word: str) -> tuple[float, str, str]:
        padded = re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), fold(word))
        return float(word) if re.fullmatch(NUMBER, word) else np.inf, padded, word

    return sorted(set(words), key=key)
