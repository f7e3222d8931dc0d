"""A round from its four parts: a step rule, a mixing rule, schedules and a judge of suspects."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from p2p_agent.algorithms import mixing, steps
from p2p_agent.algorithms.gossip import Gossip
from p2p_agent.algorithms.judges.suspects import Suspects
from p2p_agent.algorithms.mixing import Drift
from p2p_agent.algorithms.neighborhood import Neighborhood
from p2p_agent.algorithms.schedules.automatic import Schedules
from p2p_agent.algorithms.settings import Descent
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation, State
from p2p_agent.arrays import DOUBLE, SINGLE, Bools, Floats
from p2p_agent.graphs.distances import Graph

_FENCE = {DOUBLE: 1e30, SINGLE: 1e12}
_NEGLIGIBLE = {DOUBLE: 1e-150, SINGLE: 1e-20}  # on their way to slow, subnormal numbers


class Rules(NamedTuple):
    step: steps.Step
    mix: mixing.Mix


def _mean(settings: Descent) -> mixing.Mix:
    if settings.shortens:
        return partial(mixing.clipped_sum, forgers=settings.forgers)
    return mixing.average


RULES: dict[str, Callable[[Any], Rules]] = {
    "clip-vrg": lambda s: Rules(steps.clip_vrg, _mean(s)),
    "dsgd": lambda s: Rules(steps.sgd, _mean(s)),
    "trimmed-mean": lambda s: Rules(
        steps.sgd, partial(mixing.trimmed_mean, trim=max(s.trim, s.forgers))
    ),
    "median": lambda _: Rules(steps.sgd, mixing.median),
    "clipped-gossip": lambda s: Rules(
        partial(steps.momentum, beta=s.momentum), partial(mixing.clipped_gossip, radius=s.radius)
    ),
}
"""By `algorithm.kind`, from its settings."""


class Parts(NamedTuple):
    """Those that a problem chooses."""

    schedules: Schedules
    suspects: Suspects | None
    # Takes from the gradients what is not to be stepped along. It is told the suspects.
    prepare: Callable[[Observation, Floats | None], None] | None = None


class Algorithm:
    """A round is `begin`, the oracles' answer, `step`, an exchange of values, and `mix`.

    Under a threshold, agents are judged. One with no usable gradient then keeps its v and only
    relays. One in quarantine relays too, and starts from v = 0 when it is released.
    """

    _voting: type[Gossip] = Gossip

    def __init__(
        self, settings: Descent, state: State, graph: Graph, parts: Callable[[Setup], Parts]
    ) -> None:
        self.state, self._quarantines = state, settings.quarantines
        rules = self._rules = RULES[settings.kind](settings)
        clips, self._screens = settings.clips, rules.mix is not mixing.average
        self.defends, tunes = clips or self._screens, "auto" in settings.schedules
        self.votes = self._voting(state, cautious=clips, forgers=settings.forgers)
        setup = Setup(settings, state, self.votes, graph, self._influence)
        self._schedules, self.judge, self._prepare = parts(setup)
        pools = self._schedules.pools and settings.schedules.clip == "auto" and not self._screens
        degree = max(map(len, graph.values()))
        self._drift = Drift(state, degree) if pools and degree else None
        self.threshold = self._schedules.gamma if clips else None
        averages = rules.step is steps.clip_vrg
        self._v = state.vector("estimator" if averages else "momentum")
        # A tuner tells signal from noise by CLIP-VRG's v, so it is kept for other rules too.
        self._mean = state.vector("estimator") if tunes and not averages else self._v
        self._length, self._clipped = state.number("norm"), state.number("clipped")

    def begin(self, t: int, votes: Floats) -> None:
        self.votes.open(t, votes)
        self._schedules.begin(t)
        if t % 256 == 0 and self.votes:
            self._mean[np.abs(self._mean) < _NEGLIGIBLE[self.state.precision]] = 0

    def step(self, seen: Observation) -> None:
        """Turn the iterates x into the values z that go to the neighbors, in place."""
        released = self._observe(seen)
        x, m, faulty, judge = seen.x, seen.m, seen.faulty, self.judge
        v, rates = self._v, self._schedules.rates_for(judge.named if judge else None)
        if self._mean is not v:
            self._mean += rates.eta * (m - self._mean)
        if judge:
            if self._quarantines:
                rates = rates._replace(alpha=rates.alpha * (1 - judge.ignored[:, None]))
                if released is not None:
                    v[released] = 0
            if faulty is not None:
                m[faulty] = v[faulty]
                rates = rates._replace(alpha=np.where(faulty[:, None], 0.0, rates.alpha))
        if self.state.precision is SINGLE:  # or numpy would convert every vector to double and back
            rates = steps.Rates._make(np.asarray(rate, SINGLE) for rate in rates)
        self._length[:] = self._rules.step(x, v, m, rates)
        if self.threshold is not None:
            self._clipped += (self._length[:, None] > rates.gamma)[:, 0]
        if self._drift:
            self._drift.before_mixing(x)
        if self._screens:  # an attacked agent may run away, but must stay a message to screen
            np.clip(x, -(fence := _FENCE[self.state.precision]), fence, out=x)

    def _observe(self, seen: Observation) -> Bools | None:
        """Show the round to the schedules and the judge. Return who is released, if anyone."""
        if self._prepare:
            self._prepare(seen, self.judge.named if self.judge else None)
        self._schedules.adapt(seen, self._mean)
        return self.judge.review(seen, self._schedules.narrow) if self.judge else None

    def _influence(self) -> Floats:
        """How much each agent's gradient counts, after weights, clipping and quarantine."""
        assert self.judge is not None
        named, plain = self.judge.named, self._schedules.rates.alpha
        alpha, gamma, _ = self._schedules.rates_for(named)
        counts = alpha / plain * np.minimum(1, gamma / self._length[:, None])
        return np.nan_to_num(counts[:, 0]) * (1 - named * self._quarantines)

    def mix(self, near: Neighborhood) -> None:
        self.votes.mix(near, self._rules.mix)
        if self._drift:
            self._drift.after_mixing(near.own[:, : near.dimension])

    def readings(self) -> dict[str, Floats]:
        """New arrays with a number for each agent; `docs/reference/run-folder.md` has the names."""
        schedules, judge = self._schedules, self.judge
        readings = {"norm": self._length.copy(), "step": schedules.alpha.copy()}
        if judge is None:
            return readings
        return readings | {
            "threshold": schedules.gamma.copy(),
            "clipped": self._clipped / max(1, schedules.steps[0]),
            "score": judge.score.round(6),
            "suspect": judge.named.copy(),
            "since": judge.since.copy(),
            "quarantined": judge.ignored * self._quarantines,
        }

    def evidence(self, row: int) -> str:
        """Why an agent's `score` is what it is, in a sentence."""
        return self.judge.evidence(row) if self.judge else ""
