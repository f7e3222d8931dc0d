"""From a table of places to a graph that joins those near each other."""

import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from p2p_agent.arrays import Bools, Floats, Ints, norms
from p2p_agent.data.formats import Dialect, read_table
from p2p_agent.data.formats.tables.numbers import NotANumber
from p2p_agent.data.formats.tables.table import Table
from p2p_agent.data.places import (
    AXES,
    MAX_COVARIATES,
    MAX_NUMBER,
    Places,
    covariate,
    farthest,
    first_of,
    locate,
    points,
    without_units,
)
from p2p_agent.errors import InputError
from p2p_agent.limits import MAX_EDGES

log = logging.getLogger(__name__)

_NAMES = ("id", "sensor", "station", "name")
_NEIGHBORS = 7
_BRIDGES = 3  # from a group of places to the rest, so that no one sensor holds it on


def read_places(
    path: Path,
    key: str | None,
    dialect: Dialect,
    covariates: Sequence[str] | None,
    likely: Sequence[str] = (),
) -> Places:
    """`key` is the column of names, which by default is one of the `likely` or usual ones."""
    table = without_units(read_table(path, AXES, dialect), [*AXES, *(covariates or ())])
    spots = locate(table)
    located = points(spots.x, spots.y, spots.degrees)
    if (row := farthest(norms(located - np.median(located, axis=0)))) < len(table):
        text = "%s, row %d: this place lies far from all the others; check its coordinates"
        log.warning(text, path, table.lines[row])
    at = first_of(table, [*likely, *_NAMES]) if key is None else table.require(key)
    if at is None and likely:
        raise InputError(f"graph.id: should name the column of {path} that has the sensors' names")
    names = [*map(str, range(len(table)))] if at is None else _names(table, at)
    if covariates is None:
        taken = {at, *map(table.find, [*AXES, *_NAMES]), *table.unnamed, *table.index}
        columns = [column for column in range(len(table.names)) if column not in taken]
    else:
        columns = [*map(table.require, covariates)]
    further = dict(_covariates(table, columns, asked=covariates is not None))
    if len(further) > MAX_COVARIATES:
        raise InputError(
            f"{path}: {len(further)} covariates are over the limit of {MAX_COVARIATES}; "
            "list those that matter in problem.covariates"
        )
    x, y = spots.x.tolist(), spots.y.tolist()
    return Places(names=names, degrees=spots.degrees, x=x, y=y, covariates=further)


def _names(table: Table, at: int) -> list[str]:
    rows: dict[str, int] = {}
    for row, name in enumerate(map(str.strip, table.text(at))):
        if not name:
            raise InputError(f"{table.place(row, at)}: the name is missing")
        if (earlier := rows.setdefault(name, row)) != row:
            raise InputError(
                f"{table.place(row, at)}: {name!r} is in row {table.lines[earlier]} too"
            )
    return list(rows)


def _covariates(table: Table, columns: list[int], asked: bool) -> Iterator[tuple[str, list[float]]]:
    """The columns of numbers that vary. A gap takes the column's mean."""
    for at in (at for at in columns if asked or not table.columns[at].flaw):
        try:
            values = covariate(table, at)
        except NotANumber as error:
            if asked:
                raise
            if sum(cell.strip()[:1].isdigit() for cell in table.text(at)) > len(table) / 2:
                log.warning("%s; so this column is no covariate", error)
            continue
        known = np.abs(values) <= MAX_NUMBER
        if known.any() and np.ptp(values[known]):
            if not known.all():
                place = table.place(int(known.argmin()), at)
                log.warning("%s: a covariate is missing, and the others' mean stands in", place)
            yield table.names[at], np.where(known, values, values[known].mean()).tolist()


def edges(places: Places, neighbors: int | None, radius: float | None) -> Ints:
    """By default each place is joined to its 7 nearest, and then each group to the nearest."""
    at = points(places.x, places.y, places.degrees)
    tree, count = KDTree(at), min(neighbors or _NEIGHBORS, len(at) - 1)
    most = len(at) * count if radius is None else (tree.count_neighbors(tree, radius) - len(at)) / 2
    if most > MAX_EDGES:
        raise InputError(f"graph: about {most:,.0f} edges are over the limit of {MAX_EDGES:,}")
    if radius is None:
        near = np.ravel(tree.query(at, count + 1)[1])
        pairs = np.column_stack([np.arange(len(at)).repeat(count + 1), near])
    else:
        pairs = tree.query_pairs(radius, output_type="ndarray")
    while (groups := _groups(len(at), pairs)).any():
        if neighbors or radius:
            key = "neighbors" if neighbors else "radius"
            raise InputError(
                f"graph.{key}: leaves the places disconnected, in {groups.max() + 1} groups; "
                "raise it, or leave it out"
            )
        pairs = np.concatenate([pairs, *(_bridges(at, groups == g) for g in np.unique(groups))])
    return np.compress(pairs[:, 0] != pairs[:, 1], pairs, axis=0)


def _groups(count: int, pairs: Ints) -> Ints:
    joined = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return connected_components(joined, directed=False)[1].astype(np.int64)


def _bridges(at: Floats, inside: Bools) -> Ints:
    """The shortest links out of a group that share no end."""
    ours, theirs = np.flatnonzero(inside), np.flatnonzero(~inside)
    distances, near = map(np.asarray, KDTree(at[theirs]).query(at[ours], _BRIDGES))
    bridges = []
    for _ in range(_BRIDGES):
        row, rank = np.unravel_index(np.argmin(distances), np.shape(distances))
        bridges.append([ours[row], theirs[near[row, rank]]])
        distances[row] = distances[near == near[row, rank]] = math.inf
    return np.array(bridges)
