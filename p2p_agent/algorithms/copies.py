"""`algorithm.bits`: neighbors know an agent by a public copy c, which follows its values z.

    c += Q(z - c);  x = z + mix(c) - c

This is CHOCO-SGD (Koloskova, Stich and Jaggi) with a consensus step of 1. What Q leaves out stays
in z - c, and goes with later differences. Votes are copied exactly.
"""

from collections.abc import Callable

import numpy as np

from p2p_agent.algorithms import quantizer
from p2p_agent.algorithms.neighborhood import Neighborhood
from p2p_agent.arrays import Floats, Records


class Copies:
    """The neighbors' copies are their rows of `near.values`, which last from round to round.

    `public` holds our own as they were last mixed. So between a step and its mixing, one array and
    the `differences` give the rows of two rounds.
    """

    def __init__(self, near: Neighborhood, bits: int) -> None:
        self._near, self._dimension = near, near.dimension
        near.values[len(near.own) :] = near.own[0]  # all start at one point
        self.public = near.own.copy()
        votes = ("votes", near.own.dtype, (near.own.shape[1] - near.dimension,))
        self.differences = np.zeros(len(near.own), [votes, *quantizer.fields(near.dimension, bits)])
        near.around_mixing = self._mix

    def encode(self) -> None:
        """Call it after a step."""
        z, d = self._near.own, self._dimension
        quantizer.quantize(z[:, :d], self.public[:, :d], self.differences)
        self.differences["votes"] = z[:, d:]

    def advance(self, rows: Floats, differences: Records) -> Floats:
        """Bring these copies to the next round, in place."""
        quantizer.add(differences, rows[:, : self._dimension])
        rows[:, self._dimension :] = differences["votes"]
        return rows

    def _mix(self, rule: Callable[[], None]) -> None:
        near, d = self._near, self._dimension
        values, own, c = near.values, near.own, self.advance(self.public, self.differences)
        residual = own[:, :d] - c[:, :d]
        own[:] = c
        rule()
        if near.values is not values:  # a new array has none of the neighbors' copies
            own[:] = near.own
            near.hold(values)
        own[:, :d] += residual
