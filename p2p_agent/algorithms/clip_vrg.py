"""CLIP-VRG: Algorithm 1 of Yu and Kar, arXiv:2210.15821."""

import math

import numpy as np

from p2p_agent.algorithms import voting
from p2p_agent.algorithms.mixing import Neighborhood
from p2p_agent.algorithms.rule import Ask, Rule
from p2p_agent.algorithms.suspicion import Suspicion
from p2p_agent.algorithms.tuning import Tuner
from p2p_agent.arrays import Floats
from p2p_agent.settings.algorithms import ClipVrgSettings


class ClipVrg(Rule):
    """v = (1 - eta) v + eta m;  z = x - alpha min(1, gamma / |v|) v;  x = sum_j w_ij z_j

    An agent with no usable gradient keeps its v and takes no step: it only relays. One in
    quarantine relays too, and starts from v = 0 when it is released.

    After the iterate travel: suspicion's levels, the tuner's levels and bounds, suspicion's bound.
    """

    def __init__(self, settings: ClipVrgSettings, agents: int, width: int) -> None:
        super().__init__()
        self._v = self.state["estimator"] = np.zeros((agents, width))
        self._norm = self.state["norm"] = np.zeros(agents)
        self._clipped = self.state["clipped"] = np.zeros(agents)
        self._tuner = Tuner(settings, self.state, agents, width)
        self._suspicion = Suspicion(self.state, agents, width)
        self._quarantines = settings.quarantines
        bounds = self._tuner.bounds + Suspicion.bounds
        self._bounds = voting.Bounds(bounds)
        self._spreading = True  # whether a bound is on its way in this round
        self.extra = Suspicion.levels + self._tuner.levels + bounds

    def step(self, t: int, x: Floats, extra: Floats, ask: Ask) -> None:
        v, tuner, suspicion = self._v, self._tuner, self._suspicion
        m, faulty = answer = tuner.ask(t, x, v, extra[:, suspicion.levels : -1], ask)
        keep, eta = tuner.blend or (1 - tuner.eta[:, None], tuner.eta[:, None])
        rested = suspicion.rounds_since_review(t)
        self._spreading = rested < voting.INTERVAL or tuner.bounds > 0
        if not rested:
            levels, bound = extra[:, : suspicion.levels], extra[:, -1]
            released = suspicion.review(t, x, answer, tuner.gamma, levels, bound)
            if released is not None and self._quarantines:
                v[released] = 0
        if faulty is not None:
            m[faulty] = v[faulty]

        v *= keep
        m *= eta
        v += m
        size = self._size(tuner.alpha, tuner.gamma)
        if faulty is not None:
            size = np.where(faulty[:, None], 0, size)
        if self._quarantines:
            size = size * (1 - suspicion.named[:, None])
        x -= np.multiply(v, size, m)

    def _size(self, alpha: Floats, gamma: Floats) -> Floats | float:
        """alpha min(1, gamma / |v|), as a column. It also notes |v|, and who is clipped."""
        v, norm = self._v, self._norm
        if len(v) > 1:
            np.sqrt(np.vecdot(v, v), norm)
            self._clipped += norm > gamma
            return (alpha * gamma / np.maximum(norm, gamma))[:, None]
        # For one agent, Python's floats give the same bits at a fraction of the cost.
        row, threshold = v[0], gamma.item()
        length = norm[0] = math.sqrt(row.dot(row))
        if length > threshold:
            self._clipped[0] += 1
        return alpha.item() * threshold / (max(length, threshold) or math.nan)  # 0/0, as above

    def mix(self, neighborhood: Neighborhood) -> None:
        if self._spreading:
            self._bounds.mix(neighborhood)
            dimension = neighborhood.values.shape[1] - self.extra
            self._tuner.coverage[0] = self._v.shape[1] / dimension
        else:
            neighborhood.average()

    def readings(self) -> dict[str, Floats]:
        tuner, suspicion = self._tuner, self._suspicion
        return {
            "norm": self._norm.copy(),
            "threshold": tuner.gamma.copy(),
            "clipped": self._clipped / max(1, tuner.steps[0]),
            "step": tuner.alpha.copy(),
            "score": suspicion.score.round(6),
            "suspect": suspicion.named.copy(),
            "since": suspicion.since.copy(),
            "quarantined": suspicion.named * self._quarantines,
        }

    def evidence(self, row: int) -> str:
        return self._suspicion.evidence(row)
