"""The finish of a linear model with no formula: from the rounds' result to the exact minimizer."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.errors import Refusal
from p2p_agent.files.schema import Schema
from p2p_agent.graphs.ids import name_agents
from p2p_agent.limits import MAX_SITES
from p2p_agent.problems.glm import newton
from p2p_agent.problems.glm.site import FEW, Oracles, Point, Site
from p2p_agent.problems.oracle import Closing
from p2p_agent.problems.standing import LOOKS_POISONED, OFF_SCALE, Standing
from p2p_agent.problems.sums import Asking, Sums, max_entries

if TYPE_CHECKING:
    from p2p_agent.problems.glm.oracle import Linear

_HARM = 0.01  # of a site's loss
_LEAST_LOSS = 0.5  # what a classifier's counts as, for that


class Effect(NamedTuple):
    """What the exact minimizer would mean for one site."""

    harmed: bool  # it fits the site's rows clearly worse than the rounds' result
    served: bool  # it does not, and the rounds' result fits them worse than a blind guess
    stuck: bool  # that, and they all have the same features


class Served(Schema):
    """A site owns to it."""


def roll_call(
    sums: Sums,
    own: Mapping[int, Standing],
    everyone: Mapping[int, object],
    names: Mapping[int, str],
) -> Asking[dict[int, Standing]]:
    def shown(standing: Standing) -> Standing:
        return standing.without_counts() if sums.masked else standing

    said = {agent: shown(standing) for agent, standing in own.items()}
    told, roll = (yield from sums.gather(Standing, said, "whether its rows can be used")), {}
    for agent in everyone:
        standing = told.get(agent, shown(Standing(agent=agent, state="absent", read=0, used=0)))
        if (why := (sums.barred | sums.faults).get(agent)) and agent in told:
            standing = standing.left_out(why)
        roll[agent] = standing.changed(agent=agent, site=names.get(agent))
    return roll


class Finish:
    """Newton's steps are not clipped, and a site that nobody has named may still be poisoned.

    So the minimizer is not taken if it harms most sites, for the sake of some that are at odds
    with the rounds' result. Nor is it if an oracle has only now gone wrong: the rounds have
    learned from that site's sound rows, which the minimizer would have to do without.
    """

    def __init__(self, problem: "Linear", closing: Closing) -> None:
        self._problem, self._closing, agents = problem, closing, problem.block.agents
        self._sums = closing.sums
        self._oracles = Oracles(closing, agents, problem.settings.regularization)
        weights = problem.weights(closing.algorithm)
        self._weights = dict(
            zip(agents, np.ones(len(agents)) if weights is None else weights, strict=True)
        )

    def run(self) -> Asking[dict[str, Any]]:
        """Set the iterates, and return the fields that the model gains."""
        if len(self._problem.block.graph) > MAX_SITES:
            return {}
        x, roll, found = yield from self._sums.persisting(self._attempt)
        if x is not None:
            self._closing.x[:] = x
        for agent in self._oracles.sites:
            if (evidence := roll[agent].evidence) and agent not in self._problem.left_out:
                self._closing.named[agent] = evidence
        return {"sites": [*roll.values()], **found}

    def _attempt(self) -> Asking[tuple[Floats | None, dict[int, Standing], dict[str, str]]]:
        problem, sums, size = self._problem, self._sums, self._problem.dimension
        exact = size <= newton.MAX_DIMENSION
        exact &= Point.entries(size) < max_entries(len(problem.block.graph))
        own = {agent: self._standing(agent) for agent in self._oracles.sites}
        roll = yield from roll_call(sums, own, problem.block.graph, self._closing.names)
        used = [agent for agent, standing in roll.items() if standing.state == "used"]
        if not exact or not used:
            return None, roll, {}

        hosted = {agent: site for agent, site in self._oracles.sites.items() if agent in used}
        iterates = dict(zip(self._oracles.sites, self._closing.x, strict=True))
        parts = {agent: iterates[agent] for agent in hosted}
        intercept = -1 if problem.settings.intercept else None
        faults = {agent: site.impossible(intercept) for agent, site in hosted.items()}
        start = (yield from sums.total(size, parts, faults, about="its model")) / len(used)
        losses = []

        def evaluate(x: Floats) -> Asking[Point]:
            points, faults = self._oracles.points(dict.fromkeys(hosted, x), tested=True)
            parts = {a: np.append(points[a].flat(), 1) * self._weights[a] for a in hosted}
            total = yield from newton.summed(sums, Point.entries(size) + 1, parts, faults)
            point = Point.of(total[:-1] / total[-1], size)
            losses.append(point.loss)
            return point

        whose, wary = name_agents(used), problem.settings.finish != "always"
        mean = {"origin": f"the mean of {whose}"}
        if sums.faults and wary:
            shortfall = (
                f"{name_agents(sums.faults, self._closing.names)} failed only in the finish, so the"
                " model is that of the rounds, which have learned from all sites. For the exact"
                ' minimizer of the others, set finish = "always" in [problem]'
            )
            return start, roll, mean | {"shortfall": shortfall}
        try:
            yield from sums.admit(used)
        except Refusal as refusal:
            shortfall = f"the model is that of the rounds. For the exact minimizer, {refusal}"
            return start, roll, mean | {"shortfall": shortfall}
        least = yield from newton.minimize(evaluate, start, lambda loss: loss + 1e-6 * losses[0])
        if least.ending == "stuck":
            return (
                start,
                roll,
                mean | {"shortfall": "the finish has not converged, and is not used"},
            )
        effects = {a: self._effect(site, start, least.x) for a, site in hosted.items()}
        votes = {agent: np.array(effect, float) for agent, effect in effects.items()}
        about = "whether the exact minimizer would harm it"
        harmed, served, stuck = yield from sums.total(len(Effect._fields), votes, about=about)
        if served and wary and (2 * harmed > len(used) or stuck):
            owning = {agent: Served() for agent, effect in effects.items() if effect.served}
            odd = yield from sums.gather(Served, owning, "the others' model does not fit its rows")
            shortfall = (
                f"the exact minimizer would serve {name_agents(odd, self._closing.names)} at the "
                "other sites' cost, so the model is that of the rounds, which hold such a site "
                'back. If its rows are right, set finish = "always" in [problem]'
            )
            return start, roll, mean | {"shortfall": shortfall}
        return least.x, roll, {"origin": f"the exact minimizer for {whose}"}

    def _standing(self, agent: int) -> Standing:
        problem, site = self._problem, self._oracles.sites[agent]
        read = sum(tally.read for tally in problem.data.tallies if tally.agent == agent)
        standing = Standing(agent=agent, read=read or len(site), used=len(site))
        flaw = problem.left_out.get(agent)
        evidence = f"{flaw[0].upper()}{flaw[1:]}." if flaw else self._closing.named.get(agent)
        if evidence:
            kind = OFF_SCALE if flaw else LOOKS_POISONED
            return standing.left_out(self._sums.confide(agent, evidence, kind))
        return standing if len(site) else standing.changed(state="no rows")

    def _effect(self, site: Site, start: Floats, least: Floats) -> Effect:
        before, after = (site.loss(site.scores(x)) / len(site) for x in (start, least))
        if classes := len(self._problem.data.classes):
            blind, scale = math.log(classes), max(before, _LEAST_LOSS)
        else:
            guess = site.family.link(float(site.labels.mean()))
            blind, scale = site.loss(np.full((1, len(site)), guess)) / len(site), before
        harmed = bool(after - before > _HARM * scale)
        served = bool(before > blind) and not harmed
        return Effect(harmed, served, served and len(site) > FEW and site.patterns() == 1)
