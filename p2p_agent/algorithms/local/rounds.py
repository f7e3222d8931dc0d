"""A round in which each agent takes several steps with an optimizer of its own."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from p2p_agent.algorithms import steps
from p2p_agent.algorithms.algorithm import Algorithm, Parts
from p2p_agent.algorithms.gossip import INTERVAL, LONG_REST, WARM_UP
from p2p_agent.algorithms.local.tally import Tally
from p2p_agent.algorithms.optimizer import Optimizer
from p2p_agent.algorithms.settings import Descent
from p2p_agent.algorithms.setup import Setup
from p2p_agent.algorithms.state import Observation, State
from p2p_agent.arrays import Bools, Floats
from p2p_agent.graphs.distances import Graph

_REST = 23  # steps between reviews, at least; a prime, out of step with periodic attacks
_FIRST_REVIEWS = 0, WARM_UP - INTERVAL, INTERVAL * LONG_REST  # in the judges' time


class LocalRounds(Algorithm):
    """y = x; `local_steps` times y = optimizer(y, gradient at y); then m = x - y for the rule.

    The judges see the round's first gradient, which is a true one, and at the shared model. Their
    waits are for levels to be found and models to be learned, and count rounds of one step. Here
    a `Tally` finds a level at once, so they are shown a time of their own, at which all are due.
    """

    _voting = Tally

    def __init__(
        self,
        optimizer: Optimizer,
        settings: Descent,
        state: State,
        graph: Graph,
        parts: Callable[[Setup], Parts],
    ) -> None:
        super().__init__(settings, state, graph, lambda s: parts(s._replace(optimizer=optimizer)))
        self._optimizer, self._steps = optimizer, settings.local_steps
        self._reviews = state.declare("reviews", (1,))
        if self._rules.step is steps.clip_vrg:
            self._rules = self._rules._replace(step=steps.looking_ahead)

    def begin(self, t: int, votes: Floats) -> None:
        reviews, first = int(self._reviews[0]), _FIRST_REVIEWS
        self._time = first[reviews] if reviews < len(first) else first[-1] * reviews
        self._reviewing = reviews < len(first) or t % -(-_REST // self._steps) == 0
        self.votes.open(self._time, votes)
        self._schedules.begin(t)

    def _observe(self, seen: Observation) -> Bools | None:
        judge, released, held = self.judge, None, np.zeros(len(seen.x), np.bool_)
        if self._prepare:
            self._prepare(seen, judge.named if judge else None)
        if judge and self._reviewing:
            self._reviews += 1
            before, no_threshold = judge.named.copy(), np.zeros(len(seen.x))  # gamma is for changes
            released = judge.review(replace(seen, t=self._time), no_threshold)
            judge.since[judge.named != before] = seen.t
            if self._quarantines:  # one false change, though clipped, can leave units dead for good
                held |= judge.disproved
        if judge and self._quarantines:
            held |= judge.ignored > 0
            self._forget(() if released is None else np.flatnonzero(released))
        self._conclude(seen, self._descend(seen, held))
        self._schedules.adapt(seen, self._v)
        return released

    def _descend(self, seen: Observation, held: Bools) -> Floats:
        """A step with no usable gradient is left out."""
        local = replace(seen, x=self._optimizer.start(seen.x, seen.m))
        for step in range(first := seen.t * self._steps, first + self._steps):
            if step > first:
                local.faulty = seen.oracles.later(step, local.x, local.m)
                if self._prepare:
                    self._prepare(local, self.judge.named if self.judge else None)
            idle = held | local.faulty if local.faulty is not None and self.defends else held
            for row in np.flatnonzero(~idle).tolist():
                self._optimizer.step(row, step)
        return local.x

    def _conclude(self, seen: Observation, y: Floats) -> None:
        """Put the change in the gradient's place. Steps that blew up come to nothing."""
        x, m, stepped = seen.x, seen.m, self._optimizer.stepped
        x[:, stepped:] = np.where(np.isfinite(y[:, stepped:]), y[:, stepped:], x[:, stepped:])
        np.subtract(x, y, out=m)
        self._optimizer.finish()
        seen.faulty = None  # what the other steps found still counts
        if self.defends:
            m[broken := np.flatnonzero(~np.isfinite(4 * np.vecdot(m, m)))] = 0
            self._forget(broken)

    def _forget(self, rows: Iterable[int]) -> None:
        for row in rows:
            self._optimizer.forget(int(row))
