"""Rows to predict for: read as in training, but with no label needed and none left out."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy.sparse import csr_array, hstack, issparse

from p2p_agent.arrays import Floats
from p2p_agent.data import formats, sparse
from p2p_agent.data.formats import Dialect
from p2p_agent.data.prepare import recipe, sparse_recipe
from p2p_agent.data.rows import Column, Rows, fold, fold_value
from p2p_agent.data.settings import DataSettings
from p2p_agent.errors import InputError
from p2p_agent.problems.model import Columns
from p2p_agent.problems.supervised.preprocessing import Preprocessing
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.data.formats.tables.table import Table

log = logging.getLogger(__name__)

_CHUNK_CELLS = 2**22


@dataclass(frozen=True)
class NewRows:
    rows: Rows
    how: Preprocessing
    table: "Table | None" = None
    blank: Sequence[int] = ()  # a frame's rows with no value at all; a file's are skipped

    def own_columns(self) -> Columns:
        """A table's cells as written. Of a file with no names, its labels if it has any."""
        if (table := self.table) is not None:
            return [(name, table.text(at)) for at, name in enumerate(table.header or table.names)]
        if np.isnan(self.rows.labels.values).any():
            return []
        words, codes = self.rows.labels.coded(self.rows.kept)
        return [("label", [words[code] for code in codes])]

    def outputs(self, model: Callable[[sparse.Features], Floats], width: int) -> Floats:
        """Of shape (rows, width). A row with a gap that cannot be filled scores NaN."""
        recipe.check_covered(self.rows, self.how.pinned, training=False)
        self._tell_of_gaps()
        outputs = np.concatenate([np.empty((0, width)), *map(model, self._features())])
        outputs[[*self.blank]] = np.nan
        return outputs

    def _features(self) -> Iterator[sparse.Features]:
        rows, how = self.rows, self.how
        missing = "refuse" if how.fill is None else "zero" if how.missing == "zero" else "mean"
        settings = _settings(rows.source, how).changed(missing=missing)
        if rows.sparse:
            yield sparse_recipe.apply([rows], how.pinned, settings)
            return
        step = max(1, _CHUNK_CELLS // how.width)
        for first in range(0, len(rows.kept), step):
            chunk = replace(rows, kept=rows.kept[first : first + step])
            yield recipe.apply([chunk], how.pinned, settings)

    def _tell_of_gaps(self) -> None:
        rows, how = self.rows, self.how
        at_rows, at_columns, values = recipe.odd_cells(rows.values)
        if self.blank:
            log.warning(
                "%s: %d rows are empty, and get no prediction", rows.source, len(self.blank)
            )
            others = ~np.isin(at_rows, self.blank)
            at_rows, at_columns, values = at_rows[others], at_columns[others], values[others]
        for at in np.flatnonzero(~np.isnan(values))[:1]:
            place = rows.place(at_rows[at], int(at_columns[at]))
            raise InputError(f"{place}: {values[at]} is too large; the limit is {recipe.LARGEST}")
        if len(values):
            rule = "0" if how.missing == "zero" else "the training rows' mean"
            log.warning(
                "%s: a value is missing, as in %s of %s rows; %s",
                rows.place(at_rows[0], int(at_columns[0])),
                f"{len(np.unique(at_rows)):,}",
                f"{len(rows.kept):,}",
                'they get no prediction, unless the model is trained with missing = "mean"'
                if how.fill is None
                else f"{rule} stands in for it",
            )


def read_new(data: object, how: Preprocessing) -> NewRows:
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    if not how.pinned.columns:
        return NewRows(_of_file(path, how) if path else _of_array(data, how), how)
    if isinstance(data, np.ndarray) and data.ndim == 2 and not how.header:
        data = {str(at + 1): column for at, column in enumerate(data.T)}
        return _of_table(data, how, Dialect.of(how))
    if hasattr(row := cast(Any, data), "iloc") and row.ndim == 1:  # as `frame.iloc[0]` gives it
        data = row.to_dict()
    if isinstance(data, Mapping) and not any(map(np.ndim, data.values())):
        data = [data]
    elif issparse(data) or (isinstance(data, np.ndarray) and not data.dtype.names):
        raise InputError(
            "an array's columns have no names, so their order would be a guess; give a DataFrame"
            f" or a dictionary with the columns {listing(how.pinned.columns)}"
        )
    try:
        return _of_table(data, how, Dialect.of(how))
    except InputError as error:
        # The file need not be written like the training file; what marks a gap still holds.
        if (
            plain := Dialect(missing_values=how.missing_values, cell_rules=how.cell_rules)
        ) == Dialect.of(how):
            raise
        try:
            return _of_table(data, how, plain)
        except InputError:
            raise error from None


def _settings(source: Path, how: Preprocessing) -> DataSettings:
    return DataSettings.model_construct(
        data=str(source), scaling=how.scaling, intercept=how.intercept, encoding=how.encoding
    )


def _of_table(data: object, how: Preprocessing, dialect: Dialect) -> NewRows:
    from p2p_agent.data.formats.labelled import warn_of_totals

    names, known = how.pinned.columns or [], how.pinned.categories or {}
    table = formats.read_table(data, names if how.header else None, dialect)
    blank = table.blank(range(len(table.columns) - len(table.index)), np.arange(len(table)))
    if isinstance(data, str | os.PathLike):
        table, blank = table.without(blank), blank[:0]
    elif len(table.columns) - len(table.index) == 1:  # an ordinary gap
        blank = blank[:0]
    if how.header:
        if len(absent := [name for name in names if table.find(name) is None]) > 1:
            raise InputError(f"{table.where}: lacks the model's columns {listing(absent, 50)}")
        places = [table.require(name) for name in names]
    elif len(table.names) == len(names):
        places = [*range(len(names))]
    else:
        places = [table.require(int(name)) for name in names]
    values = np.empty((len(table), len(names)))
    numeric = [index for index, name in enumerate(names) if name not in known]
    values[:, numeric] = table.numbers([places[index] for index in numeric])
    warn_of_totals(table, values[:, numeric])
    categories = {}
    for index, name in enumerate(names):
        if name in known:
            column = _categories(table, places[index], known[name])
            values[:, index], categories[index] = column.values, column.words or []
    rows = _unlabelled(table.source, values)
    return NewRows(
        replace(rows, columns=names, categories=categories, lines=table.lines),
        how,
        table,
        blank.tolist(),
    )


def _categories(table: "Table", at: int, known: list[str]) -> Column:
    """pandas turns `NA` into a gap, so rows that it has read may differ from the training file."""
    from p2p_agent.data.formats.tables.numbers import MISSING

    column = table.words(at, MISSING.difference(map(fold_value, known)), codes=True)
    gaps, words = np.isnan(column.values), column.words or []
    if (word := gap_category(known)) is None or not gaps.any():
        return column
    log.warning("%s: a gap counts as the category %r", table.place(int(gaps.argmax()), at), word)
    return Column(column.name, np.where(gaps, len(words), column.values), [*words, word])


def gap_category(known: list[str]) -> str | None:
    from p2p_agent.data.formats.tables.numbers import MISSING

    return next((word for word in known if fold(word) in {*MISSING, "none"} - {"?"}), None)


def _of_file(path: Path, how: Preprocessing) -> Rows:
    """As with `test_data`, a file that holds test rows too stands for those."""
    if path.suffix == ".npy":
        try:
            return replace(_of_array(np.load(path, "r", allow_pickle=False), how), source=path)
        except (ValueError, EOFError):
            raise InputError(f"{path}: not numbers as numpy.save writes them") from None
    found = formats.open_data(path, _settings(path, how), training=False, labelled=False)
    if not isinstance(found, tuple):
        raise InputError(
            f"{path}: this is a table, but the model knows no column names, so their order would"
            " be a guess; save the features with numpy.save, in the order of the training rows"
        )
    rows, test = found
    if test is not None:
        log.warning("%s holds training and test rows; these predictions are for the latter", path)
    return test or rows


def _of_array(data: Any, how: Preprocessing) -> Rows:
    source = Path("the array")
    try:
        values: Any = (csr_array if issparse(data) else np.asarray)(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source}: should hold only numbers: {error}") from None
    if isinstance(values, np.ndarray):
        values = np.atleast_2d(values)
        values = values.reshape(len(values), np.prod(values.shape[1:]))
    if values.shape[-1] != how.width:
        raise InputError(f"{source}: {values.shape[-1]} features, and the model has {how.width}")
    if isinstance(values, csr_array) and not how.pinned.zero_based:  # as a LIBSVM file has them
        values = csr_array(hstack([csr_array((values.shape[0], 1)), values]))
    return _unlabelled(source, values)


def _unlabelled(source: Path, values: Floats | csr_array) -> Rows:
    count = values.shape[0]
    return Rows(source, values, Column("label", np.full(count, np.nan)), np.arange(count))
