"""Cox's proportional hazards, with a baseline for each site. Rows run from the latest time down."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from p2p_agent.arrays import Floats, Ints
from p2p_agent.problems.glm.families import Family
from p2p_agent.problems.glm.site import Point, Site

_FLOOR = -300.0  # of a score below the site's highest, so that no risk set is 0


class Cox(Family):
    """The rounds' loss: the partial likelihood of a batch by itself. A label is 1 for an event."""

    bounds, title, ratio, curvatures = (0, 1), "cox", "hazard ratio", (0.0, math.inf)

    def loss(self, scores: Floats, labels: Floats) -> Floats:
        return labels * (np.logaddexp.accumulate(scores, axis=-1) - scores)

    def slope(self, scores: Floats, labels: Floats) -> Floats:
        steps = np.where(labels > 0, -np.logaddexp.accumulate(scores, axis=-1), -np.inf)
        hazard = np.logaddexp.accumulate(steps[..., ::-1], axis=-1)[..., ::-1]
        return np.asarray(np.exp(scores + hazard) - labels)

    def mean(self, scores: Floats) -> Floats:
        """The hazard, against that of a score of 0."""
        return np.exp(scores)

    def level(self, scores: Floats, labels: Floats) -> float:
        """The baseline hazard takes it up."""
        return 0.0

    def curvature(self, scores: Floats) -> Floats:
        raise NotImplementedError("the rows of a risk set do not curve apart")


class _Ties(NamedTuple):
    group: Ints  # of each row: rows with one time share it
    starts: Ints  # each group's first row
    of_events: Ints  # the group of each event
    gone: Floats  # for each event, the share of its tied events that Efron takes to be over
    events: Floats  # in each group


@dataclass(frozen=True)
class Stratum(Site):
    """The partial likelihood with Efron's correction for ties."""

    times: Floats = field(kw_only=True)

    @cached_property
    def _ties(self) -> _Ties:
        new = np.append(True, self.times[1:] != self.times[:-1])
        group, starts = np.cumsum(new) - 1, np.flatnonzero(new)
        events, of_events = np.add.reduceat(self.labels, starts), group[self.labels > 0]
        rank = np.arange(len(of_events)) - np.searchsorted(of_events, of_events)
        return _Ties(group, starts, of_events, rank / events[of_events], events)

    def _at_risk(self, values: Floats) -> Floats:
        """For each event, the sum of the values (rows, k) of those at risk."""
        _, starts, of_events, gone, _ = self._ties
        everyone = np.cumsum(np.add.reduceat(values, starts), axis=0)
        tied = np.add.reduceat(values * self.labels[:, None], starts)
        return np.asarray(everyone[of_events] - gone[:, None] * tied[of_events])

    def _lived_through(self, values: Floats) -> Floats:
        """The transpose: for each row, the sum of the values of the events it was at risk for."""
        group, starts, of_events, gone, _ = self._ties
        each, over = np.zeros((2, len(starts), values.shape[1]))
        np.add.at(each, of_events, values)
        np.add.at(over, of_events, gone[:, None] * values)
        since = np.cumsum(each[::-1], axis=0)[::-1]
        return np.asarray(since[group] - self.labels[:, None] * over[group])

    def _risks(self, scores: Floats) -> tuple[Floats, Floats]:
        """Each row's and each risk set's, as columns."""
        risks = np.exp(np.maximum(scores - scores.max(), _FLOOR)).T
        return risks, self._at_risk(risks)

    def _centered(self) -> Floats:
        features = np.concatenate([block for _, block in self.blocks()])
        return np.asarray(features - features.mean(axis=0))

    def loss(self, scores: Floats) -> float:
        risks, totals = self._risks(scores)
        return float((self._event_weights * np.log(totals / risks[self.labels > 0])).sum())

    @property
    def _event_weights(self) -> Floats:
        """A row's weight counts for its own event, and not in the risk sets."""
        return self.weigh(self.labels)[self.labels > 0, None]

    def point(self, scores: Floats) -> Point:
        features, (risks, totals) = self._centered(), self._risks(scores)
        means = self._at_risk(risks * features) / totals
        expected = risks * self._lived_through(self._event_weights / totals)
        hessian = (expected * features).T @ features - (self._event_weights * means).T @ means
        gradient = (expected[:, 0] - self.weigh(self.labels)) @ features
        return Point(self.loss(scores), gradient, hessian)

    def scatter(self, scores: Floats) -> Floats:
        """Of Lin and Wei's score residuals, with ties treated as in the likelihood."""
        features, (risks, totals), ties = self._centered(), self._risks(scores), self._ties
        means = self._at_risk(risks * features) / totals
        of_group = np.zeros((len(ties.starts), features.shape[1]))
        np.add.at(of_group, ties.of_events, means / ties.events[ties.of_events, None])
        residuals = self.labels[:, None] * (features - of_group[ties.group]) - risks * (
            features * self._lived_through(1 / totals) - self._lived_through(means / totals)
        )
        return np.asarray(residuals.T @ residuals)

    def pairs(self, scores: Floats) -> tuple[float, float]:
        """Harrell's concordant pairs, in which a tie counts half, and all that can be compared."""
        group, starts, of_events, _, events = self._ties
        order = np.lexsort((self.labels, group))  # at one time, the censored outlive the events
        ranks = np.unique(scores[0].round(10), return_inverse=True)[1]
        outliving = (np.append(starts[1:], len(self)) - events.astype(int))[of_events]
        own, count, concordant = ranks[self.labels > 0], len(self), 0.0
        for bit in range(count.bit_length()):  # those who outlive one are a few aligned blocks
            keys, asks = np.sort((np.arange(count) >> bit) * count + ranks[order]), outliving >> bit
            block = asks[asks & 1 == 1] - 1
            for side in ("left", "right"):
                lower = np.searchsorted(keys, block * count + own[asks & 1 == 1], side)
                concordant += float((lower - (block << bit)).sum()) / 2
        return concordant, float(outliving.sum())
