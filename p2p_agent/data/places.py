"""A table of places: where each is, what it is called, and what else is known of it."""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_serializer

from p2p_agent.arrays import Floats
from p2p_agent.data.rows import fold
from p2p_agent.data.screening.outliers import placeholders
from p2p_agent.errors import InputError
from p2p_agent.files.schema import Schema
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.data.formats.tables.table import Table

log = logging.getLogger(__name__)

_EAST, _NORTH = ("lon", "longitude", "lng", "long"), ("lat", "latitude")
AXES = (*_EAST, *_NORTH, "x", "y")
MAX_NUMBER = 1e15
MAX_COVARIATES = 32
_EARTH_KM = 6371.0
_FAR = 12
_UNIT = re.compile(r"\s*(\[.*\]|\(.*\)|[,/ ]\s*(°[CF]?|%))$")


class Places(Schema):
    """Where the sensors stand, in the order of the agents' ids. Every node knows all of it."""

    names: Annotated[list[str], Field(min_length=1)]
    degrees: bool  # x is the longitude, and y the latitude
    x: list[float]
    y: list[float]
    covariates: Annotated[dict[str, list[float]], Field(max_length=MAX_COVARIATES)] = {}
    slopes: bool = False  # the field may rise across the whole area; earlier runs did without

    @model_serializer(mode="wrap")
    def _as_stored(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        """Checkpoints and `estimates.bin` hold these very keys."""
        return {key: value for key, value in dump(self).items() if key != "slopes" or value}

    def check(self) -> None:
        if any(len(c) != len(self.names) for c in [self.x, self.y, *self.covariates.values()]):
            raise ValueError("x, y and each covariate should have a number for each of the names")


def points(x: Floats | list[float], y: Floats | list[float], degrees: bool) -> Floats:
    """A row for each place. Degrees become kilometers in space, where no meridian is a seam."""
    if not degrees:
        return np.column_stack([x, y])
    east, north = np.radians(x), np.radians(y)
    sphere = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return np.column_stack([_EARTH_KM * axis for axis in sphere])


class Spots(NamedTuple):
    degrees: bool
    x: Floats
    y: Floats


def first_of(table: "Table", names: Collection[str]) -> int | None:
    return next((at for name in names if (at := table.find(name)) is not None), None)


def locate(table: "Table", degrees: bool | None = None) -> Spots:
    """Latitude and longitude if the table has them, or else x and y; or those that are asked."""
    if not len(table):
        raise InputError(f"{table.source}: has no places")
    # What marks a gap in other columns, such as 0, can be a true coordinate.
    table = without_units(replace(table, dialect=replace(table.dialect, missing_values=None)), AXES)
    choices = {True: (_EAST, _NORTH), False: (["x"], ["y"])}
    for on_globe in choices if degrees is None else [degrees]:
        across, up = (first_of(table, names) for names in choices[on_globe])
        if across is not None and up is not None:
            if on_globe:  # degrees have no thousands, so any mark in them is the decimal one
                mark = "," if "," in "".join(table.text(across) + table.text(up)) else "."
                table = replace(table, dialect=replace(table.dialect, decimal=mark))
            limits = [360, 90] if on_globe else [MAX_NUMBER] * 2
            return Spots(on_globe, *_within(table, [across, up], limits).T)
    wanted = {None: "lat and lon, or x and y", True: "lat and lon", False: "x and y"}[degrees]
    raise InputError(f"{table.where}: needs the columns {wanted}, but has {listing(table.names)}")


def _within(table: "Table", columns: Sequence[int], limits: Sequence[float]) -> Floats:
    values = table.numbers(columns)
    for row, index in np.argwhere(~(np.abs(values) <= limits))[:1].tolist():
        value, limit = values[row, index], limits[index]
        cause = "is missing" if np.isnan(value) else f"{value:g} is not within ±{limit:g}"
        raise InputError(f"{table.place(row, columns[index])}: the coordinate {cause}")
    for index, column in enumerate(columns):
        if limits[index] == MAX_NUMBER and (marks := placeholders(values[:, index])).any():
            row = int(marks.argmax())
            cause = f"the coordinate {values[row, index]:g} looks like a mark for a gap"
            raise InputError(f"{table.place(row, column)}: {cause}")
    return values


def covariate(table: "Table", at: int, usual: Sequence[float] = ()) -> Floats:
    """A column's numbers, with NaN for a placeholder. `usual` are more to judge them by."""
    values = table.numbers([at])[:, 0]
    if (marks := placeholders(np.append(values, usual))[: len(values)]).any():
        row = int(marks.argmax())
        text = "%s: %g counts as a gap, in %d cells; if it is a true value, change its last digit"
        log.warning(text, table.place(row, at), values[row], marks.sum())
        values[marks] = np.nan
    known = np.append(values, usual)
    varied = len(np.unique(known[np.isfinite(known)])) > 5
    if varied and (row := farthest(np.abs(known - np.nanmedian(known)))) < len(values):
        text = "%s: %g is far beyond the other places'; if it marks a gap, empty the cell"
        log.warning(text, table.place(row, at), values[row])
    return values


def farthest(distances: Floats) -> int:
    """The one that lies many times as far out as nearly all others, or else their number."""
    order = np.argsort(np.nan_to_num(distances))
    usual = distances[order[-1 - max(1, len(order) // 5)]] if len(order) > 4 else 0
    return int(order[-1]) if distances[order[-1]] > _FAR * usual > 0 else len(order)


def without_units(table: "Table", wanted: Collection[str]) -> "Table":
    """Loggers write `A [°C]` or `lat (deg)` for a column that is wanted as `A` or `lat`."""
    header = table.header and bare_names(table.source, table.header, wanted)
    return table if header == table.header else replace(table, header=header)


def bare_names(source: Path, header: list[str], wanted: Collection[str]) -> list[str]:
    missing, bare = {*map(fold, wanted)} - {*map(fold, header)}, dict[str, int]()
    names = [*header]
    for at, name in enumerate(header):
        if (key := fold(short := _UNIT.sub("", name))) in missing:
            if (first := bare.setdefault(key, at)) != at:
                raise InputError(
                    f"{source}: {header[first]!r} and {name!r} could both be {short!r}; give that"
                    " name to the one that is meant"
                )
            names[at] = short
    return names
