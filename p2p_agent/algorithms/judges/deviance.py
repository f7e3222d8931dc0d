"""Judges sites whose labels contradict the model that the other sites have learned."""

from abc import abstractmethod

import numpy as np

from p2p_agent.algorithms.gossip import LONG_REST, REST, WARM_UP
from p2p_agent.algorithms.judges.suspects import Judge
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation
from p2p_agent.arrays import Bools, Floats

SURE = 3.0  # standard errors
_READY = 110  # rounds for a first model to be learned
_EAGER = 200  # rounds after which costly reviews grow rarer
_MEMORY = 4  # reviews
_MIXINGS = 7  # reviews, if each may be the next round: a rare class takes some to be learned
_MINORITY = 1 / 3  # of the sites: so few cannot make a paradox of their labels
_WEIGHT = 0.35  # of the latest review in the score: two in a row name a site


class Deviance(Judge):
    """Scores the shared model on a fresh sample of a site's rows. Beyond the noise of so few,

    - its deviance must not be far above the median site's, as a subclass measures that; and
    - its labels must not run against the predictions, with a negative correlation, unless many
      sites' do, as they would under Simpson's paradox.
    """

    def __init__(self, setup: Setup, rows: Floats, costly: bool) -> None:
        state, self._votes = setup.state, setup.votes
        self._rows, self._costly = np.maximum(rows, 1), costly
        self._votes.declare(["loss"], bounds=[], shares=["agreement"])
        # Of the deviance, its square, wrong answers, and the products of predictions and labels.
        self._means = state.declare("fit means", (state.agents, 6))
        self._typical, self.score = state.number("typical loss", 1), state.number("fit score")
        self._patience = _MIXINGS if setup.optimizer else _MEMORY
        self._reviews = state.declare("fit reviews", (1,))

    @abstractmethod
    def _measure(self, outputs: Floats, labels: Floats, reviews: float) -> tuple[Floats, ...]:
        """Each row's deviance, whether it is wrong, its prediction and its label in that shape."""

    @abstractmethod
    def _misfit(self, t: int, loss: Floats, agreement: Floats) -> Bools:
        """Whose mean `loss` is far from the typical. `agreement` is in standard errors."""

    def review(self, seen: Observation, named: Floats, gamma: Floats) -> bool:
        searching = seen.t < WARM_UP and self._votes.due
        rest = LONG_REST if self._costly and seen.t > _EAGER else REST
        if seen.t % rest and not searching:
            return False
        # While the loss falls fast, an average would hold on to the start.
        self._reviews += seen.t > _READY - _MEMORY * REST
        reviews = min(max(self._reviews.item(), 1), _MEMORY)
        losses, wrong, *pair = self._measure(*seen.oracles.predictions(seen.x), reviews)
        said, meant = (z - z.mean(axis=2, keepdims=True) for z in pair)
        products = [(a * b).sum(axis=1) for a, b in [(said, meant), (said, said), (meant, meant)]]
        latest = np.stack([losses, losses**2, wrong, *products], axis=1).mean(axis=2)
        self._means += (np.nan_to_num(latest, posinf=1e300) - self._means) / reviews
        usable = True if seen.faulty is None else ~seen.faulty
        loss = np.where(usable, self._means[:, 0], np.nan)
        self._typical[:] = self._votes.agreed("loss")
        (self._votes.vote if searching else self._votes.follow)("loss", loss)

        distinct = 1 / (1 / self._rows + 1 / (_MEMORY * losses.shape[1]))
        agreement = np.sqrt(np.maximum(distinct - 3, 0)) * np.arctanh(0.999 * self._correlation())
        around = self._votes["agreement"]
        against = (agreement < -SURE) & ~(around < -_MINORITY)
        around += (np.clip(agreement / SURE, -1, 1) * usable - around) / 2
        at_odds = (self._misfit(seen.t, loss, agreement) | against) & usable
        if seen.t < _READY or self._reviews[0] < self._patience:
            return False
        self.score += _WEIGHT * (at_odds + 1e-30 - self.score)
        return True

    def _correlation(self) -> Floats:
        *_, covariance, said, meant = self._means.T
        ratio: Floats = covariance / np.sqrt(said * meant)
        return np.where(np.isfinite(ratio), ratio, 0)
