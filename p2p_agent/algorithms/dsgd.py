"""Decentralized SGD: the baseline with no defence."""

import numpy as np

from p2p_agent.algorithms.rule import Ask, Rule
from p2p_agent.algorithms.tuning import Tuner
from p2p_agent.algorithms.voting import norms
from p2p_agent.arrays import Floats
from p2p_agent.settings.algorithms import Descent


class Dsgd(Rule):
    """z = x - alpha m;  x = sum_j w_ij z_j

    An automatic step keeps CLIP-VRG's running mean v too, but only to tell signal from noise.
    """

    guarded = False

    def __init__(self, settings: Descent, agents: int, width: int) -> None:
        super().__init__()
        self._tuner = Tuner(settings, self.state, agents, width)
        self.extra = self._tuner.levels + self._tuner.bounds
        self._v = self.state["estimator"] = np.zeros((agents, width if self.extra else 1))
        self._norm = np.zeros(agents)

    def direction(self, gradients: Floats) -> Floats:
        """What to step along; `step` overwrites it."""
        return gradients

    def step(self, t: int, x: Floats, extra: Floats, ask: Ask) -> None:
        m = self._tuner.ask(t, x, self._v, extra, ask).gradients
        if self.extra:
            self._v += self._tuner.eta[:, None] * (m - self._v)
        m = self.direction(m)
        self._norm = norms(m)
        m *= self._tuner.alpha[:, None]
        x -= m

    def readings(self) -> dict[str, Floats]:
        return {"norm": self._norm.copy(), "step": self._tuner.alpha.copy()}
