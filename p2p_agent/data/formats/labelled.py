"""From a table to rows to learn from: which column is the label, and which are features."""

import logging
import re
from collections.abc import Mapping

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data import limits
from p2p_agent.data.formats.tables.header import Expected
from p2p_agent.data.formats.tables.numbers import MISSING, NotANumber, readings
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.data.rows import NUMBER, Column, Rows, fold
from p2p_agent.data.screening.identifiers import identifying
from p2p_agent.data.settings import DataSettings, Task
from p2p_agent.errors import InputError
from p2p_agent.quoting import listing

log = logging.getLogger(__name__)

USUAL_LABELS = ("label", "target")
_TOTAL = r"(?i)^\s*((grand |sub-?)?totals?|sum)\b|\btotal\s*$"
_ADORNED = re.compile(r"-?[$€£¥(] ?-?[\d.,]+\)?|-?[\d.,]+ ?[$€£¥%-]")


def expected(label: str | int | None) -> Expected:
    return None if isinstance(label, int) else [label] if label else USUAL_LABELS


def rows_of(table: Table, settings: DataSettings, task: Task, training: bool) -> Rows:
    label, group = _label(table, settings.label), None
    if settings.partition_column is not None:
        group = (table.require if training else table.find)(settings.partition_column)
    unlabelled = np.flatnonzero(table.columns[label].blank())
    table = table.without(table.blank(range(len(table.columns) - len(table.index)), unlabelled))
    categorical = {table.require(column) for column in settings.categorical or ()}
    ignored = _ignored(table, settings, training)
    features = _features(table, {label, group} | ignored | (table.index - categorical))
    if training and label in ignored:
        log.warning("problem.ignore has no effect on the label, %r", table.names[label])
    for at in sorted(categorical - {*features}) if training else ():
        log.warning("problem.categorical has no effect on %r, which is no feature", table.names[at])
    words = {at: _categories(table, at) for at in features if at in categorical}
    groups = None if group is None or group == label else table.words(group)
    for column in filter(None, [*words.values(), groups]):
        warn_of_slips(table, column)
    numeric = [at for at in features if at not in words] + [label] * (not task.classes)
    try:
        values = table.numbers(numeric)
    except NotANumber as error:
        advice = _advice(table, error.column, error.cell, features, categorical)
        raise InputError(f"{error}; {advice}") from None
    warn_of_totals(table, values)
    for at in numeric if training else ():
        if len(rows := table.padded(at)) and at != label:
            text = (
                "%s: has a leading zero, as %d cells do, yet is read as a quantity; if the column"
            )
            text += " holds codes, list it in categorical"
            log.warning(text, table.place(rows[0], at), len(rows))
    if not task.classes:
        values, labels = values[:, :-1], Column(table.names[label], values[:, -1].copy())
    else:
        labels = _classes(table, label, settings)
    if words:
        numbers, values = iter(values.T), np.empty((len(table), len(features)), order="F")
        for index, at in enumerate(features):
            values[:, index] = words[at].values if at in words else next(numbers)
    return Rows(
        source=table.source,
        values=values,
        labels=labels,
        kept=np.arange(len(table)),
        columns=[table.names[at] for at in features],
        categories={
            index: words[at].words or [] for index, at in enumerate(features) if at in words
        },
        groups=labels if group == label else groups,
        lines=table.lines,
    )


def _label(table: Table, column: str | int | None) -> int:
    if column is not None:
        return table.require(column)
    if len(usual := [at for at in map(table.find, USUAL_LABELS) if at is not None]) == 1:
        return usual[0]
    choice = f"one of {listing(table.names)}" if table.headed else "1 (first) or -1 (last)"
    raise InputError(f"{table.where}: which column is to be predicted? Set label to {choice}")


def _ignored(table: Table, settings: DataSettings, training: bool) -> set[int | None]:
    marked = table.dialect.missing_values
    for purpose, columns in [
        ("to ignore", settings.ignore or ()),
        ("for missing_values", marked if isinstance(marked, Mapping) else ()),
    ]:
        for column in columns:
            if training and table.find(column) is None:
                if settings.partition != "files" and not settings.test_data:  # no other file has it
                    table.require(column)
                log.warning("%s has no column %r %s", table.source, column, purpose)
    return {table.find(column) for column in settings.ignore or ()}


def _features(table: Table, others: set[int | None]) -> list[int]:
    for at in sorted(table.unnamed - others):
        if not table.columns[at].blank().all():
            raise InputError(
                f"{table.where}, column {at + 1}: the column has no name; give it one, or if it"
                f" only numbers the rows, set ignore = [{at + 1}]"
            )
    return [at for at in range(len(table.columns)) if at not in others and at not in table.unnamed]


def warn_of_totals(table: Table, values: Floats) -> None:
    """Spreadsheets often end in a row of sums, and may have one below each group."""
    given = [column for column in values.T[:8] if len(column) > 5 and abs(column[-1]) > 0]
    with np.errstate(all="ignore"):
        sums = [one for one in given if np.isclose(np.nansum(one[:-1]), one[-1], 1e-6, 0)]
    if len(sums) < len(given):  # beside a mean, say; where signs differ, a sum may be chance
        sums = [one for one in sums if np.nanmin(one) >= 0 and len(np.unique(one)) > 5]
    if sum(np.count_nonzero(one[:-1]) for one in sums) > 5:
        place = f"{table.source}, row {table.lines[-1]}"
        log.warning("%s: holds the sums of the rows above; if it is a total, remove it", place)
        return
    for at, cells in enumerate(table.columns[:2]):
        rows = np.flatnonzero(cells.matching(_TOTAL))
        if 0 < len(rows) <= len(table) / 4 and rows[-1] == len(table) - 1:
            text = "%s: names a total, as %d rows do in all; remove such rows"
            log.warning(text, table.place(rows[0], at), len(rows))


def warn_of_slips(table: Table, column: Column) -> None:
    bare: dict[str, str] = {}
    for word in column.words or ():
        if fold(first := bare.setdefault(fold(word).rstrip(".,;:"), word)) != fold(word):
            text = "%s, column %r: %r and %r count as two values; if they are one, spell it one way"
            log.warning(text, table.source, column.name, first, word)
            return


def _categories(table: Table, at: int) -> Column:
    column = table.words(at, codes=True)
    if len(column.words or ()) > limits.MAX_CATEGORIES:
        raise InputError(
            f"{table.source}, column {column.name!r}: more than the limit of"
            f" {limits.MAX_CATEGORIES:,} categories; move it to ignore"
        )
    return column


def _classes(table: Table, at: int, settings: DataSettings) -> Column:
    """Among numbers `NA` is a gap. Among words it may be North America, so the user is told."""
    column = table.words(at)
    words = column.words or []
    groups = (one if isinstance(one, list) else [one] for one in settings.classes or ())
    gaps = MISSING - {fold(str(name)) for group in groups for name in group}
    if not (doubtful := [word for word in words if fold(word) in gaps]):
        return column
    labels = table.words(at, gaps)
    if not settings.classes and not all(re.fullmatch(NUMBER, word) for word in labels.words or ()):
        rows = np.flatnonzero(column.values == words.index(doubtful[0]))
        message = (
            f"{table.place(rows[0], at)}: the label {doubtful[0]!r} counts as missing in"
            f" {len(rows):,} of {len(table):,} rows; if it is a class, set classes ="
            f" {listing(sorted([*(labels.words or ()), doubtful[0]]))}; if not, set"
            f" missing_values = {listing(doubtful)}"
        )
        if settings.missing == "refuse":
            raise InputError(f'{message} and missing = "drop"')
        log.warning("%s", message)
    return labels


def _advice(table: Table, at: int, cell: str, features: list[int], categorical: set[int]) -> str:
    def is_text(column: int) -> bool:
        written, codes = table.columns[column].take(np.arange(min(len(table), 512))).coded()
        gaps = MISSING | table.dialect.markers(table.names[column])
        given = [written[code] for code in codes if fold(written[code]) not in gaps][:50]
        return sum(not readings(cell) for cell in given) > len(given) / 2

    if _ADORNED.fullmatch(cell.strip()):
        return "write it as a plain number, with no unit and any minus sign in front"
    if not is_text(at):
        mark = f" with decimal = {table.dialect.decimal!r}" if table.dialect.decimal else ""
        return f"write it as one{mark}, or if it marks a gap, list it in missing_values"
    if at not in features:
        return 'for labels that are classes, use kind = "logistic" or "softmax"'

    def keys(columns: list[int]) -> str:
        return listing([table.names[c] if table.headed else c + 1 for c in columns], most=50)

    texts = [column for column in features if column not in categorical and is_text(column)]
    personal = [c for c in texts if identifying(table.words(c, MISSING), np.arange(len(table)))]
    if at in personal:
        return f"set ignore = {keys(personal)}, as such a column looks like names or ids"
    others = sorted(categorical.intersection(features).union(texts).difference(personal))
    return (
        f"set categorical = {keys(others)} for one feature per distinct value, or"
        " list such columns in ignore"
    )
