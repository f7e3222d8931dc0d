"""Judges oracles that lie loudly."""

import numpy as np

from p2p_agent.algorithms.gossip import INTERVAL, REST, WARM_UP
from p2p_agent.algorithms.judges.suspects import Judge
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation
from p2p_agent.arrays import Bools, Floats, norms

_FAR = 10.0
_BEYOND = 4.0
_ERRATIC = 50.0
_ALIKE = 0.8
_ROUNDING = 1e-10
_MEMORY = 50  # rounds
_SETTLED = 132
_SIGNS = (
    "it is 4 times as long as typical ones have ever been",
    "it has grown tenfold since its calmest time",
    "it jumps about by 50 times the typical length",
    "it does not change when the iterate does",
)


class Size(Judge):
    """score = (share of recent rounds in which the agent was loud) - (that share around it)

    The second term keeps anyone from being named when all gradients jump at once.

    A gradient is loud if it is unusable, or if it is long and also shows one of `_SIGNS`. Length
    alone is no proof: an honest agent with unusual data keeps a long gradient while the others'
    shrink. Long means more than each of:

    - 10 times the median length. That is a level of its own, as quiet attackers drag gamma down;
    - 4 gamma, since an attacked agent can push an honest neighbor's gradient to about gamma;
    - the rounding error of the gradients that the run began with;
    - at a site whose gradients are unbounded, twice its first.
    """

    def __init__(
        self,
        setup: Setup,
        sites: bool = False,
        unbounded: bool = False,
        weights: Floats | None = None,
    ) -> None:
        """Honest `sites` show all signs but the first, as the model comes to favor the others.

        If their gradients are `unbounded`, they come in all sizes, and only growth counts. A few
        rows do not average out, so a site's limit grows as its share of the `weights` shrinks.
        """
        self._room = 1.0 if weights is None else 1 / np.clip(weights, 1e-9, 1)
        state, votes, self._excuses = setup.state, setup.votes, sites and unbounded
        self._votes, self._heeded = votes, 1 if sites else len(_SIGNS)
        votes.declare(["length"], bounds=["1 / length"], shares=["loud around"])
        self._previous = None if sites else state.vector("previous")
        self._mixed_once = setup.optimizer is not None  # between reviews
        self._place = state.number("place")  # |x| at the last review
        self._size = state.number("size")  # NaN for an unusable gradient
        self._excused = state.number("excused")
        self._usual = state.number("usual")  # the size, with its dips smoothed over
        self._calmest = state.number("calmest", np.inf)  # the least that it has been
        self._typical = state.number("typical", 1)
        self._peak = state.number("peak")  # the most that the median has been
        self._signs = state.declare("signs", (state.agents, len(_SIGNS)))
        self._loud, self.score = state.number("loud"), state.number("score")

    def review(self, seen: Observation, named: Floats, gamma: Floats) -> bool:
        t, m, faulty, votes, size = seen.t, seen.m, seen.faulty, self._votes, self._size
        if t % REST if t >= _SETTLED else not votes.due:
            return False
        if t == 0 and self._excuses:
            self._excused[:] = 2 * norms(m)
        if t == 0 or t >= WARM_UP:  # the warm-up finds the median at the common starting point
            size[:] = norms(m) if faulty is None else np.where(faulty, np.nan, norms(m))
        self._typical[:] = 1 / votes.agreed("1 / length")
        votes.propose("1 / length", -votes["length"])
        votes.vote("length", np.where(size > 0, size, np.nan))
        if t < WARM_UP:
            return False
        around = votes["loud around"]
        weight = (INTERVAL if t <= _SETTLED else REST) / min(_MEMORY, t - WARM_UP + 2 * INTERVAL)
        loud = (
            self._is_loud(seen.x, m, named, gamma) + 1e-30
        )  # the shares would reach 0 through subnormals
        self._loud += weight * (loud - self._loud)
        around += weight * (loud - around)
        if self._mixed_once:  # so `around` is much the agent's own, and can only excuse it
            self.score[:] = self._loud * (around < _ALIKE * self._loud)
        else:
            np.maximum(self._loud - around, 0, out=self.score)
        return True

    def _is_loud(self, x: Floats, m: Floats, named: Floats, gamma: Floats) -> Bools:
        size, typical, peak, signs = self._size, self._typical, self._peak, self._signs
        np.maximum(peak, typical, out=peak)
        limit = np.maximum(np.maximum(_FAR * typical, _BEYOND * gamma), _ROUNDING * peak)
        loud: Bools = ~(size <= np.maximum(limit * self._room, self._excused))
        place = norms(x)
        if loud.any():
            signs[:, 0] = size > _BEYOND * peak
            signs[:, 1] = size > _FAR * self._calmest
            if self._previous is not None:
                change = norms(m - self._previous)
                signs[:, 2] = change > np.maximum(_ERRATIC * typical, size)
                signs[:, 3] = (change == 0) & ((place != self._place) | (named > 0))
            signs[~loud] = signs[:, self._heeded :] = 0
            loud = signs.any(axis=1) | np.isnan(size)
        else:
            signs.fill(0)
        self._place[:] = place
        if self._previous is not None:
            self._previous[:] = m
        np.fmax(size, 0.7 * self._usual, out=self._usual)
        np.minimum(self._calmest, np.maximum(self._usual, typical), out=self._calmest)
        return loud

    def evidence(self, row: int) -> str:
        size, typical = self._size[row], self._typical[row]
        latest = "is unusable" if np.isnan(size) else f"has length {size:.3g}"
        signs = [sign for sign, seen in zip(_SIGNS, self._signs[row], strict=True) if seen]
        return (
            f"Its gradient was far too long or unusable in {self._loud[row]:.0%} of recent rounds; "
            f"the latest {latest} against a typical {typical:.3g}"
            f"{''.join(f', and {sign}' for sign in signs[:1])}."
        )
