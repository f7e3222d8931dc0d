"""A field at each time: every sensor's fit, blended by how near the sensor is to a place."""

import base64
import logging
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.data.formats import read_table
from p2p_agent.data.places import AXES, MAX_NUMBER, Places, covariate, locate, points, without_units
from p2p_agent.errors import InputError
from p2p_agent.problems.field.basis import Basis
from p2p_agent.problems.field.history import History
from p2p_agent.problems.model import Columns, Model

log = logging.getLogger(__name__)

MAX_PREDICTIONS = 50_000_000
_NEAREST = 6


class FieldModel(Model):
    kind: Literal["field"] = "field"
    places: Places
    times: list[str]  # as the readings spell them
    sensors: list[int]  # the agents whose fits these are
    fits: str  # base64 of little-endian doubles by sensor, function and time; NaN for no fit

    @classmethod
    def of(cls, history: History) -> Self:
        sensors, times = len(history.sensors), len(history.labels)
        return cls(
            origin=f"the fits of {sensors:,} sensor{'s' * (sensors > 1)} at {times:,} times",
            places=history.places,
            times=history.labels,
            sensors=history.sensors.tolist(),
            fits=base64.b64encode(history.fits().astype("<f8", copy=False).data).decode(),
        )

    def check(self) -> None:
        if not self.sensors or not set(self.sensors) <= set(range(len(self.places.names))):
            raise ValueError("sensors should be some of the places, counted from 0")
        size = 8 * len(self.sensors) * Basis(self.places).dimension * len(self.times)
        if not size or len(self.fits) != -(-size // 3) * 4:
            raise ValueError("fits does not go with the sensors and the times")

    @cached_property
    def _fits(self) -> Floats:
        try:
            numbers = np.frombuffer(base64.b64decode(self.fits), "<f8")
            return numbers.reshape(len(self.sensors), -1, len(self.times))
        except ValueError:
            raise InputError("the model's fits are damaged") from None

    def predict(self, places: object) -> Floats:
        """The field at a table's places: a row for each place, and a column for each of `times`."""
        table = without_units(read_table(places, AXES), self.places.covariates)
        if len(table) * len(self.times) > MAX_PREDICTIONS:
            raise InputError(
                f"{table.source}: {len(table):,} places at {len(self.times):,} times are over the "
                f"limit of {MAX_PREDICTIONS:,} predictions"
            )
        spots = locate(table, self.places.degrees)
        covariates = np.full((len(table), len(self.places.covariates)), np.nan)
        for index, name in enumerate(self.places.covariates):
            if (at := table.find(name)) is not None:
                covariates[:, index] = covariate(table, at, self.places.covariates[name])
            if gaps := np.isnan(covariates[:, index]).sum():
                text = "%s: %d places have no %r, and take that of the sensors near them"
                log.warning(text, table.source, gaps, name)
        at_points = points(spots.x, spots.y, spots.degrees)
        return blend(Basis(self.places), np.array(self.sensors), self._fits, at_points, covariates)

    def tabulate(self, data: Path) -> Columns:
        table, field = read_table(data, AXES), self.predict(data)
        own: Columns = [
            (name, [cell for cell in table.text(at) for _ in self.times])
            for at, name in enumerate(table.header or table.names)
        ]
        return [*own, ("time", self.times * len(table)), ("prediction", field.ravel().tolist())]

    def fitted(self, x: Floats, origin: str) -> Self:
        raise ValueError("a field has a fit for each time, which one iterate does not give")

    def iterate_for(self, blank: Model) -> Floats:
        raise ValueError("a field's model cannot start a run")


def blend(basis: Basis, sensors: Ints, fits: Floats, at: Floats, covariates: Floats) -> Floats:
    """The field by point and time. Covariates that are NaN are blended from the sensors' own.

    In a large network each fit is best near its sensor. Where none of the nearest has a fit for a
    time, the mean of all the fits stands in.
    """
    every, weights = _nearest(basis.points, at)
    nearby = np.einsum("pk,pkc->pc", weights, basis.covariates[every])
    functions = basis(at, np.where(np.abs(covariates) <= MAX_NUMBER, covariates, nearby))
    near, weights = _nearest(basis.points[sensors], at)
    field, total = np.zeros((2, len(at), fits.shape[2]))
    for row in np.unique(near):
        here, rank = np.nonzero(near == row)
        weight = weights[here, rank, None] * np.isfinite(fits[row, 0])
        field[here] += weight * (functions[here] @ np.nan_to_num(fits[row]))
        total[here] += weight
    blended: Floats = field / np.where(total > 0, total, 1)
    if (total == 0).any():
        np.copyto(blended, functions @ np.nanmean(fits, axis=0), where=total == 0)
    return blended


def _nearest(sensors: Floats, at: Floats) -> tuple[Ints, Floats]:
    """Franke and Little's weights, (1 / d - 1 / R)^2: they fade out, so the blend has no seams."""
    from scipy.spatial import KDTree

    count = min(_NEAREST, len(sensors))
    distances, near = KDTree(sensors).query(at, [*range(1, count + 2)])
    inverse = 1 / np.maximum(distances, 1e-9 * (np.ptp(sensors) or 1))
    weights = (inverse[:, :-1] - 0.999 * inverse[:, -1:]) ** 2
    return np.asarray(near)[:, :-1].astype(np.int64), weights / weights.sum(axis=1, keepdims=True)
