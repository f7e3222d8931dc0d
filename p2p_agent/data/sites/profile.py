"""All that a site tells the others about its rows."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.sparse import csr_array

from p2p_agent.data import limits
from p2p_agent.data.prepare import recipe
from p2p_agent.data.rows import Rows, fold
from p2p_agent.data.screening import units
from p2p_agent.data.screening.moments import Moments, measure
from p2p_agent.data.settings import DataSettings, Task
from p2p_agent.files.schema import Schema

RowCount = Annotated[int, Field(ge=1, le=limits.MAX_ROWS)]
Counts = Annotated[dict[str, RowCount], Field(max_length=limits.MAX_CATEGORIES)]


class Profile(Schema):
    """It comes from a peer, so every size and sign is checked."""

    rows: RowCount
    width: Annotated[int, Field(ge=0, le=limits.MAX_COLUMNS + 1)]
    columns: list[str] | None = None  # of a table
    sparse: bool = False  # column j is then the LIBSVM index j
    zero_based: bool = False
    label: str
    labels: Annotated[list[str], Field(max_length=limits.MAX_CLASSES)] = []
    categories: dict[str, Counts] = {}
    moments: list[list[float]] | None = None  # see `Moments`

    def check(self) -> None:
        names = self.columns or []
        if self.columns is not None and not len(names) == len({*map(fold, names)}) == self.width:
            raise ValueError("columns should have one name each")
        if not self.categories.keys() <= set(names) or (self.sparse and names):
            raise ValueError("categories and columns should be those of a table")
        if any(sum(counts.values()) > self.rows for counts in self.categories.values()):
            raise ValueError("categories count more than the rows")
        if self.moments is None:
            return
        if [*map(len, self.moments)] != [self.width + 1] * len(Moments._fields):
            raise ValueError("moments should have an entry for each column")
        moments = Moments(*np.array(self.moments))
        counts = np.array([moments.present, moments.nonzero])
        if (
            not ((counts >= 0) & (counts <= self.rows) & (counts % 1 == 0)).all()
            or not ((moments.squares >= 0) & (moments.spread >= 0)).all()
            or np.abs(moments.mean).max() > recipe.LARGEST
            or np.abs([moments.level, moments.spread]).max() > 1000
        ):
            raise ValueError("moments are out of range")


def needs_means(settings: DataSettings) -> bool:
    pinned, standard = settings.pinned, settings.scaling == "standard"
    given = pinned and pinned.means and (pinned.deviations or not standard)
    return (standard or settings.missing == "mean") and not given


def needs_moments(settings: DataSettings, width: int) -> bool:
    return needs_means(settings) or (settings.outliers != "keep" and width <= units.MAX_COLUMNS)


def outline(rows: Rows) -> Profile:
    """The columns and their categories."""
    categories = {}
    for column, words in rows.categories.items():
        cells = np.asarray(rows.values[rows.kept, column])
        codes, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
        name = (rows.columns or [])[column]
        categories[name] = {words[int(c)]: int(n) for c, n in zip(codes, counts, strict=True)}
    return Profile.model_construct(
        rows=len(rows.kept),
        width=rows.values.shape[1],
        columns=rows.columns,
        sparse=rows.sparse,
        zero_based=isinstance(rows.values, csr_array)
        and (bool(rows.zero_based) or 0 in rows.values.indices),
        label=rows.labels.name,
        categories=categories,
    )


def describe(rows: Rows, settings: DataSettings, task: Task) -> Profile:
    unknown, measured = (
        task.classes and not settings.classes,
        needs_moments(settings, rows.values.shape[1]),
    )
    return outline(rows).changed(
        labels=rows.labels.coded(rows.kept)[0] if unknown else [],
        moments=measure(rows, settings, task).tolist() if measured else None,
    )
