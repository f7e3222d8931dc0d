"""Votes for a run that has too few rounds to search for a level stride by stride."""

from collections.abc import Sequence

import numpy as np

from p2p_agent.algorithms.gossip import Gossip
from p2p_agent.algorithms.state import State
from p2p_agent.arrays import Floats

_EDGES = np.arange(-18.0, 22.0)  # logarithms, for numbers from 4e-8 to 5e8
_UPPER = 0.7
_WEIGHT = 0.5  # of a new measurement


class Tally(Gossip):
    """Each level travels with a histogram, the share of agents below each edge, and is its median.

    Mixing averages histograms, so one exchange gives the median of a neighborhood, and an oracle
    controls its own share and no size. A measurement is spread over the width of a bin, so that
    reading between the edges gives it back to within a tenth.
    """

    def __init__(self, state: State, cautious: bool, forgers: int = 0) -> None:
        super().__init__(state, cautious, forgers)
        self._bins: dict[str, list[str]] = {}

    def declare(self, levels: list[str], bounds: list[str], shares: Sequence[str] = ()) -> None:
        new = {level: [f"{level} below {edge}" for edge in _EDGES] for level in levels}
        self._bins |= new
        super().declare(
            levels, bounds, [*shares, *(name for bins in new.values() for name in bins)]
        )

    def open(self, t: int, columns: Floats) -> None:
        super().open(t, columns)
        for name in self._bins:
            self[name][:] = np.nan_to_num(self.quantile(name, 0.5))

    def quantile(self, name: str, share: float) -> Floats:
        """As a level. NaN until some agent has voted."""
        below = self.span(self._bins[name]).astype(np.float64)
        wanted, agents = share * below[:, -1], np.arange(len(below))
        edge = np.maximum((below >= wanted[:, None]).argmax(axis=1), 1)
        low, high = below[agents, edge - 1], below[agents, edge]
        level: Floats = _EDGES[edge] - np.clip((high - wanted) / (high - low), 0, 1)
        return level

    def at_best(self, name: str) -> Floats:
        return np.exp(np.nan_to_num(self.quantile(name, _UPPER)))

    def vote(self, name: str, measured: Floats) -> None:
        """NaN abstains."""
        below = self.span(self._bins[name])
        level = np.clip(np.log(measured, dtype=np.float64), _EDGES[1], _EDGES[-2])[:, None]
        own = np.clip(_EDGES - level + 0.5, 0, 1)
        below += _WEIGHT * np.nan_to_num(own - below)

    follow = vote
