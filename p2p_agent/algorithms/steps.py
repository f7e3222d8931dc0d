"""Step rules: each turns the iterates x into the values z that go to the neighbors.

m is the gradient and v the rule's memory. They work in place, use m as scratch, and return the
length of the direction that they step along.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from p2p_agent.arrays import Floats, norms


class Rates(NamedTuple):
    """One round's step, clip threshold and averaging weight: one number for all, or a column."""

    alpha: Floats | float
    gamma: Floats | float
    eta: Floats | float


Step = Callable[[Floats, Floats, Floats, Rates], Floats]


def clip_vrg(x: Floats, v: Floats, m: Floats, rates: Rates) -> Floats:
    """Algorithm 1 of Yu and Kar (arXiv:2210.15821), up to the mixing.

    v = (1 - eta) v + eta m;  z = x - alpha min(1, gamma / |v|) v
    """
    alpha, gamma, eta = rates
    v *= 1 - eta
    v += np.multiply(eta, m, m)
    length = norms(v)
    x -= np.multiply(alpha * gamma / np.maximum(length[:, None], gamma), v, m)
    return length


def looking_ahead(x: Floats, v: Floats, m: Floats, rates: Rates) -> Floats:
    """As `clip_vrg`, along Nesterov's direction, which does not overshoot when steps are long.

    v = (1 - eta) v + eta m;  d = (1 - eta) v + eta m;  z = x - alpha min(1, gamma / |d|) d
    """
    alpha, gamma, eta = rates
    m *= eta
    v *= 1 - eta
    v += m
    m += (1 - eta) * v
    length = norms(m)
    x -= np.multiply(alpha * gamma / np.maximum(length[:, None], gamma), m, m)
    return length


def sgd(x: Floats, v: Floats, m: Floats, rates: Rates) -> Floats:
    """z = x - alpha m"""
    length = norms(m)
    x -= np.multiply(rates.alpha, m, m)
    return length


def momentum(x: Floats, v: Floats, m: Floats, rates: Rates, *, beta: float) -> Floats:
    """v = beta v + (1 - beta) m;  z = x - alpha v"""
    v *= beta
    v += np.multiply(1 - beta, m, m)
    x -= np.multiply(rates.alpha, v, m)
    return norms(v)
