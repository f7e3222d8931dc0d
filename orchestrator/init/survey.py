"""What each column of a table is good for, told from its name and its cells."""

import re
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.formats.tables.numbers import BOUND, MISSING, NotANumber, readings
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.data.limits import MAX_CATEGORIES
from p2p_agent.data.rows import Column, fold
from p2p_agent.data.screening.identifiers import identifying, words_of
from p2p_agent.errors import InputError

FEW = 12  # distinct values: so few are categories, however few the rows
_REMARKS = 100
_MAX_MARKERS = 10
_SAMPLE = 500
NAMES = "looks like names or ids"

_ID_NAME = re.compile(r"^id\b|\b(id|uuid|guid|identifier|mrn|zip|zipcode|postcode|postal code)$")
_NUMBER_NAME = re.compile(r"\b(no|nr|num|number|code|key|index|serial|row|record|phone)$|id$")
_WORD = re.compile(
    r"(pa|\ba|ac|lip|flu|liqu|sol|\bb|val|hum|rap|ro|gr|br|(price|mass) )(id|index)$"
)
_DATE_NAME = re.compile(r"\b(date|datetime|timestamp|time|ts|epoch|at|dob|day|created|updated)\b")
_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?[\d.,']+|-?[\d.,']+( ?[%$€£¥]| [^\W\d]{1,3})")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"([a-z]{3,9},? )?("
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|(19|20)\d\d[-/](0[1-9]|1[0-2])"
    rf"|(\d\d?\.?[- ]?)?{_MONTH}[- ]?(\d\d?(st|nd|rd|th)?,? )?(\d\d){{1,2}}|\d{{8}}t\d{{4,6}}z?"
    r"|\d\d?:\d\d(:[\d.]+)?)([t ,].*)?"
)


@dataclass(frozen=True)
class Finding:
    role: Literal["number", "category", "left out"]
    reason: str = ""  # why it is left out
    note: str = ""  # a guess that was made
    markers: list[str] = field(default_factory=list)  # words among numbers, taken for gaps
    values: Floats | None = None  # of a number: those that are not missing


def survey(table: Table, at: int) -> Finding:
    found = _by_cells(table, at)
    if found.role == "category" and not table.columns[at].flaw:
        column, reason = table.words(at, MISSING, codes=True), NAMES
    elif found.role == "number" and found.values is not None:
        column, reason = Column(table.names[at], found.values), "looks like an id"
    else:
        return found
    if identifying(column, np.arange(len(column.values))):
        return replace(found, role="left out", reason=reason, note="")
    return found


def _by_cells(table: Table, at: int) -> Finding:
    cells = table.columns[at]
    if cells.flaw.startswith("holds lists"):  # such a column is often the features, so refuse it
        return Finding("category")
    if cells.flaw:
        return Finding("left out", cells.flaw)
    if _is_aside(table, at, filled := int((~cells.blank()).sum())):
        return Finding("left out", f"is empty in all but {filled:,} of {len(table):,} rows")
    if len(padded := table.padded(at)):
        if (found := _of_text(table, at, codes=True)).role == "category":
            note = f"{len(padded):,} cells have leading zeros, so they are taken as codes; if they"
            return replace(found, note=f"{note} are quantities, take it off `categorical`")
        return found
    try:
        values = table.numbers([at])[:, 0]
    except NotANumber:
        return _of_text(table, at)
    except InputError:  # the decimal mark is in doubt, and other columns may settle it
        return Finding("number")
    infinite = [word for word in ("inf", "-inf") if (values == float(word)).any()]
    values = values[np.isfinite(values)]
    count, name = len(np.unique(values)), words_of(table.names[at])
    bands = count <= FEW and cells.matching(r"^\s*[<>≤≥]").any()  # such as <50 and >50
    if count < 2 and not bands:
        return Finding("left out", "never varies" if count else "is empty", values=values)
    if _DATE_NAME.search(name) and _are_times(values, name):
        return Finding("left out", "looks like a date", values=values)
    if bands:
        return _of_text(table, at, codes=True)
    whole = (values == values.round()).all()
    if whole and _ID_NAME.search(name) and count <= min(FEW, len(values) / 2):
        return Finding("category", values=values)
    if whole and (_ID_NAME.search(name) or (count == len(values) and _numbers_rows(values, name))):
        return Finding("left out", "looks like an id", values=values)
    return Finding("number", markers=infinite, values=values)


def _is_aside(table: Table, at: int, filled: int) -> bool:
    """Whether it holds remarks: a few, or in up to half of the rows beyond a blank column."""
    rows = len(table)
    apart = at - 1 in table.unnamed and table.columns[at - 1].blank().all()
    most = rows / 2 if apart else max(min(rows / 10, _REMARKS), min(3, rows / 4))
    return 0 < filled <= most


def _numbers_rows(values: Floats, name: str) -> bool:
    """Whether distinct whole numbers merely tell the rows apart."""
    low, high = values.min(), values.max()
    counts_up = high - low < 1.25 * len(values) and (len(values) > 2 * FEW or low in (0, 1))
    same_prefix = low >= 1e7 and high - low < low / 100 and len(values) > FEW  # no amount has one
    named = _NUMBER_NAME.search(name) and not _WORD.search(name)
    return bool(counts_up or same_prefix or named)


def _are_times(values: Floats, name: str) -> bool:
    """As in 20240131; seconds, milliseconds and so on since 1970; or a spreadsheet's days."""
    spans = [(19e6, 21e6), *((3e8 * 1000**power, 4e9 * 1000**power) for power in range(4))]
    spans += [(5_000, 60_000)] * bool(re.search(r"\b(date|datetime|dob|timestamp)\b", name))
    return any(low <= values.min() and values.max() <= high for low, high in spans)


def _of_text(table: Table, at: int, codes: bool = False) -> Finding:
    """With `codes`, cells that look like numbers are none."""
    written, indices = table.columns[at].coded()
    rows = np.bincount(indices, minlength=len(written))
    sample = [cell for cell in written[:: -(-len(written) // _SAMPLE)] if fold(cell) not in MISSING]
    if sum(bool(_DATE.fullmatch(cell.strip().lower())) for cell in sample) > 0.9 * len(sample):
        return Finding("left out", "looks like a date")
    mostly_numbers = not codes and sum(map(_is_number, sample)) > 0.7 * len(sample)
    if mostly_numbers and len(written) > FEW and not _ID_NAME.search(words_of(table.names[at])):
        markers = [cell.strip() for cell in written if not _is_number(cell)]
        if len(markers) <= _MAX_MARKERS:
            return Finding("number", markers=markers)
    if len(written) > FEW and all(_WITH_UNIT.fullmatch(cell.strip()) for cell in sample):
        return Finding("left out", "holds numbers with a unit, which has to be removed")
    present = len(indices) - sum(rows[at] for at, cell in enumerate(written) if not cell)
    if codes and _ID_NAME.search(words_of(table.names[at])) and len(written) > FEW:
        return Finding("left out", "looks like an id")
    if len(written) > max(FEW, 0.9 * present) or 2 < present == len(written):
        return Finding("left out", "looks like an id or free text")
    count = len({*map(fold, written)})
    if count > min(MAX_CATEGORIES, max(FEW, present / 4)):
        return Finding("left out", f"has {count:,} distinct values, too many for categories")
    return Finding("category") if count > 1 else Finding("left out", "never varies")


def _is_number(cell: str) -> bool:
    return bool(readings(BOUND.sub("", cell)))
