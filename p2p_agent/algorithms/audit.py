"""Judges oracles whose answers are not the gradients of the problem's loss on any data."""

import math

import numpy as np

from p2p_agent.algorithms.gossip import WARM_UP, Gossip
from p2p_agent.algorithms.judges.slope import PROMISE, broken_promises
from p2p_agent.algorithms.judges.suspects import Judge
from p2p_agent.algorithms.state import Observation, State, Traits
from p2p_agent.arrays import Bools, Floats, norms

_ROUNDING = 1e-9
_FAR = 1e30  # so far out that only the regularization still curves a classifier's loss
_WEIGHT = 0.4  # of the latest test in the score: two failures in a row name an agent
_FINDINGS = (
    "stays the same when the model changes",
    "curves the wrong way, as if its sign were flipped",
)
_OF_CLASSIFIERS = (
    "grows without bound as the model does",
    "promises more gain than its loss has to give",
)
_OF_REGRESSIONS = ("is not the slope of the loss on its own rows",)


class Audit(Judge):
    """On one sample, whatever the rows are, the gradient g of a convex problem of ours

    - changes when x does, which stealth and constant answers fail;
    - has (g(y) - g(x)) . (y - x) >= 0, which a sign flip fails;
    - for a classifier, grows only by the regularization that all agents share, which a decoy fails;
    - for one of K classes, has -g(x) . x <= f(0) - f(x) <= log K, which a steady push fails;
    - for a regression, is the slope of the loss, as in `Slope`, which a decoy and a push fail.

    So unusual data cannot fail an audit. It takes place when the schedules probe the curvature, and
    reads their probes.

    A regression's gradient has no bound, and sites come in all sizes. As the audit shows it to be
    the slope of the site's own loss, its length is excused unless it has doubled since the start.
    """

    def __init__(self, state: State, votes: Gossip, traits: Traits, excused: Floats) -> None:
        self._votes, self._classes = votes, len(traits.classes)
        self._curvature = traits.regularization * math.sqrt(traits.dimension)
        self._regresses = traits.rows is not None and not self._classes
        self._excused = excused if self._regresses and traits.sites else None
        votes.declare(["far curvature", "gain"] if self._classes else [], bounds=[])
        votes.declare([PROMISE] if self._regresses else [], bounds=[])
        self.score, self._finding = state.number("audit score"), state.number("audit finding")

    def review(self, seen: Observation, named: Floats, gamma: Floats) -> bool:
        if not seen.probes:
            return False
        length = norms(seen.m)
        if seen.t == 0 and self._excused is not None:
            self._excused[:] = 2 * length
        deaf, concave = length > 0, np.zeros(len(length), np.bool_)
        for move, change in seen.probes:
            deaf &= ~change.any(axis=1)
            concave |= np.vecdot(move, change) < -_ROUNDING * norms(move) * length
        findings = np.array([deaf, concave, *self._of_the_loss(seen)])
        failed = findings.any(axis=0)
        self._finding[failed] = findings.argmax(axis=0)[failed]
        self.score += _WEIGHT * (failed + 1e-30 - self.score)  # it would reach 0 by subnormals
        return seen.t >= WARM_UP

    def _of_the_loss(self, seen: Observation) -> tuple[Bools, ...]:
        if self._regresses:
            return (broken_promises(seen, self._votes)[1],)
        return self._of_classifiers(seen) if self._classes else ()

    def _of_classifiers(self, seen: Observation) -> tuple[Bools, Bools]:
        """Both bounds also give way to the median, should all gradients be in another unit."""
        votes, settled = self._votes, seen.t >= WARM_UP
        curvature = norms(seen.change(np.full_like(seen.x, _FAR))) / _FAR
        gain = -np.vecdot(seen.m, seen.x)
        usual = np.maximum(votes.agreed("far curvature"), self._curvature)
        steepest = np.maximum(4 * usual, _ROUNDING * norms(seen.m))
        most = np.maximum(10 * votes.agreed("gain"), math.log(self._classes))
        votes.vote("far curvature", curvature)
        votes.follow("gain", np.where(gain != 0, np.abs(gain), np.nan))
        return settled & (curvature > steepest), settled & (gain > most)

    def evidence(self, row: int) -> str:
        findings = _FINDINGS + (_OF_CLASSIFIERS if self._classes else _OF_REGRESSIONS)
        finding = findings[int(self._finding[row])]
        return f"Its gradient {finding}. No rows can cause that: check the code that computes it."
