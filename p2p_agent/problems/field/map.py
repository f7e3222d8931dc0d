"""A field on a grid for each time, with its sensors and suspects: all that `map.js` draws."""

import base64
from typing import Any

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.places import Places, points
from p2p_agent.problems.field.history import History
from p2p_agent.problems.field.model import blend

MAX_FRAMES = 1000
MAX_SPELLS = 200
_MAX_FITS = 4_000_000  # numbers; a very large network gets fewer frames
_CELLS = 56  # along the longer side
_MARGIN = 0.08


def field_map(history: History) -> dict[str, Any]:
    """A long run is shown at every nth time."""
    places, count = history.places, len(history.times)
    room = min(MAX_FRAMES, max(2, _MAX_FITS // (len(history.sensors) * history.basis.dimension)))
    every = -(-count // room)
    frames = slice(first := (count - 1) % every, None, every)

    spots, across, down = _frame(places)
    at = points(np.tile(across, len(down)), down.repeat(len(across)), places.degrees)
    unknown = np.full((len(at), len(places.covariates)), np.nan)
    field = blend(history.basis, history.sensors, history.fits(first, every), at, unknown).T
    low, high = field.min(axis=1, keepdims=True), field.max(axis=1, keepdims=True)
    states = np.zeros((len(field), len(places.names)))
    states[:, history.sensors] = np.where(history.faults > 0, 2, np.isfinite(history.read))[
        :, frames
    ].T
    index = {label: time for time, label in enumerate(history.labels)}
    spells = sorted(history.spells(), key=lambda spell: -spell["times"])
    return {
        "size": [len(across), len(down)],
        "times": history.labels[frames],
        "low": low.ravel().tolist(),
        "high": high.ravel().tolist(),
        "shades": _bytes(255 * (field - low) / np.where(high > low, high - low, 1)),
        "names": places.names,
        "spots": spots.round(4).tolist(),
        "states": _bytes(states),  # by time and sensor: 0 silent, 1 reading, 2 suspect
        "covariates": list(places.covariates),
        "spells": [s | {"frame": index[s["named"]] // every} for s in spells[:MAX_SPELLS]],
        "unlisted": len(spells[MAX_SPELLS:]),
    }


def _frame(places: Places) -> tuple[Floats, Floats, Floats]:
    """The sensors as shares of the picture from its top left, and the middles of its cells."""
    x, y, squeeze = np.array(places.x), np.array(places.y), 1.0
    if places.degrees:
        middle = np.angle(np.exp(1j * np.radians(x)).sum(), deg=True)
        x = (x - middle + 180) % 360 - 180 + middle  # the date line may run through the network
        squeeze = max(0.1, np.cos(np.radians(y.mean())))
    spans = np.array([np.ptp(x) * squeeze, np.ptp(y)])
    longer = spans.max() or 1.0
    spans = np.maximum(spans, longer / 4) + 2 * _MARGIN * longer
    cell = spans.max() / _CELLS
    counts = np.round(spans / cell)
    steps = np.array([cell / squeeze, -cell])
    corner = np.array([x.min() + x.max(), y.min() + y.max()]) / 2 - steps * counts / 2
    across, down = (corner[i] + steps[i] * (np.arange(counts[i]) + 0.5) for i in (0, 1))
    return (np.column_stack([x, y]) - corner) / (steps * counts), across, down


def _bytes(array: Floats) -> str:
    return base64.b64encode(np.nan_to_num(array).round().astype(np.uint8).tobytes()).decode()
