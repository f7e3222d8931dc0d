"""Extreme eigenvalues from products with a vector, so that no square matrix is ever dense."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from p2p_agent.arrays import Floats

_WORK = 4e9  # multiplications: a few seconds
_TOLERANCE = 1e-4


class Estimate(NamedTuple):
    value: float
    settled: bool


def lanczos(
    product: Callable[[Floats], Floats], size: int, cost: int, of: Callable[[float, float], float]
) -> Estimate:
    """`of(lowest, highest)` eigenvalue of a symmetric operator; `cost` is that of one product.

    Unsettled estimates of both lie inside the spectrum. ARPACK's restarts stall on a long ring, and
    a factorization fills in on a random graph; the plain recurrence does neither.
    """
    vector = np.random.default_rng(0).standard_normal(size)
    vector /= np.linalg.norm(vector)
    previous, value, due = np.zeros(size), np.nan, 8
    diagonal: list[float] = []
    beside = [0.0]
    while True:
        following = product(vector) - beside[-1] * previous
        diagonal.append(float(following @ vector))
        following -= diagonal[-1] * vector
        norm = float(np.linalg.norm(following))
        exhausted = not norm > 1e-12 * (abs(diagonal[-1]) + beside[-1])
        if exhausted or len(diagonal) == due:
            lowest, highest = (
                eigvalsh_tridiagonal(diagonal, beside[1:], select="i", select_range=(i, i))[0]
                for i in (0, len(diagonal) - 1)
            )
            before, value, due = value, of(float(lowest), float(highest)), 2 * due
            settled = exhausted or abs(value - before) <= _TOLERANCE * abs(value)
            if settled or (due > 32 and due * max(cost, 50_000) > _WORK):
                return Estimate(value, settled)
        beside.append(norm)
        previous, vector = vector, following / norm
