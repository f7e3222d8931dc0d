"""What one site's columns come to, overall and in each group."""

import logging

import numpy as np

from p2p_agent.arrays import Ints
from p2p_agent.data.formats.typed import FEW, could_be_codes, is_number
from p2p_agent.data.rows import Column, fold
from p2p_agent.data.screening.moments import of_column
from p2p_agent.errors import InputError
from p2p_agent.problems.describe.model import Account, Tally, Variable
from p2p_agent.problems.tables import Part
from p2p_agent.quoting import suggest

log = logging.getLogger(__name__)

MAX_LEVELS = 100
_LARGEST = 1e100


def account(part: Part, by: str | None, site: str | int | None) -> Account:
    groups = {"": part.rows} | _groups(part, by, site)
    variables = {}
    for name, column in part.table.columns.items():
        for row in part.rows[np.abs(column.values[part.rows]) > _LARGEST][:1]:
            raise InputError(
                f"{part.table.place(row)}, column {name!r}: {column.values[row]} is too large"
            )
        numbers = np.empty(0) if column.words else column.values[part.rows]
        listed = (
            _lists_levels(column) if column.words else could_be_codes(numbers[~np.isnan(numbers)])
        )
        if not listed and sum(map(is_number, column.words or ())) > len(column.words or ()) / 2:
            log.warning("%s, so the column counts as text", part.table.strays.get(name, name))
        variables[name] = Variable(
            text=bool(column.words),
            groups={group: _tally(column, rows, listed) for group, rows in groups.items()},
            moments=of_column(numbers).tolist(),
        )
    return Account(rows={group: len(rows) for group, rows in groups.items()}, variables=variables)


def _groups(part: Part, by: str | None, site: str | int | None) -> dict[str, Ints]:
    """A row with a gap in that column is in no group."""
    if by is None:
        return {}
    if part.value and fold(by) == fold(str(site)):
        return {part.value: part.rows}
    columns = {fold(name): column for name, column in part.table.columns.items()}
    if (column := columns.get(fold(by))) is None:
        raise InputError(
            f"{part.table.source}: no column {by!r}; {suggest(by, part.table.columns)}"
        )
    rows = part.rows[~np.isnan(column.values[part.rows])]
    words, codes = column.coded(rows)
    if len(words) > MAX_LEVELS:
        raise InputError(
            f"{part.table.source}, column {by!r}: its {len(words):,} distinct values are over the"
            f" limit of {MAX_LEVELS} groups"
        )
    return {word: rows[codes == code] for code, word in enumerate(words)}


def _lists_levels(column: Column) -> bool:
    """Names, ids and dates are only counted."""
    count, rows = len(column.words or ()), np.count_nonzero(~np.isnan(column.values))
    return count <= min(MAX_LEVELS, max(FEW, rows / 5)) and not 2 < rows == count


def _tally(column: Column, rows: Ints, listed: bool) -> Tally:
    rows = rows[~np.isnan(column.values[rows])]
    levels = None
    if listed:
        words, codes = column.coded(rows)
        levels = dict(zip(words, np.bincount(codes).tolist(), strict=True))
    if column.words or not len(rows):
        return Tally(present=len(rows), levels=levels)
    mean = float((values := column.values[rows]).mean())
    return Tally(
        present=len(rows), mean=mean, squares=float(np.sum((values - mean) ** 2)), levels=levels
    )
