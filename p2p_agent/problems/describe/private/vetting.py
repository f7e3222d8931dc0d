"""Which variables and levels can be released, and a warning for each that cannot."""

from collections.abc import Mapping, Sequence

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.rows import fold, in_order
from p2p_agent.data.screening import moments, units
from p2p_agent.data.sites.differences import near_twins
from p2p_agent.errors import Refusal
from p2p_agent.privacy import ring
from p2p_agent.problems.describe.accounts import MAX_LEVELS
from p2p_agent.problems.describe.private.own_rows import OTHER, Site, Variable
from p2p_agent.problems.private import scales, words
from p2p_agent.problems.private.cells import Cells, too_few
from p2p_agent.problems.private.sums import MaskedSums, blur
from p2p_agent.problems.standing import OFF_SCALE
from p2p_agent.problems.sums import Asking

_TRAITS = "whether each column is text, has few values, or looks like names or ids"
_PLACED_TRAITS = "which columns are text, have few values, or look like names or ids"


class Vetting:
    def __init__(self, sites: Mapping[int, Site], by: str | None, sums: MaskedSums) -> None:
        self._sites, self._by, self._sums, self.warnings = sites, by, sums, list[str]()

    def variables(self) -> Asking[list[Variable]]:
        sums, sites = self._sums, self._sites
        headers = {agent: site.header for agent, site in sites.items()}
        names = yield from words.named(sums, headers)
        placing, topic = words.placed(sums, headers, names), _TRAITS
        if _PLACED_TRAITS in sums.record:  # an earlier release has asked, in the columns' order
            (ordered, lacking), topic = (yield from placing), _PLACED_TRAITS
            traits = yield from self._traits(topic, ordered)
        else:
            (ordered, lacking), traits = yield from sums.beside(placing, self._traits(topic, names))
        self.warnings += [f"some sites have no column {n!r}, so it counts as gaps" for n in lacking]
        variables, discrete = [], []
        for name in ordered:
            naming, text, varied, many = traits[name]
            groups = fold(name) == fold(self._by or "\0")
            if groups and (naming or many):
                raise Refusal(f"column {name!r} has too many values to make groups of")
            if naming or (text and many):
                cause = "is text with too many values, or numbers with a word among them,"
                cause = "looks like names or ids" if naming else cause
                self.warnings.append(f"column {name!r} {cause} at some site, so it is withheld")
            else:
                variables.append(Variable(name, bool(text), groups))
                discrete += [name] * bool(text or groups or not varied)
        counts = {a: {name: site.counts(name) for name in discrete} for a, site in sites.items()}
        found, rare = yield from words.levels(sums, discrete, counts)
        for variable in variables:
            variable.levels = in_order(found.get(variable.name, ()))
        worded = {one.name: {*one.levels} for one in variables if one.text}
        self.warnings += near_twins({"the sites": worded})
        yield from self._merge([one for one in variables if one.name in rare])
        return variables

    def _traits(self, topic: str, names: Sequence[str]) -> Asking[dict[str, Floats]]:
        votes = {}
        for agent, site in self._sites.items():
            own = [site.column(name) for name in names]
            sizes = [len(np.unique(c.values[~np.isnan(c.values)])) for c in own]
            flags = [[fold(name) in site.naming for name in names], [bool(c.words) for c in own]]
            stray = [fold(name) in site.strays for name in names]
            flags += [[size > words.FEW_VALUES for size in sizes]]
            flags += [[size > MAX_LEVELS or odd for size, odd in zip(sizes, stray, strict=True)]]
            for place in site.strays.values():
                self._sums.confide(agent, f"{place}, so the column is withheld.", "")
            votes[agent] = np.array(flags, float).ravel()
            for name, why in site.naming.items():
                self._sums.confide(agent, f"column {name!r} is withheld, as {why}.", "")
        total = yield from self._sums.kept(topic, 4 * len(names), votes, ring.VOTES)
        return dict(zip(names, total.reshape(4, -1).T, strict=True))

    def _merge(self, variables: Sequence[Variable]) -> Asking[None]:
        """Rare levels go together, with the smallest of the others so that they are enough."""
        sums, least = self._sums, self._sums.limits.min_count
        for one in variables:
            if one.splits:
                raise Refusal(too_few(one.name, least))
            one.levels.append(OTHER)
        if not (worded := [one for one in variables if one.text and len(one.levels) > 2]):
            return
        marks = {
            agent: np.hstack([site.marks(one)[:, :-1] for one in worded])
            for agent, site in self._sites.items()
        }
        parts = {agent: blur(own, "levels") @ own for agent, own in marks.items()}
        ends = np.cumsum([len(one.levels) - 1 for one in worded])
        total = yield from sums.kept(
            "blurred counts of the levels that are named", int(ends[-1]), parts
        )
        for one, counts in zip(worded, np.split(total, ends[:-1]), strict=True):
            self.warnings.append(
                f"{one.name} has a level with fewer than {least} rows, which is not named; with"
                f" {one.levels.pop(counts.argmin())!r} it makes up {OTHER}. To choose otherwise,"
                " merge levels in the files"
            )

    def checked(
        self, variables: Sequence[Variable], by: Variable | None, used: Sequence[int]
    ) -> Asking[list[Variable]]:
        """Those that can be released. The screening only warns, so nothing waits for it."""
        at, screening = len(self.warnings), self._screen([v.name for v in variables if not v.text])
        doubts, released = yield from self._sums.beside(
            screening, self._released(variables, by, used)
        )
        self.warnings[at:at] = doubts
        return [*released]

    def _screen(self, names: Sequence[str]) -> Asking[list[str]]:
        sums, findings = self._sums, {}
        own = {
            agent: np.reshape([moments.of_column(site.column(n).values) for n in names], (-1, 6)).T
            for agent, site in self._sites.items()
        }
        for agent, table in (yield from scales.beside_the_others(sums, len(names), own)).items():
            if names and (found := units.compare(table, scales.rows_of(table), names).get(0)):
                findings[agent] = sums.confide(agent, f"{found.evidence}.", OFF_SCALE)
        told = yield from scales.owned_to(sums, findings)
        return [f"{sums.called([agent])}: {OFF_SCALE[:-1].lower()}" for agent in told]

    def cells(self, variables: Sequence[Variable], by: Variable | None) -> Cells:
        """Those with no lines for the groups are not crossed with them."""
        shown = [*([by] if by else []), *(one for one in variables if one is not by)]
        names = [one.name for one in shown for _ in range(len(one.levels) + 2 * (not one.text))]
        whole = {one.name for one in shown if not one.groups}
        cells = Cells(names, len(by.levels) if by else 0, 0, uncrossed=whole)
        for agent, site in self._sites.items():
            marks = [site.marks(one) > 0 for one in shown]
            cells.count(agent, [np.hstack([np.zeros((len(site.rows), 0), bool), *marks])])
        return cells

    def _spread_out(
        self, variables: Sequence[Variable], by: Variable | None, used: Sequence[int]
    ) -> Asking[list[Variable]]:
        """A line that few sites have rows for would be a total over too few."""
        least, parts = self._sums.limits.min_sites, {}
        for agent, site in ((a, site) for a, site in self._sites.items() if a in used):
            there = [~np.isnan(site.column(one.name).values) for one in variables]
            held = np.reshape(there, (len(variables), len(site.rows))) @ site.groups(by)
            parts[agent] = held.ravel().astype(np.int64)
        size = 1 + len(by.levels if by else ())
        lines, about = (
            np.arange(len(variables) * size),
            "whether too few sites have a line's values",
        )
        thin = yield from self._sums.small(parts, np.full(len(lines), least), lines, about)
        cause, kept = f"fewer than {least} sites (privacy.min_sites)", []
        for one, few in zip(variables, np.isin(lines, thin).reshape(-1, size), strict=True):
            if one is by and few.any():
                raise Refusal(f"a group of {one.name} has rows at {cause}; merge groups")
            if few.any():
                what = "it is withheld" if few[0] else "only its overall lines are given"
                where = "" if few[0] else " in some group"
                self.warnings.append(f"{one.name} has values{where} at {cause}, so {what}")
            one.groups = not few.any()
            kept += [one] * (not few[0])
        return kept

    def _released(
        self, variables: Sequence[Variable], by: Variable | None, used: Sequence[int]
    ) -> Asking[list[Variable]]:
        least, withheld = self._sums.limits.min_count, set()
        by_name = {one.name: one for one in variables}
        check = self.cells(variables, by).small(self._sums, used)
        left, check = yield from self._sums.ahead(self._spread_out(variables, by, used), check)
        if not all(one.groups for one in variables):  # some of those cells may not be checked
            check = self.cells(left, by).small(self._sums, used)
        for terms in (yield from check):
            if not terms or (by and terms == (by.name,)):
                raise Refusal(too_few(by.name if terms and by else "the table", least))
            if len(terms) == 1:
                withheld.add(terms[0])
                self.warnings.append(too_few(terms[0], least, "it is withheld"))
            elif terms[1] not in withheld:
                by_name[terms[1]].groups = False
                table = f"the table of {terms[1]} by {terms[0]}"
                self.warnings.append(too_few(table, least, "only its overall lines are given"))
        return [one for one in left if one.name not in withheld]
