"""Tell apart the sites that a partition column names."""

from collections.abc import Sequence

import numpy as np

from p2p_agent.arrays import Ints
from p2p_agent.data.rows import Rows, fold, in_order


def site_names(rows: Rows) -> list[str]:
    """The column's values in order. A file with no such column is one site, with no name."""
    if rows.groups is None:
        return [""]
    spelt = {fold(word): word for word in reversed(rows.groups.coded(rows.kept)[0])}
    return [spelt[name] for name in in_order(spelt)]


def site_numbers(rows: Rows, names: Sequence[str]) -> Ints:
    """Where each kept row's site stands in `names`, or -1."""
    if rows.groups is None:
        return np.zeros(len(rows.kept), np.int64)
    number = {fold(name): at for at, name in enumerate(names)}
    numbers, known = np.full(len(rows.kept), -1), ~np.isnan(rows.groups.values[rows.kept])
    words, codes = rows.groups.coded(rows.kept[known])
    numbers[known] = np.array([number.get(fold(word), -1) for word in words], np.int64)[codes]
    return numbers


def rows_by_site(rows: Rows) -> dict[str, Ints]:
    """Each site's positions in `rows.kept`."""
    numbers = site_numbers(rows, names := site_names(rows))
    members = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])
    return dict(zip(names, members, strict=True))
