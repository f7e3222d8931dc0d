"""Judges sites whose labels contradict the model that the other sites have learned."""

import math
from collections.abc import Callable

import numpy as np

from p2p_agent.algorithms.gossip import WARM_UP, Gossip
from p2p_agent.algorithms.judges.slope import LONG_REST
from p2p_agent.algorithms.judges.suspects import REST, Judge
from p2p_agent.algorithms.offsets import LEAST_SITES, Offsets
from p2p_agent.algorithms.state import Observation, State, Traits
from p2p_agent.arrays import Bools, Floats, log_softmax

_READY = 110  # rounds for a first model to be learned
_EAGER = 200  # rounds after which a neural network, whose reviews are costly, has a third of them
_MEMORY = 4  # reviews
_SURE = 3.0  # standard errors
_USELESS = 2 / 3  # of the way from a typical site's loss to that of guessing
_MARGIN = 0.2  # the least of that, in nats
_FAR = 4.0  # typical residuals
_MINORITY = 1 / 3  # of the sites: so few cannot make a paradox of their labels
_WEIGHT = 0.35  # of the latest review in the score: two in a row name a site


class Fit(Judge):
    """A site is at odds with the model if, beyond the noise of the rows that it has,

    - its labels run against the predictions, with a negative correlation, and most sites' do
      not, as they would under Simpson's paradox; or
    - its classes are predicted little better than by guessing, and far worse than most sites'; or
    - its residuals are several times most sites', and its labels have the wrong sign, or do not
      follow the predictions; or
    - its labels are shifted by several residuals, where the other sites agree: see `Offsets`.

    Class balance is discounted: a class's probability is divided by its mean over the network, in
    which each site counts by its `influence` on the model. So a site that holds only a rare class
    passes, as long as its rows look like that class.
    """

    def __init__(
        self, state: State, votes: Gossip, traits: Traits, influence: Callable[[], Floats]
    ) -> None:
        self._influence, self._costly = influence, traits.layers is not None
        assert traits.rows is not None
        self._votes, self._classes, self._rows = votes, traits.classes, np.maximum(traits.rows, 1)
        self._shares = [f"share of class {at}" for at in range(len(traits.classes))]
        votes.declare(["loss", "agreement", *self._shares], bounds=[])
        self._means = state.declare("fit means", (state.agents, 6))
        self._confused = state.declare("confused", (state.agents, 2))  # a label, and its look
        self._typical, self.score = state.number("typical loss", 1), state.number("fit score")
        self._reviews = state.declare("fit reviews", (1,))
        self._offsets = None
        if traits.sites and traits.convex and not traits.classes and traits.agents >= LEAST_SITES:
            self._offsets = Offsets(state, votes, traits.agents)

    def review(self, seen: Observation, named: Floats, gamma: Floats) -> bool:
        searching = seen.t < WARM_UP and self._votes.due
        rest = LONG_REST if self._costly and seen.t > _EAGER else REST
        if seen.t % rest and not searching:
            return False
        outputs, labels = seen.oracles.predictions(seen.x)
        if self._classes:
            losses, outputs, truth = self._discounted(outputs, labels)
            wrong = outputs.argmax(axis=1) != labels
        else:
            losses, truth = (outputs[:, 0] - labels) ** 2, labels[:, None]
            wrong = outputs[:, 0] * labels < 0
        said, meant = (z - z.mean(axis=2, keepdims=True) for z in (outputs, truth))
        products = [(a * b).sum(axis=1) for a, b in [(said, meant), (said, said), (meant, meant)]]
        latest = np.stack([losses, losses**2, wrong, *products], axis=1).mean(axis=2)

        # While the loss falls fast, an average would hold on to the start.
        self._reviews += seen.t > _READY - _MEMORY * REST
        reviews = min(max(self._reviews.item(), 1), _MEMORY)
        self._means += (np.nan_to_num(latest, posinf=1e300) - self._means) / reviews
        usable = True if seen.faulty is None else ~seen.faulty
        loss = np.where(usable, self._means[:, 0], np.nan)
        self._typical[:] = self._votes.agreed("loss")
        (self._votes.vote if searching else self._votes.follow)("loss", loss)
        if self._offsets:
            self._offsets.measure(labels - outputs[:, 0], reviews)
            self._offsets.compare(seen.t, loss, self._typical, said=self._means[:, 4])
        agreement = self._agreement(_MEMORY * labels.shape[1])
        around = self._votes["agreement"]  # a plain number, which mixing averages
        paradox = around < -_MINORITY
        around += (np.clip(agreement / _SURE, -1, 1) * usable - around) / 2
        if seen.t < _READY or reviews < _MEMORY:
            return False
        at_odds = self._misfit(agreement) | ((agreement < -_SURE) & ~paradox)
        self.score += _WEIGHT * ((at_odds & usable) + 1e-30 - self.score)
        return True

    def _discounted(self, scores: Floats, labels: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's loss, its probabilities and its one-hot label, were all classes as common."""
        if scores.shape[1] == 1:
            scores = np.concatenate([-scores / 2, scores / 2], axis=1)
        shares = self._votes.span(self._shares)  # plain numbers, which mixing averages
        own = np.nan_to_num(np.exp(log_softmax(scores)).mean(axis=2))
        balance = np.maximum(shares, 1e-6 * shares.max(axis=1, keepdims=True, initial=1e-30))
        scores = log_softmax(scores - np.log(balance)[:, :, None])
        shares += (self._influence()[:, None] * own - shares) / 2
        truth = np.equal(np.arange(len(self._classes))[:, None], labels[:, None]).astype(float)
        probabilities, agents = np.exp(scores), np.arange(len(scores))
        label = (truth * (1 - probabilities)).sum(axis=2).argmax(axis=1)
        looks = (probabilities * truth[agents, label][:, None]).sum(axis=2)
        looks[agents, label] = -1
        self._confused[:] = np.c_[label, looks.argmax(axis=1)]
        return -(scores * truth).sum(axis=1), probabilities, truth

    def _correlation(self) -> Floats:
        *_, covariance, said, meant = self._means.T
        ratio: Floats = covariance / np.sqrt(said * meant)
        return np.where(np.isfinite(ratio), ratio, 0)

    def _agreement(self, sampled: int) -> Floats:
        """The correlation, in standard errors."""
        distinct = 1 / (1 / self._rows + 1 / sampled)
        errors: Floats = np.sqrt(np.maximum(distinct - 3, 0))
        return errors * np.arctanh(0.999 * self._correlation())

    def _misfit(self, agreement: Floats) -> Bools:
        loss, square, wrong, _, said, variety = self._means.T
        typical, rows = self._typical, self._rows
        if not self._classes:
            # A slope of its own is an honest difference.
            unrelated = (said > _FAR * typical) & (self._correlation() < 0.5) & (rows > 10)
            misfit = (loss > _FAR**2 * typical) & (unrelated | (wrong > 0.9))
            if self._offsets:
                misfit |= (self._offsets.found != 0) & (rows > 10)
        else:
            classes = len(self._classes)
            limit = typical + np.maximum(_MARGIN, _USELESS * (math.log(classes) - typical))
            # The discount is not exact. Allow for that if most labels are met, and again if there
            # is one class only and nothing in its order to hold against it.
            one_sided = 1 - variety * classes / (classes - 1)
            limit += ((wrong < 0.5) + one_sided**2 * (agreement > -_SURE / 2)) / classes
            error = np.sqrt((np.maximum(square - loss**2, 0) + 4 / rows) / rows)
            misfit = loss - 2 * error > limit
        return np.asarray(misfit, np.bool_)

    def evidence(self, row: int) -> str:
        loss, _, wrong, *_ = self._means[row]
        if self._offsets and (offset := self._offsets.found[row]) and self._correlation()[row] > 0:
            return (
                f"Its labels lie {abs(offset):.3g} {'above' if offset > 0 else 'below'} what the "
                "other sites' model predicts, where a typical residual is "
                f"{math.sqrt(self._typical[row]):.3g}. Check the zero and the unit of its label and"
                " features. If the difference is real, add a feature that explains it."
            )
        if not self._classes:
            return (
                f"Its labels miss the other sites' model by {math.sqrt(loss):.3g}, against a "
                f"typical {math.sqrt(self._typical[row]):.3g}; their correlation with it is "
                f"{self._correlation()[row]:+.2f}. Check the sign and the unit of its label."
            )
        label, look = (self._classes[int(at)][:60] for at in self._confused[row])
        return (
            f"The other sites' model contradicts {wrong:.0%} of its labels; above all, its rows "
            f"labelled {label!r} look like {look!r}. Check how it codes its labels and features."
        )
