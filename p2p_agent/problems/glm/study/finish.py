"""A study's finish: try the sites, fit those that pass, and work out what the table needs."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.errors import Refusal
from p2p_agent.files.schema import Schema
from p2p_agent.problems.glm.finish import roll_call
from p2p_agent.problems.glm.site import FEW, Oracles
from p2p_agent.problems.glm.study import inference, trial
from p2p_agent.problems.glm.study.columns.coding import Doubt, as_pandas_sorts
from p2p_agent.problems.glm.study.fitting import Fit, Layout, NoTable, fit
from p2p_agent.problems.glm.study.model import Findings, StudyModel, Table
from p2p_agent.problems.oracle import Closing
from p2p_agent.problems.standing import LOOKS_POISONED, OFF_SCALE, Standing
from p2p_agent.problems.sums import Asking
from p2p_agent.quoting import in_words

if TYPE_CHECKING:
    from p2p_agent.problems.glm.study.oracle import Study

_EVENTS_A_TERM = 10
_CLUES = 3
_STUCK = "No term varies in its rows."


class Outcomes(Schema):
    """What a site says of its outcome, for the checks before a fit."""

    value: str  # of the partition column
    uniform: bool = False  # all lie at one end of their range, so its effect would be infinite
    doubted: bool = False  # its columns are implausible


class Verdict(Schema):
    evidence: str


class Shifts(Schema):
    standard_errors: list[float]


class Finish:
    def __init__(self, study: "Study", closing: Closing) -> None:
        self._study, self._closing, self._sums = study, closing, closing.sums
        self._oracles, algorithm = Oracles(closing, study.block.agents), closing.algorithm
        self._defends = algorithm.clips and getattr(algorithm, "quarantine", None) is not False
        self._outcomes: Mapping[int, Outcomes] = {}
        self._doubts: Mapping[int, Doubt] = {}
        self._disputed: list[int] = []  # they fail the trial, but no majority passes

    def run(self) -> Asking[StudyModel]:
        model, x = yield from self._sums.persisting(self._attempt)
        self._closing.x[:] = x
        for site in model.sites or ():
            if site.evidence and site.agent in self._oracles.sites:
                self._closing.named[site.agent] = site.evidence
        return model

    def _attempt(self) -> Asking[tuple[StudyModel, Floats]]:
        study, sums, hosted = self._study, self._sums, self._oracles.sites
        own = {agent: self._standing(agent) for agent in hosted}
        roll = yield from roll_call(sums, own, study.block.graph, self._closing.names)
        sound = [agent for agent, standing in roll.items() if standing.state == "used"]
        self._doubts = yield from self._doubted()
        outcomes = {agent: self._own_outcomes(agent) for agent in hosted}
        self._outcomes = yield from sums.gather(Outcomes, outcomes, "its name, and any doubt of it")

        # The rounds' model cannot be steered, and the first fit is sharper. Each has a trial.
        named, first = dict[int, str](), None
        if self._defends and sound:
            iterates = {a: x for a, x in zip(hosted, self._closing.x, strict=True) if a in sound}
            x = (yield from sums.total(study.dimension, iterates, about="its model")) / len(sound)
            failed, spread = (yield from self._try(sound, x, None)), np.zeros([study.dimension] * 2)
            trusted = [a for a in sound if a not in failed and not self._outcomes[a].doubted]
            if first := (yield from self._first_fit(trusted)):
                x, spread = self._typical(first)
            named = yield from self._try(sound, x, spread)
        roll |= {agent: roll[agent].left_out(evidence) for agent, evidence in named.items()}
        used = [agent for agent in sound if agent not in named]
        try:
            final = yield from self._final_fit(used, first if first and used == trusted else None)
        except NoTable as error:
            raise _explained(error, roll, study.agreed.warnings) from None
        findings = yield from self._findings(final, used)
        if out := [agent for agent, standing in roll.items() if standing.state == "left out"]:
            findings = yield from self._with_all_sites(findings, sorted([*used, *out]))
        model = StudyModel.of(study, [*roll.values()], findings, self._effects(final))
        return model, final.x[: study.dimension]

    def _first_fit(self, agents: list[int]) -> Asking[Fit | None]:
        try:
            return (yield from self._fit(agents))
        except NoTable:
            return None

    def _final_fit(self, agents: list[int], first: Fit | None) -> Asking[Fit]:
        """`first` is a fit of the same sites."""
        return first or (yield from self._fit(agents))

    def _standing(self, agent: int) -> Standing:
        site, held = self._oracles.sites[agent], self._study.held[agent]
        standing = Standing(agent=agent, read=held.read, used=len(site), dropped=held.dropped)
        if not len(site):
            return standing.changed(state="no rows")
        evidence = self._defends and (
            self._closing.named.get(agent) or site.impossible(0 if self._study.intercept else None)
        )
        kind = self._sums.confide(agent, evidence or "", LOOKS_POISONED)
        return standing.left_out(kind) if kind else standing

    def _own_outcomes(self, agent: int) -> Outcomes:
        site = self._oracles.sites[agent]
        return Outcomes(
            value=self._study.held[agent].value or self._closing.names.get(agent, str(agent)),
            uniform=any((site.labels == bound).all() for bound in site.family.bounds)
            and not self._sums.masked,
            doubted=agent in self._doubts,
        )

    def _doubted(self) -> Asking[dict[int, Doubt]]:
        """The hosted sites whose columns are implausible."""
        sites = self._oracles.sites
        patterns = {agent: site.patterns() for agent, site in sites.items() if len(site) > FEW}
        votes = {a: np.array([a in patterns, patterns.get(a, 0) > FEW], float) for a in sites}
        about = "whether it has over ten rows, and whether they vary"
        large, varied = yield from self._sums.total(2, votes, about=about)
        stuck = Doubt(of="variation", evidence="No term varies in its rows")
        alike = {a: stuck for a, count in patterns.items() if 2 * varied > large and count == 1}
        return alike | {int(agent): doubt for agent, doubt in self._study.agreed.doubts.items()}

    def _try(
        self, agents: Collection[int], x: Floats, spread: Floats | None
    ) -> Asking[dict[int, str]]:
        """The evidence against each site that fails. Only a fit's `spread` settles a doubt."""
        study, agreed, sums = self._study, self._study.agreed, self._sums
        sites = {agent: site for agent, site in self._oracles.sites.items() if agent in agents}
        cases = {
            agent: trial.Case(site, x, agreed.noise, sums.masked) for agent, site in sites.items()
        }
        large = {agent for agent, site in sites.items() if len(site) >= sums.least_rows}
        voting = large - self._doubts.keys()
        parts = {agent: case.part for agent, case in cases.items() if agent in voting}
        about = "a vote with its outcome's level and slope, and their errors, all rounded"
        others = yield from sums.others(trial.ENTRIES, parts, about, once=spread is None)
        factors = {agent: case.log_factor(others[agent]) for agent, case in cases.items()}
        told_factors = {a: np.rint(f) if sums.masked else f for a, f in factors.items()}
        parts = {a: trial.support(factor) for a, factor in told_factors.items() if a in large}
        about = "how likely it is that some sites' outcome is reversed"
        others = yield from sums.others(trial.SHARES, parts, about, once=spread is None)
        verdicts: dict[int, Verdict] = {}
        for agent, site in sites.items():
            evidence = cases[agent].evidence(factors[agent], others[agent])
            kind = "Its outcome looks reversed."
            doubt, own_level = self._doubts.get(agent), study.settings.site_effects
            if (
                spread is not None
                and doubt
                and trial.misfits(site, x, spread, agreed.noise, own_level, doubt, sums.masked)
            ):
                evidence = f"{doubt.evidence}, and the other sites' model misses its rows."
                kind = _STUCK if doubt.of == "variation" else OFF_SCALE
            elif doubt and doubt.of == "variation" and study.dimension - study.intercept > 1:
                evidence = f"{doubt.evidence}, though they do at most sites."  # one alone may not
                kind = _STUCK
            if evidence:
                verdicts[agent] = Verdict(evidence=sums.confide(agent, evidence, kind))
        told = yield from sums.gather(Verdict, verdicts, "it fails the trial")
        found = {agent: told[agent].evidence for agent in agents if agent in told}
        self._disputed = [*found] if 2 * len(found) >= len(agents) else []
        return {} if self._disputed else found

    def _typical(self, found: Fit) -> tuple[Floats, Floats]:
        """The iterate of the median site, and its covariance in units of the noise."""
        iterates = [found.x[found.layout.of(agent)] for agent in found.layout.agents]
        own = slice(self._study.dimension)
        spread = np.asarray(np.linalg.inv(found.total.hessian)[own, own], float)
        return np.median(iterates, axis=0), spread

    def _effect_term(self, agent: int) -> str:
        column = self._study.settings.partition_column
        named = isinstance(column, str) and self._study.settings.partition == "column"
        name = column if named else "site"
        quoted = name if str(name).replace(".", "_").isidentifier() else f"`{name}`"
        return f"C({quoted})[T.{self._outcomes[agent].value}]"

    def _counts(self, agents: Collection[int], oracles: Oracles) -> Asking[tuple[int, int]]:
        """Rows and events."""
        counted = not self._study.family.free_variance
        parts = {
            agent: np.array(
                [site.weight, min(site.weigh(np.abs(site.labels)).sum(), 1e18) * counted]
            )
            for agent, site in oracles.sites.items()
            if agent in agents
        }
        rows, events = yield from self._sums.total(2, parts, about="its counts of rows and events")
        return round(rows), round(events)

    def _scarcest(self, rows: int, events: int) -> tuple[int, str]:
        """The count that limits how many terms the rows can carry."""
        family = self._study.family
        counts = {"rows": rows} | ({} if family.free_variance else {"events": events})
        if family.binary and self._study.settings.kind != "cox":
            counts["rows with no event"] = rows - events
        return min((count, noun) for noun, count in counts.items())

    def _fit(self, agents: list[int], tested: bool = True) -> Asking[Fit]:
        study, effects = self._study, {}
        if not agents:
            raise NoTable("no site is left to fit")
        if study.settings.site_effects and study.intercept:
            by_value = {self._outcomes[a].value: a for a in agents if not self._outcomes[a].uniform}
            varied = [by_value[value] for value in as_pandas_sorts(by_value)]
            agents, effects = varied, {agent: self._effect_term(agent) for agent in varied}
        return (yield from self._fit_in(Layout(study, agents, effects), self._oracles, tested))

    def _fit_in(self, layout: Layout, oracles: Oracles, tested: bool) -> Asking[Fit]:
        study, (rows, events) = self._study, (yield from self._counts(layout.agents, oracles))
        count, noun = self._scarcest(rows, events)
        if count <= study.dimension or rows <= layout.size + layout.unlisted:
            raise NoTable(
                f"too few {noun}: {count:,} cannot carry {in_words(layout.terms)}; remove"
                " terms, or merge levels"
            )
        return (
            yield from fit(study, oracles, self._sums, layout, events, tested and self._defends)
        )

    def _influence(self, found: Fit, table: Table) -> Asking[dict[str, list[float]]]:
        shifts = inference.influence(self._study, found, table)
        own = {agent: Shifts(standard_errors=one) for agent, one in shifts.items()}
        told = yield from self._sums.gather(Shifts, own)
        return {str(agent): one.standard_errors for agent, one in told.items()}

    def _findings(self, found: Fit, used: list[int]) -> Asking[Findings]:
        study, (rows, events) = self._study, (yield from self._counts(used, self._oracles))
        spent = len(used) - len(found.layout.agents)  # on intercepts that are infinite
        table, measures = yield from inference.infer(study, self._sums, found, used, rows)
        influence = yield from self._influence(found, table)
        warnings = [*study.agreed.warnings, *inference.doubts(study, measures)]
        if self._disputed:
            sites = in_words([self._outcomes[agent].value for agent in self._disputed])
            warnings.append(
                f"{sites} disagree with the other sites on the outcome's coding or a unit, and no"
                " majority says who is right; all are in this table, so check before you use it"
            )
        count, noun = self._scarcest(rows, events)
        if count < _EVENTS_A_TERM * (terms := study.dimension - study.intercept):
            warnings.append(
                f"{count:,} {noun} are few for {in_words(study.agreed.columns[-terms:])};"
                f" with under {_EVENTS_A_TERM} for each term, the intervals may be too narrow"
            )
        if spent:
            uniform = [
                self._effect_term(agent) for agent in used if agent not in found.layout.agents
            ]
            warnings.append(
                f"{in_words(uniform)}: the outcome never varies at such a site, so its effect"
                " is infinite and is not listed, and its rows say nothing of the other terms"
            )
        classes = study.agreed.coding.classes
        return Findings(
            formula=study.settings.formula,
            family=study.family.title,
            ratio=study.family.ratio or None,
            event=f"{study.outcome} = {classes[1]}" if classes else None,
            robust=study.settings.robust,
            n=rows,
            events=None if study.family.free_variance else events,
            aic=2 * (found.layout.size + found.layout.unlisted + spent - measures.log_likelihood),
            table=table,
            influence=influence,
            warnings=warnings,
            **dict(measures),
        )

    def _with_all_sites(self, findings: Findings, agents: list[int]) -> Asking[Findings]:
        try:
            found = yield from self._fit(agents, tested=False)
            rows, _ = yield from self._counts(agents, self._oracles)
            table, _ = yield from inference.infer(self._study, self._sums, found, agents, rows)
        except Refusal as error:
            return findings.changed(all_sites_failure=str(error))
        return findings.changed(all_sites=table)

    def _effects(self, found: Fit) -> dict[str, str] | None:
        """By a site's value, the term of its effect. The first site's is empty."""
        terms = ["", *found.layout.terms[self._study.dimension :]]
        values = [self._outcomes[agent].value for agent in found.layout.effects]
        return dict(zip(values, terms, strict=False)) or None


def _explained(error: NoTable, roll: Mapping[int, Standing], warnings: Sequence[str]) -> NoTable:
    """The cause may lie in the rows that are missing, or in how the sites have filled a column."""
    lacking = [
        f"{s.called} is {s.state}" for s in roll.values() if s.state in ("left out", "absent")
    ]
    clues = [in_words(lacking)] * bool(lacking) + [*warnings[:_CLUES]]
    return NoTable(f"no table: {error}" + "".join(f". Note: {clue}" for clue in clues))
