"""When a site's deviance is far from the median site's: for classes, and for numbers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from p2p_agent.algorithms.judges.deviance import SURE, Deviance
from p2p_agent.algorithms.setup import Setup
from p2p_agent.arrays import Bools, Floats, log_softmax

_USELESS = 2 / 3  # of the way from a typical site's loss to that of guessing
_MARGIN = 0.2  # the least of that, in nats
_FAR = 4.0  # typical residuals
_FEW = 10  # rows, from which nothing follows
_LEAST_SITES = 4  # to tell one that is shifted
_TRIED = 450  # rounds by which a site has long counted in full
_APART = 3.0  # standard deviations of residuals, and of predictions
_SPREADS = 7.5  # median distances from the median site, or five standard deviations
_CHANCE = 1e-3  # that half of the sites happen to agree, though their levels differ


class OfClasses(Deviance):
    """Far is little better than guessing, and much worse than most sites.

    Class balance is discounted: a class's probability is divided by its mean over the network, in
    which each site counts by its influence on the model. So a site that holds only a rare class
    passes, as long as its rows look like that class.
    """

    def __init__(self, setup: Setup, rows: Floats, costly: bool, classes: Sequence[str]) -> None:
        super().__init__(setup, rows, costly)
        self._classes, self._influence = classes, setup.influence
        self._shares = [f"share of class {at}" for at in range(len(classes))]
        self._votes.declare([], bounds=[], shares=self._shares)
        self._confused = setup.state.declare("confused", (len(rows), 2))  # a label, and its look

    def _measure(self, outputs: Floats, labels: Floats, reviews: float) -> tuple[Floats, ...]:
        if outputs.shape[1] == 1:
            outputs = np.concatenate([-outputs / 2, outputs / 2], axis=1)
        shares = self._votes.span(self._shares)
        own = np.nan_to_num(np.exp(log_softmax(outputs)).mean(axis=2))
        balance = np.maximum(shares, 1e-6 * shares.max(axis=1, keepdims=True, initial=1e-30))
        scores = log_softmax(outputs - np.log(balance)[:, :, None])
        shares += (self._influence()[:, None] * own - shares) / 2
        truth = np.equal(np.arange(len(self._classes))[:, None], labels[:, None]).astype(float)
        probabilities, agents = np.exp(scores), np.arange(len(scores))
        label = (truth * (1 - probabilities)).sum(axis=2).argmax(axis=1)
        looks = (probabilities * truth[agents, label][:, None]).sum(axis=2)
        looks[agents, label] = -1
        self._confused[:] = np.c_[label, looks.argmax(axis=1)]
        wrong = probabilities.argmax(axis=1) != labels
        return -(scores * truth).sum(axis=1), wrong, probabilities, truth

    def _misfit(self, t: int, loss: Floats, agreement: Floats) -> Bools:
        _, square, wrong, _, _, variety = self._means.T
        classes, typical, rows = len(self._classes), self._typical, self._rows
        limit = typical + np.maximum(_MARGIN, _USELESS * (math.log(classes) - typical))
        # The discount is not exact. Allow for that if most labels are met, and again if there is
        # one class only and nothing in its order to hold against it.
        one_sided = 1 - variety * classes / (classes - 1)
        limit += ((wrong < 0.5) + one_sided**2 * (agreement > -SURE / 2)) / classes
        error = np.sqrt((np.maximum(square - loss**2, 0) + 4 / rows) / rows)
        return np.asarray(loss - 2 * error > limit, np.bool_)

    def evidence(self, row: int) -> str:
        label, look = (self._classes[int(at)][:60] for at in self._confused[row])
        return (
            f"The other sites' model contradicts {self._means[row, 2]:.0%} of its labels; above "
            f"all, its rows labelled {label!r} look like {look!r}. Check how it codes its labels "
            "and features."
        )


class OfNumbers(Deviance):
    """Far is several typical residuals, in labels that have the wrong sign or do not follow the
    predictions. A slope of its own is an honest difference.

    `standardize` turns outputs and labels into means and labels whose noise has one scale.
    """

    def __init__(
        self,
        setup: Setup,
        rows: Floats,
        costly: bool,
        standardize: Callable[[Floats, Floats], tuple[Floats, Floats]] = lambda *same: same,
    ) -> None:
        super().__init__(setup, rows, costly)
        self._standardize = standardize

    def _measure(self, outputs: Floats, labels: Floats, reviews: float) -> tuple[Floats, ...]:
        means, labels = self._standardize(outputs, labels[:, None])
        self._residuals, self._weight = (labels - means)[:, 0], reviews
        return self._residuals**2, ((means * labels)[:, 0] < 0).astype(float), means, labels

    def _misfit(self, t: int, loss: Floats, agreement: Floats) -> Bools:
        _, _, wrong, _, said, _ = self._means.T
        unrelated = (said > _FAR * self._typical) & (self._correlation() < 0.5)
        far = np.greater(loss, _FAR**2 * self._typical)
        misfit: Bools = far & (unrelated & (self._rows > _FEW) | (wrong > 0.9))
        return misfit

    def evidence(self, row: int) -> str:
        return (
            f"Its labels miss the other sites' model by {math.sqrt(self._means[row, 0]):.3g}, "
            f"against a typical {math.sqrt(self._typical[row]):.3g}; their correlation with it is "
            f"{self._correlation()[row]:+.2f}. Check the sign and the unit of its label."
        )


class OfLevels(OfNumbers):
    """Far is also a mean residual that differs from the median site's by more than

    - the scatter of the site's own residuals, and a typical site's;
    - the scatter of its predictions, as a slope of its own would explain no more than that;
    - the other sites' do, and the fewer they are, the more.

    The model may come to serve such a site through a feature of its own, so it is tried first.
    """

    @classmethod
    def among(cls, sites: int) -> type[OfNumbers]:
        return cls if sites >= _LEAST_SITES else OfNumbers

    def __init__(self, setup: Setup, *arguments: Any) -> None:
        super().__init__(setup, *arguments)
        self._spreads = max(_SPREADS, _CHANCE ** (-1 / (len(setup.graph) // 2)))
        # In units of the median site's RMS residual. The first is plain, and the others levels.
        self._votes.declare(["usual residual", "usual offset", "usual scatter"], bounds=[])
        self._residual = setup.state.number("mean residual")
        self._offset = setup.state.number("offset")  # 0 unless it stands apart

    def _misfit(self, t: int, loss: Floats, agreement: Floats) -> Bools:
        votes, residual, unit = self._votes, self._residual, np.sqrt(self._typical)
        latest = np.nan_to_num(self._residuals.mean(axis=1), posinf=0, neginf=0)
        residual += (latest - residual) / self._weight
        usual, spread = votes["usual residual"], votes.agreed("usual offset")
        offset = np.where(np.isnan(loss), np.nan, residual / unit - usual)
        scatter, said = np.sqrt([np.maximum(loss - residual**2, 0), self._means[:, 4]]) / unit
        widest = np.max([scatter, votes.agreed("usual scatter"), said], axis=0)
        apart = np.abs(offset) > np.maximum(_APART * widest, self._spreads * spread)
        self._offset[:] = np.where(apart & (t >= _TRIED), offset * unit, 0)
        usual += np.nan_to_num(np.clip(offset, -spread, spread)) / 2
        votes.confine("usual residual", -1, 1)
        for name, measured in [("usual offset", np.abs(offset)), ("usual scatter", scatter)]:
            votes.follow(name, measured)
            votes.confine(name, -5, 0)
        shifted: Bools = (self._offset != 0) & (self._rows > _FEW)
        return super()._misfit(t, loss, agreement) | shifted

    def evidence(self, row: int) -> str:
        if not (offset := self._offset[row]) or self._correlation()[row] <= 0:
            return super().evidence(row)
        return (
            f"Its labels lie {abs(offset):.3g} {'above' if offset > 0 else 'below'} what the "
            "other sites' model predicts, where a typical residual is "
            f"{math.sqrt(self._typical[row]):.3g}. Check the zero and the unit of its label and"
            " features. If the difference is real, add a feature that explains it."
        )
