"""How agents agree on a number while some of their oracles lie.

Each agent sends the number's logarithm, a *level*, after its iterate, and it is mixed like the
iterate. An agent moves its copy one fixed stride toward what it measures itself, so the copies
settle at the median of the measurements, and an oracle controls one sign and never a size.

Where links are weak, a few liars side by side can still bend their own copies. So a number is used
only as a *bound*: the most cautious copy within four hops.

A forger controls sizes too. Against b of them, an agent drops the b highest and the b lowest copies
of each number, so whatever it then holds lies between honest copies.
"""

from collections.abc import Sequence

import numpy as np

from p2p_agent.algorithms.mixing import Mix
from p2p_agent.algorithms.neighborhood import Neighborhood
from p2p_agent.algorithms.state import State
from p2p_agent.arrays import Floats

WARM_UP = 16  # rounds that the levels get to find the problem's scale
INTERVAL = 4  # rounds between votes, and so the hops that a bound travels
REST = 11  # rounds between reviews of the agents; a prime, out of step with periodic attacks
LONG_REST = 3 * REST  # the same for those that cost a pass over rows
_SEARCH = WARM_UP - INTERVAL  # until then agents vote in every round, with long strides
_RANGE = 200.0  # of a level: a product of three such numbers neither overflows nor underflows


class Gossip:
    """The named numbers that travel after the iterate. All start at 0.

    Unless it is `cautious`, bounds are mixed like levels.
    """

    def __init__(self, state: State, cautious: bool, forgers: int = 0) -> None:
        self._forgers = forgers
        self._levels: list[str] = []
        self._bounds: list[str] = []
        self._hops, self.cautious = state.declare("hops", (1,), INTERVAL), cautious

    def declare(self, levels: list[str], bounds: list[str], shares: Sequence[str] = ()) -> None:
        """Each part's numbers go inside the earlier parts'. Checkpoints keep that order.

        `shares` are plain numbers that nobody votes on, and that mixing averages.
        """
        self._levels, self._bounds = [*self._levels, *levels, *shares], bounds + self._bounds
        self._column = {name: at for at, name in enumerate(self._levels + self._bounds)}

    def __len__(self) -> int:
        return len(self._levels) + len(self._bounds)

    def open(self, t: int, columns: Floats) -> None:
        self._t, self._columns = t, columns
        self.due = t % INTERVAL == 0 or t < _SEARCH
        self.sparse = t % (INTERVAL if t <= WARM_UP else LONG_REST) == 0  # costly votes are due

    def __getitem__(self, name: str) -> Floats:
        return self._columns[:, self._column[name]]

    def span(self, names: list[str]) -> Floats:
        """The columns of numbers that were declared side by side."""
        return self._columns[:, (first := self._column[names[0]]) : first + len(names)]

    def agreed(self, name: str) -> Floats:
        return np.exp(np.minimum(np.maximum(self[name], -_RANGE), _RANGE), dtype=np.float64)

    def at_best(self, name: str) -> Floats:
        """As `agreed`, but the higher one where the agents are split about evenly."""
        return self.agreed(name)

    def vote(self, name: str, measured: Floats) -> None:
        """level += stride * sign(measured - agreed). NaN abstains.

        The stride shrinks so that mixing evens out the copies, but never stops following.
        """
        t, level, agreed = self._t, self[name], self.agreed(name)
        stride = 8 * 0.8**t if t < _SEARCH else max(0.02, min(0.5, 24 / t))
        level += stride * np.subtract(measured > agreed, measured < agreed, dtype=np.float64)
        self.confine(name, -_RANGE, _RANGE)

    def follow(self, name: str, measured: Floats) -> None:
        """As `vote`, for rare votes: go half of the way, but never more than a half."""
        level = self[name]
        level += np.nan_to_num(np.clip(np.log(measured) - level, -1, 1)) / 2
        self.confine(name, -_RANGE, _RANGE)

    def confine(self, name: str, low: Floats | float, high: Floats | float) -> None:
        np.minimum(np.maximum(level := self[name], low), high, out=level)

    def propose(self, name: str, level: Floats) -> None:
        """Start a bound on its way: in `INTERVAL` rounds it is the least proposal nearby."""
        self[name][:], self._hops[0] = level, INTERVAL

    def mix(self, near: Neighborhood, rule: Mix) -> None:
        if bounds := len(self._bounds) if self.cautious and self._hops.item() else 0:
            self._hops[0] -= 1
        if self._forgers and len(self):
            votes = self._trimmed(near, bounds)
        elif bounds:
            votes = np.minimum.reduceat(near.values[near.rows, -bounds:], near.starts[:-1])
        else:
            return rule(near)
        rule(near)
        near.own[:, -votes.shape[1] :] = votes
        return None

    def _trimmed(self, near: Neighborhood, bounds: int) -> Floats:
        """The mean of the copies that are left; of the last `bounds`, their least or one's own."""
        told, b, levels = near.values[:, near.dimension :], self._forgers, len(self) - bounds
        votes = told[: len(near.own)].copy()
        for own, _, rows, _ in near.circles:
            if rows.shape[1] > 2 * b:
                left = np.sort(told[rows], axis=1)[:, b:-b]
                votes[own, :levels] = left.cumsum(axis=1)[:, -1, :levels] / left.shape[1]
                if bounds:
                    votes[own, levels:] = np.minimum(left[:, 0, levels:], votes[own, levels:])
        return votes
