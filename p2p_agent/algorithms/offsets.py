"""Finds a site of a regression whose labels lie above or below all the others'."""

import numpy as np

from p2p_agent.algorithms.gossip import Gossip
from p2p_agent.algorithms.schedules.staged import BEGIN, RAMP
from p2p_agent.algorithms.state import State
from p2p_agent.arrays import Floats

LEAST_SITES = 4
_TRIED = 2 * BEGIN + RAMP  # rounds after which a site has had as long at its full weight
_FAR = 3.0  # standard deviations of residuals, and of predictions
_SPREADS = 7.5  # median distances from the median site, or five standard deviations
_CHANCE = 1e-3  # that half of the sites happen to agree, though their levels differ


class Offsets:
    """A site's offset is its mean residual less the median site's. It stands apart if it is beyond

    - the scatter of the site's own residuals, and a typical site's;
    - the scatter of its predictions, as a slope of its own would explain no more than that;
    - the other sites' offsets, and the fewer they are, the further.

    The model may come to serve such a site through a feature of its own, so it is tried first.
    """

    def __init__(self, state: State, votes: Gossip, sites: int) -> None:
        self._votes, self._spreads = votes, max(_SPREADS, _CHANCE ** (-1 / (sites // 2)))
        # In units of the median site's RMS residual. The first is plain, and the others levels.
        votes.declare(["usual residual", "usual offset", "usual scatter"], bounds=[])
        self._residual = state.number("mean residual")
        self.found = state.number("offset")  # in the label's unit; 0 unless it stands apart

    def measure(self, residuals: Floats, reviews: float) -> None:
        latest = np.nan_to_num(residuals.mean(axis=1), posinf=0, neginf=0)
        self._residual += (latest - self._residual) / reviews

    def compare(self, t: int, loss: Floats, typical: Floats, said: Floats) -> None:
        """From the mean square residuals, where NaN abstains, and the predictions' variance."""
        votes, residual, unit = self._votes, self._residual, np.sqrt(typical)
        usual, spread = votes["usual residual"], votes.agreed("usual offset")
        offset = np.where(np.isnan(loss), np.nan, residual / unit - usual)
        scatter = np.sqrt(np.maximum(loss - residual**2, 0)) / unit
        widest = np.max([scatter, votes.agreed("usual scatter"), np.sqrt(said) / unit], axis=0)
        apart = np.abs(offset) > np.maximum(_FAR * widest, self._spreads * spread)
        self.found[:] = np.where(apart & (t >= _TRIED), offset * unit, 0)
        usual += np.nan_to_num(np.clip(offset, -spread, spread)) / 2
        votes.follow("usual offset", np.abs(offset))
        votes.follow("usual scatter", scatter)
        votes.confine("usual residual", -1, 1)
        votes.confine("usual offset", -5, 0)
        votes.confine("usual scatter", -5, 0)
