"""A table of places: where each is, what it is called, and what else is known of it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
from pydantic import Field

from p2p_agent.arrays import Floats
from p2p_agent.errors import InputError
from p2p_agent.files.schema import Schema
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.data.formats.tables.table import Table

_EAST, _NORTH = ("lon", "longitude", "lng", "long"), ("lat", "latitude")
AXES = (*_EAST, *_NORTH, "x", "y")
MAX_NUMBER = 1e15
MAX_COVARIATES = 32
_EARTH_KM = 6371.0


class Places(Schema):
    """Where the sensors stand, in the order of the agents' ids. Every node knows all of it."""

    names: Annotated[list[str], Field(min_length=1)]
    degrees: bool  # x is the longitude, and y the latitude
    x: list[float]
    y: list[float]
    covariates: Annotated[dict[str, list[float]], Field(max_length=MAX_COVARIATES)] = {}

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
    return values
