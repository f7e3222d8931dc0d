"""Tell a column that says who a row is from one that says what the row is like.

A category has a few values that many rows share. Names have as many values as there are people, and
each is shared only by one person's rows. Whole numbers are judged so only if they are codes.
"""

import re

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.rows import Column, fold

_VISITS = 10  # one person is taken to have fewer rows
_LEVELS = 25  # a category is taken to have no more values in common use
_CHANCE = 5  # so many rows may all differ in a category

_PERSON = (
    "patient|pat|pt|subject|subj|person|participant|respondent|individual|customer|client|user"
    "|member|employee|student|child|mother|donor"
)
_PERSONAL = re.compile(
    rf"\b(({_PERSON}) ?(name|id|identifier|no|nr|number|key)|mrn|ssn|u?subjid|e ?mail( address)?"
    r"|(first|last|full|given|family|sur|fore) ?name|(nhs|record|passport|security|phone) "
    r"(no|number))$"
)
_MAYBE_PERSONAL = re.compile(rf"{_PERSON}|name|p?id|(tele)?phone|address|initials")
_ID = re.compile(r"\b(id|uuid|guid|identifier)$|^id\b")
_CODE = re.compile(rf"{_ID.pattern}|\b(key|serial|code|zip|zipcode|postcode)$")
_MEASURE = re.compile(r"\b(age|year|yr|month|week|day|date|hour|time|period|rank|count|dose)s?\b")
_ANSWERS = {"0", "1", "no", "yes", "n", "y", "false", "true"}


def identifying(column: Column, rows: Ints) -> str:
    """Why the column looks like names or ids in one site's `rows`, or "". It quotes no cell."""
    first = column.values[rows[:100]]
    if (first[np.isfinite(first)] % 1 > 0).any():  # a quick way out for most measurements
        return ""
    rows = rows[np.isfinite(column.values[rows])]
    values, header = column.values[rows], words_of(column.name)
    distinct, counts = np.unique(values, return_counts=True)
    if not len(rows) or (values % 1).any():
        return ""
    if len(distinct) <= 2 and {*map(fold, column.coded(rows)[0])} <= _ANSWERS:
        return ""
    few_each = len(rows) < _VISITS * len(distinct)
    if _PERSONAL.search(header) or (
        _MAYBE_PERSONAL.fullmatch(header) and (few_each or len(distinct) > _LEVELS / 2)
    ):
        return "its header is that of a name or an id"
    if not (column.words or _CODE.search(header) or _are_codes(values, distinct, header)):
        return ""
    most = len(distinct) * (2 if _ID.search(header) and len(distinct) > _LEVELS / 2 else 1)
    if (len(distinct) > _CHANCE and len(rows) <= most) or _are_scattered(counts):
        kind = "names" if column.words else "ids"
        return f"it has {len(distinct):,} distinct values in {len(rows):,} rows, as {kind} do"
    return ""


def tied_to_sites(column: Column, sites: Column) -> bool:
    """Whether each site has values of its own, too many or too small to be its wards."""
    known = ~np.isnan(column.values + sites.values)
    pairs = np.unique(np.c_[column.values[known], sites.values[known]], axis=0)
    values, places = (len(np.unique(side)) for side in pairs.T)
    if places < 2 or values < max(2 * places, _CHANCE + 1, 0.9 * len(pairs)):
        return False
    return bool(known.sum() < _VISITS * values or values > places * _LEVELS / 2)


def words_of(name: str) -> str:
    """`customerID` and `Customer-Id` both give `customer id`."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|\W", " ", name))


def _are_scattered(counts: Ints) -> bool:
    """Whether the values are many and small, or are so beside one that stands for "unknown"."""
    if counts.sum() < 2 * counts.max() or len(counts) <= _LEVELS:
        return bool((counts == 1).sum() > max(_LEVELS, 0.9 * len(counts)))
    counts = np.sort(counts)[:-1]
    others = (counts * (counts - 1)).sum() / counts.sum()  # that share a row's value, on average
    return bool(others + 1 < _VISITS and counts.sum() > _LEVELS * others)


def _are_codes(values: Floats, distinct: Floats, header: str) -> bool:
    """Whether whole numbers were handed out in turn, or are all long alike, as no amounts are."""
    low, high = distinct[0], distinct[-1]
    if low < 0 or len(distinct) <= _LEVELS / 2 or _MEASURE.search(header):
        return False
    steps, years = np.diff(values), 1800 <= low <= high <= 2100
    in_turn = (steps >= 0).all() and np.median(np.diff(distinct)) <= _VISITS
    even = len(np.unique(np.diff(distinct))) == 1 and distinct[1] - low not in (5, 10)
    exact = np.mean(distinct % 10 == 0) < 0.5
    recurring = low >= 1e6 and len(values) >= 2 * len(distinct)  # so long an amount rarely does
    alike = len(str(int(low))) == len(str(int(high))) and (recurring or high - low < low / 10)
    unrepeated = len(distinct) == len(values) and high - low < 1.25 * len(values)
    return bool(
        not years and exact and ((in_turn and even) or unrepeated or (alike and low >= 1e4))
    )
