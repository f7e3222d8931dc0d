"""The functions of place that a field is a weighted sum of."""

import numpy as np

from p2p_agent.arrays import Floats, norms
from p2p_agent.data.places import Places, points

_BUMPS = 32
_WIDTH = 1.2  # of a bump, in distances between neighboring centers
_RIDGE = 0.1
_COVARIATES = 0.5  # their weight together, as of the slopes; the constant has 1, as do the bumps


class Basis:
    """A constant, the covariates, two slopes, and Gaussian bumps at sensors that lie far apart.

    Bumps that overlap are nearly dependent, and gradient steps would find their differences too
    slowly. So they are combined, as in kernel ridge regression, into functions that are close to 1
    at their own center and to 0 at the others.

    All but the constant have mean 0 over the sensors, and no unit. Stored fits are weights of
    these very functions, so a change here is a new format.
    """

    def __init__(self, places: Places) -> None:
        self.points = points(places.x, places.y, places.degrees)
        self.covariates = np.reshape([*places.covariates.values()], (-1, len(self.points))).T
        self._axes = _axes(self.points)[:, : 2 * places.slopes]
        count = self.covariates.shape[1]
        self._centers = _far_apart(self.points, min(_BUMPS, len(self.points) // 3))
        self.slopes = slice(1 + count, 1 + count + self._axes.shape[1])
        self.bumps = slice(self.slopes.stop, None)
        self.dimension = self.slopes.stop + len(self._centers)
        self._width, self._mean, self._scale = 1.0, np.zeros(1), np.ones(1)
        if len(self._centers):
            apart = np.sort(norms(self._centers[:, None] - self._centers))[:, 1]
            self._width = _WIDTH * float(np.median(apart))
        overlap = self._gaussians(self._centers)
        self._sharpen = np.linalg.inv(overlap + _RIDGE * np.eye(len(overlap)))
        raw = self(self.points, self.covariates)
        self._mean, self._scale = raw.mean(axis=0), raw.std(axis=0)
        self._scale[self.bumps] = norms(self._scale[self.bumps])
        self._scale[self.slopes] = norms(self._scale[self.slopes]) / _COVARIATES  # along a road too
        self._scale[1 : 1 + count] *= np.sqrt(count) / _COVARIATES
        self._scale[self._scale == 0] = 1
        self._mean[0] = 0
        self.at_sensors = self(self.points, self.covariates)

    def __call__(self, at: Floats, covariates: Floats) -> Floats:
        """A row for each point, and a column for each function."""
        bumps = self._gaussians(at) @ self._sharpen
        raw: Floats = np.column_stack([np.ones(len(at)), covariates, at @ self._axes, bumps])
        return (raw - self._mean) / self._scale

    def spacings(self) -> Floats:
        """Each sensor's mean distance to its three nearest, over the median of those."""
        count = min(4, len(self.points))
        nearest = (np.partition(norms(self.points - at), count - 1)[:count] for at in self.points)
        sums = np.array([distances.sum() for distances in nearest])
        spacings: Floats = sums / (np.median(sums) or np.inf)
        return spacings

    def leverages(self, ridge: float) -> Floats:
        """How much of the fit at each sensor is its own reading, with this ridge on the bumps."""
        rows = self.at_sensors / norms(self.at_sensors)[:, None]
        penalty = np.zeros(self.dimension)
        penalty[self.bumps] = ridge * len(rows)
        shares: Floats = np.vecdot(rows @ np.linalg.pinv(rows.T @ rows + np.diag(penalty)), rows)
        return shares

    def _gaussians(self, at: Floats) -> Floats:
        return np.exp(-0.5 * (norms(at[:, None] - self._centers) / self._width) ** 2)


def _axes(points: Floats) -> Floats:
    """East and north, as columns."""
    if points.shape[1] == 2:
        return np.eye(2)
    x, y, z = points.mean(axis=0)
    lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return np.column_stack([[-np.sin(lon), np.cos(lon), 0], north])


def _far_apart(points: Floats, count: int) -> Floats:
    """The middle point, and then each time the farthest from those chosen; none if just one."""
    chosen = [int(norms(points - points.mean(axis=0)).argmin())]
    distances = norms(points - points[chosen[0]])
    while len(chosen) < count and distances.any():
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, norms(points - points[chosen[-1]]))
    return points[chosen if len(chosen) > 1 else []]
