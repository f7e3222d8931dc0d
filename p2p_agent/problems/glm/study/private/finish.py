"""A study's finish under masks. No total is exact until it is settled who is in the table."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.errors import Refusal, TooFewSites
from p2p_agent.problems.glm.study import inference
from p2p_agent.problems.glm.study.finish import Finish
from p2p_agent.problems.glm.study.fitting import Fit, Layout
from p2p_agent.problems.glm.study.model import Findings, Table
from p2p_agent.problems.glm.study.private.profiled import Profiled
from p2p_agent.problems.glm.study.text import DISAGREE
from p2p_agent.problems.oracle import Closing
from p2p_agent.problems.private.cells import SmallCount
from p2p_agent.problems.private.sums import MaskedSums, blur
from p2p_agent.problems.sums import Asking

if TYPE_CHECKING:
    from p2p_agent.problems.glm.study.oracle import Study


class PrivateFinish(Finish):
    _sums: MaskedSums

    def __init__(self, study: "Study", closing: Closing) -> None:
        super().__init__(study, closing)
        self._swaying = 0  # sites
        self._withholding: list[int] = []

    def _first_fit(self, agents: list[int]) -> Asking[Fit | None]:
        """It only serves to try the sites by, so it is blurred, and can be done without."""
        oracles = self._oracles.changed(
            lambda site: replace(site, weights=blur(np.asarray(site.features), agents))
        )
        self._sums.log.note(
            "The next sums are of a first fit, blurred by secret weights on the rows."
        )
        try:
            if self._sums.cells:
                yield from self._sums.cells.check(self._sums, agents)
            return (yield from self._fit_in(Layout(self._study, agents, {}), oracles, tested=True))
        except (Refusal, TooFewSites):
            return None

    def _final_fit(self, agents: list[int], first: Fit | None) -> Asking[Fit]:
        """A site's effect shows its part of the totals, so each site must allow that."""
        study, self._withholding = self._study, []
        if study.settings.site_effects and study.intercept:
            self._withholding = yield from self._sums.shy(agents)
        if self._withholding and study.dimension == 1:
            raise Refusal(f"{self._withheld()}, and the formula has no other term")
        try:
            yield from self._sums.admit(agents)
        except SmallCount as refusal:
            if len(self._sums.present) < len(study.block.graph):  # a resume may mend it
                raise
            out = self._sums.called({*self._sums.present} - {*agents})
            raise Refusal(f"with {out} left out, {refusal}") from None
        return (yield from self._fit(agents))

    def _fit(self, agents: list[int], tested: bool = True) -> Asking[Fit]:
        if not self._withholding:
            return super()._fit(agents, tested)
        layout = Layout(self._study, agents, {}, withheld=True)
        return self._fit_in(layout, self._oracles.changed(Profiled.of), tested)

    def _withheld(self) -> str:
        return (
            "each site has an intercept of its own, but none is released, as the thresholds of"
            f" {self._sums.called(self._withholding)} forbid that (privacy.min_count)"
        )

    def _influence(self, found: Fit, table: Table) -> Asking[dict[str, list[float]]]:
        """Each owner learns its own. The others learn how many sites have much."""
        shifts, parts = inference.influence(self._study, found, table), {}
        for agent, own in shifts.items():
            shift, term = max(zip(own, table.terms, strict=False), key=lambda pair: abs(pair[0]))
            evidence = f"without it, {term} would move by about {shift:+.1f} standard errors."
            self._sums.confide(agent, evidence, "")
            parts[agent] = np.array([float(abs(shift) > DISAGREE)])
        about = f"whether it moves an estimate by over {DISAGREE} standard errors"
        self._swaying = round((yield from self._sums.total(1, parts, about=about))[0])
        return {}

    def _findings(self, found: Fit, used: list[int]) -> Asking[Findings]:
        findings = yield from super()._findings(found, used)
        warning = (
            f"the sites disagree: {self._swaying} of them would each move an estimate by over"
            f" {DISAGREE} standard errors. Each owner's log says whether it is one"
        )
        warnings = findings.warnings + [warning] * bool(self._swaying)
        if not self._withholding:
            return findings.changed(warnings=warnings)
        return findings.changed(
            table=findings.table.without_first(), warnings=[*warnings, self._withheld()]
        )

    def _with_all_sites(self, findings: Findings, agents: list[int]) -> Asking[Findings]:
        sums = self._sums
        try:
            if shy := sums.newcomers(agents, (yield from sums.shy(agents))):
                raise Refusal(
                    f"it would show the part of {sums.called(shy)} by difference, which its"
                    " thresholds forbid"
                )
            yield from sums.admit(agents)
        except Refusal as refusal:
            warning = f"there is no table of all sites: {refusal}"
            return findings.changed(warnings=[*findings.warnings, warning])
        findings = yield from super()._with_all_sites(findings, agents)
        if self._withholding and findings.all_sites:
            return findings.changed(all_sites=findings.all_sites.without_first())
        return findings
