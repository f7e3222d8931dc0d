"""Curvature, from differences of gradients that share one random sample."""

import numpy as np

from p2p_agent.algorithms.gossip import INTERVAL, WARM_UP
from p2p_agent.algorithms.state import Observation, State
from p2p_agent.arrays import Floats, norms

_REPEATS = 3  # this many first probes also test whether the oracle repeats its answer


class Curvature:
    """Each agent's own estimates of L and mu, at x where its gradient is m.

    Each costs one more question to the oracle. They are NaN if the gradient did not change.
    """

    def __init__(self, state: State) -> None:
        self._direction, self._anchor = state.vector("direction"), state.vector("anchor")
        self._jitter, self._stretch = state.number("jitter"), state.number("stretch", 1)
        self._probes = state.declare("probes", (1,))

    @staticmethod
    def due(t: int) -> bool:
        """At each vote of the warm-up, then up to eight times for each doubling of t."""
        return t < WARM_UP or t % max(INTERVAL, 2 ** (t.bit_length() - 4)) == 0

    def steepest(self, seen: Observation, guess: Floats) -> Floats:
        """L = |g(x + h u) - g(x)| / h, as one step of a power iteration on the unit vector u.

        h is half a gradient step at the curvature `guess`, so it has the problem's own scale. It
        grows to drown rounding and the jitter of an oracle that draws a new sample at each call,
        and to reach past a stretch where the loss is linear.
        """
        x, m = seen.x, seen.m
        if seen.t < WARM_UP:
            self._anchor[:] = x
        if self._probes[0] < _REPEATS:
            np.fmax(self._jitter, norms(seen.change(x)), out=self._jitter)
        self._probes += 1
        u = _unit(self._direction - 0.1 * _unit(m))
        h = np.maximum(self._stretch * (norms(m) / 2 + 3 * self._jitter) / guess, 1e-4 * norms(x))
        h[h == 0] = 1e-4
        change = seen.change(x + h[:, None] * u)
        bent = change.any(axis=1)
        self._direction[:] = _unit(change)
        self._stretch[:] = np.where(
            bent, np.sqrt(self._stretch), np.minimum(8 * self._stretch, 1e6)
        )
        return np.where(bent, norms(change) / h, np.nan)

    def along_path(self, seen: Observation) -> Floats:
        """mu = (g(x) - g(a)) . (x - a) / |x - a|^2, for an anchor a that trails the iterate.

        What moves over many rounds is what has not settled, so this is the curvature that sets
        the pace: Barzilai and Borwein's quotient, over a long baseline.
        """
        path, change = seen.x - self._anchor, -seen.change(self._anchor)
        self._anchor += path / 2
        return np.where(change.any(axis=1), np.vecdot(change, path) / np.vecdot(path, path), np.nan)


def _unit(rows: Floats) -> Floats:
    """Each row at length 1; one with no direction becomes the diagonal."""
    lengths = norms(rows)[:, None]
    units = np.full_like(rows, rows.shape[1] ** -0.5)
    np.divide(rows, lengths, out=units, where=(lengths > 0) & (lengths < np.inf))
    return units
