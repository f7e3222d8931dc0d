"""Numbers as spreadsheets write them, with a decimal mark that the file itself must settle."""

import logging
import math
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p_agent.arrays import Floats
from p2p_agent.data.formats.dialect import Dialect
from p2p_agent.data.formats.tables import arrow
from p2p_agent.data.formats.tables.cells import Cells, distinct, matches, nonempty
from p2p_agent.data.rows import NUMBER, fold
from p2p_agent.errors import InputError

log = logging.getLogger(__name__)

MISSING = {"", "?", "na", "n/a", "#n/a", "nan", "null", "<na>"}

_GAPS = [*MISSING, "-", "none"]
_WORDS = {
    **dict.fromkeys(_GAPS, math.nan),
    "true": 1.0,
    "false": 0.0,
    "inf": math.inf,
    "-inf": -math.inf,
}
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?"
        rf"|[1-9][0-9]{{0,2}}(?:[{other} '\u2019\xa0\u202f][0-9]{{3}})+(?:[{mark}][0-9]*)?)"
    )
    for mark, other in [(".", ","), (",", ".")]
}
_TRIAL_ROWS = 64
_PLAIN = {0x2212: "-"} | {0xFEE0 + ord(c): c for c in "+-.0123456789"}  # full-width ones too
BOUND = re.compile(r"^\s*(?:[<>]=?|[≤≥])\s*(?=[-\u2212.,\d])")  # as a laboratory writes `<2`


class NotANumber(InputError):
    def __init__(self, message: str, column: int = 0, cell: str = "") -> None:
        super().__init__(message)
        self.column, self.cell = column, cell


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    text = cell.strip().lower().translate(_PLAIN)
    if text in _WORDS:
        return dict.fromkeys(_SPELLINGS, _WORDS[text])
    return {
        mark: float(re.sub(rf"[^-+0-9e{mark}]", "", text).replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


class Numbers:
    """Reads the columns of one file, and keeps the evidence for its decimal mark.

    `1,234` is read as a fraction on trust. `finish` refuses the file unless some other cell,
    such as `0,5`, has shown that to be right.
    """

    def __init__(self, dialect: Dialect, place: Callable[[int, int], str]) -> None:
        self._declared = self._mark = dialect.decimal
        self._certain = dialect.decimal is not None
        self._point_is_usual = dialect.delimiter != ";"
        self._place = place
        self._witness = ""
        self._unseen: list[tuple[pa.ChunkedArray, int, Floats]] = []  # not yet searched for a point

    def complete(
        self, cells: Cells, at: int, markers: set[str], mark: str | None, out: Floats
    ) -> None:
        """Go on from `read_plain`, which returned `mark`."""
        if mark == "." and self._point_is_usual and not self._mark:
            self._unseen.append((cells.text, at, out))  # a point matters only once a comma comes
        elif cells.text is not None:
            while self._unseen:
                self._accepts(".", *self._unseen.pop(0))
            if not (mark and self._accepts(mark, cells.text, at, out)):
                out[:] = self._spelt(cells.text, at, markers)
        if cells.numbers is not None:
            np.copyto(out, cells.numbers, where=cells.text is None or ~np.isnan(cells.numbers))
        if marked := [float(word) for word in markers if re.fullmatch(NUMBER, word)]:
            out[np.isin(out, [*marked, *map(cells.stored, marked)])] = np.nan

    def finish(self) -> None:
        if self._mark and not self._certain:
            raise InputError(
                f"{self._witness} could be a fraction or a number in the thousands; say which"
                ' is the decimal mark with decimal = "." or decimal = ","'
            )

    def _accepts(self, mark: str, text: pa.ChunkedArray, at: int, values: Floats) -> bool:
        """Whether `mark` is the decimal mark. Cells that bear on it are kept as evidence."""
        for rows in (text[:_TRIAL_ROWS], text):  # the first rows nearly always settle it
            if self._certain and self._mark == mark:
                break
            marked = arrow.truths(pc.match_substring(rows, mark)) & ~np.isnan(values[: len(rows)])
            if marked.any():
                if self._declared:
                    return False  # it groups thousands
                clear = marked & ~matches(rows, rf"^\s*[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}\s*$")
                for row in [np.argmax(marked), *np.flatnonzero(clear)[:1]]:
                    self._cell(rows[row].as_py(), int(row), at)
        return True

    def _spelt(self, text: pa.ChunkedArray, at: int, markers: set[str]) -> Floats:
        """Any spelling, with each distinct cell read once."""
        written, codes = distinct(text)
        firsts = np.unique(codes, return_index=True)[1].tolist()
        values = [
            math.nan if markers and fold(cell) in markers else self._cell(cell, row, at)
            for cell, row in zip(written, firsts, strict=True)
        ]
        bounds = [
            i for i, cell in enumerate(written) if BOUND.match(cell) and values[i] == values[i]
        ]
        if bounds:
            log.warning(
                "%s: %r counts as %g, and all %d such cells count as their limits; to take them"
                " for gaps, list them in missing_values",
                self._place(firsts[bounds[0]], at),
                written[bounds[0]][:40].strip(),
                values[bounds[0]],
                np.isin(codes, bounds).sum(),
            )
        return np.array(values, float)[codes]

    def _cell(self, cell: str, row: int, at: int) -> float:
        values = readings(BOUND.sub("", cell))
        if self._declared or not values or ("." not in cell and "," not in cell):
            if (value := values.get(self._declared or ".")) is None:
                message = f"{self._place(row, at)}: {cell[:40]!r} is not a number"
                raise NotANumber(message, at, cell)
            return value
        mark = next(iter(values)) if len(values) == 1 else "," if "," in cell else "."
        if self._mark != mark:
            witness = f"{self._place(row, at)}: {cell.strip()!r}"
            if self._mark:
                raise InputError(
                    f"{witness} does not have the decimal mark of {self._witness}; correct it, or"
                    ' if one of them marks thousands, set decimal = "." or decimal = ","'
                )
            self._mark, self._witness = mark, witness
        self._certain |= len(values) == 1 or (mark == "." and self._point_is_usual)
        return values[mark]


def read_plain(cells: Cells, markers: set[str], out: Floats) -> str | None:
    """Let Arrow read a column of gaps and digits with one kind of mark, and return that mark."""
    if (text := cells.text) is None:
        return None
    if not markers and _cast(text, out):
        return "."
    words = {spelt for gap in [*_GAPS, *markers] for spelt in (gap, gap.upper(), gap.title())}
    for padded in (False, True):
        text = pc.ascii_trim_whitespace(text) if padded else text
        gaps = pc.is_in(text, arrow.of_text([*words]).cast(text.type))
        text = pc.if_else(pc.and_not(nonempty(text), gaps), text, pa.nulls(len(text), text.type))
        if _cast(text, out):
            return "."
    if pc.any(pc.match_substring(text, ".")).as_py():
        return None
    return "," if _cast(pc.replace_substring(text, ",", "."), out) else None


def _cast(text: pa.ChunkedArray, out: Floats) -> bool:
    try:
        if len(text) > 4 * _TRIAL_ROWS:  # Arrow is slow to fail on many cells
            text[:_TRIAL_ROWS].cast(pa.float64())
        arrow.floats(text, out)
    except pa.ArrowInvalid:
        return False
    return True
