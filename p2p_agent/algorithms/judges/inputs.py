"""Judges sites whose inputs are stuck or shifted. A network fits such rows beside the others'."""

import numpy as np

from p2p_agent.algorithms.gossip import WARM_UP
from p2p_agent.algorithms.judges.suspects import Judge
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation
from p2p_agent.arrays import Floats

_SHIFT = 0.3  # of the median site's range
_FINE = 8.0  # a level's unit, in which a range's place is told
_MOST = 0.6  # of the sites around, if it is to be no site's fault
_WEIGHT = 0.35  # of the latest review in the score: two in a row name a site


class Inputs(Judge):
    """Stuck is one value in every entry of dozens of rows. Shifted is a range whose ends both lie
    well above the median site's, or both below, as after a forgotten normalization.

    Darker pictures or another mix of classes move one end at most.
    """

    def __init__(self, setup: Setup) -> None:
        self._votes, state = setup.votes, setup.state
        self._votes.declare(["input range", "input place"], bounds=[], shares=["odd inputs"])
        self._ends = state.declare("input ends", (state.agents, 4))  # its own, and the median's
        self.score = state.number("input score")

    def review(self, seen: Observation, named: Floats, gamma: Floats) -> bool:
        votes, (low, high, stuck) = self._votes, seen.oracles.input_ranges().T
        width = votes.agreed("input range")
        usual = width * np.sinh(votes["input place"] / _FINE)
        self._ends[:] = np.c_[low, high, usual, usual + width]
        moves = (self._ends[:, :2] - self._ends[:, 2:]) / width[:, None]
        odd = (moves.min(axis=1) > _SHIFT) | (moves.max(axis=1) < -_SHIFT)
        odd = (odd & (seen.t >= WARM_UP)) | (stuck > 0)
        self._ends[stuck > 0, :2] = 0
        own = np.where(high > low, high - low, np.nan)
        votes.follow("input range", own)
        votes.follow("input place", np.exp(_FINE * np.arcsinh(low / own)))
        around = votes["odd inputs"]
        if seen.t:
            self.score += _WEIGHT * ((odd & (around < _MOST)) + 1e-30 - self.score)
        around += 2 / 3 * (odd - around)
        return True

    def evidence(self, row: int) -> str:
        low, high, *usual = self._ends[row]
        if low == high:
            return "Every entry of its inputs has one and the same value. Check how it reads them."
        return (
            f"Its inputs run from {low:.2g} to {high:.2g}, and a typical site's from about"
            f" {usual[0]:.1g} to {usual[1]:.1g}. Check how it scales them."
        )
