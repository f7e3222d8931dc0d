"""A site whose intercept stays with it. The other terms come out as with site effects."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.problems.glm.site import Point, Site

_STEPS, _CLOSE = 100, 1e-13
_ENDLESS = 60.0  # a score that stands for infinity


@dataclass(frozen=True)
class Profiled(Site):
    """Its loss is the least over its own intercept, so the shared one has no effect on it."""

    @classmethod
    def of(cls, site: Site) -> Self:
        return cls(**{field.name: getattr(site, field.name) for field in fields(site)})

    def scores(self, x: Floats) -> Floats:
        scores, family, labels = super().scores(x), self.family, self.labels[None]
        if not len(self):
            return scores
        for bound, sign in zip(family.bounds, (-1, 1), strict=True):
            if (labels == bound).all():
                return np.full_like(scores, sign * _ENDLESS)
        scores -= scores.mean()
        scores += family.level(scores, self.labels)
        reach = np.inf if family.free_variance else 1.0
        for _ in range(_STEPS):
            step = family.slope(scores, labels).sum() / family.curvature(scores).sum()
            scores -= np.clip(step, -reach, reach)
            if not abs(step) > _CLOSE * max(1, np.abs(scores).max()):
                break
        return scores

    def _centered(self, scores: Floats) -> Site:
        """The intercept takes up the features' mean, weighted by the curvature."""
        features = np.concatenate([block for _, block in self.blocks()])
        curvature = self.family.curvature(scores[0]) + 1e-300
        centered = features - curvature @ features / curvature.sum()
        return Site(self.family, centered, self.labels, self.offsets)

    def point(self, scores: Floats) -> Point:
        return self._centered(scores).point(scores)

    def scatter(self, scores: Floats) -> Floats:
        return self._centered(scores).scatter(scores)
