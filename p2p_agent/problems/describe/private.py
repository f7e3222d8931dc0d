"""A description from totals alone. What would show few rows is withheld, and a warning says so."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.rows import Column, fold, in_order
from p2p_agent.data.screening import moments, units
from p2p_agent.data.screening.identifiers import identifying
from p2p_agent.errors import InputError, Refusal
from p2p_agent.privacy import ring
from p2p_agent.problems.describe.accounts import MAX_LEVELS
from p2p_agent.problems.describe.model import OVERALL, Description, Line
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.private import scales, words
from p2p_agent.problems.private.cells import Cells, one_hot, too_few
from p2p_agent.problems.private.sums import MaskedSums, blur
from p2p_agent.problems.standing import OFF_SCALE, Standing
from p2p_agent.problems.sums import Asking, Sums
from p2p_agent.problems.tables import Part
from p2p_agent.quoting import suggest

if TYPE_CHECKING:
    from p2p_agent.problems.describe.kind import DescribeKind

OTHER = "(other)"


@dataclass
class _Variable:
    name: str
    text: bool
    levels: list[str] = field(default_factory=list)  # of numbers, only for the checks
    groups: bool = True  # its lines for each group are released


class _Site:
    """With `by`, a row with a gap there is left out: all rows less the groups would show it."""

    def __init__(self, part: Part, by: str | None) -> None:
        self.source, self.rows = part.table.source, part.rows
        columns = {fold(name): column for name, column in part.table.columns.items()}
        self.header = [*part.table.columns]
        self.naming = {n: why for n, c in columns.items() if (why := identifying(c, part.rows))}
        if by is not None:
            if fold(by) not in columns:
                raise InputError(f"{self.source}: no column {by!r}; {suggest(by, self.header)}")
            words.refuse_names(self.source, columns[fold(by)], self.rows, "choose another")
            self.rows = self.rows[~np.isnan(columns[fold(by)].values[self.rows])]
        self._columns = columns

    def column(self, name: str) -> Column:
        """In its rows. One that it lacks is all gaps."""
        if (whole := self._columns.get(fold(name))) is None:
            return Column(name, np.full(len(self.rows), np.nan))
        values = whole.values[self.rows]
        return Column(name, values, None if np.isnan(values).all() else whole.words)

    def counts(self, name: str) -> dict[str, int]:
        values, codes = (own := self.column(name)).coded(np.flatnonzero(~np.isnan(own.values)))
        return dict(zip(values, np.bincount(codes).tolist(), strict=True))

    def marks(self, variable: _Variable) -> Floats:
        """A column for each level; for numbers, then "is there" and "is not 0"."""
        column, levels = self.column(variable.name), variable.levels
        there, codes = ~np.isnan(column.values), np.full(len(self.rows), -1)
        if levels:
            values, at = column.coded(np.flatnonzero(there))
            places = [levels.index(word) if word in levels else len(levels) - 1 for word in values]
            codes[there] = np.array(places, np.int64)[at]
        numbers = [] if variable.text else [there, np.abs(column.values) > 0]
        return np.column_stack([one_hot(codes, len(levels)), *numbers]).astype(float)


def describe(settings: "DescribeKind", block: Block, sums: Sums) -> Asking[Description]:
    assert isinstance(sums, MaskedSums)
    parts = {agent: part for agent, part in settings.parts(block).items() if agent in block.agents}
    describer = _Describer(parts, settings.by, sums)
    return sums.persisting(lambda: describer.run([*block.graph]))


class _Describer:
    def __init__(self, parts: Mapping[int, Part], by: str | None, sums: MaskedSums) -> None:
        self._sites = {agent: _Site(part, by) for agent, part in parts.items()}
        self._by, self._sums, self._warnings = by, sums, list[str]()

    def run(self, agents: Sequence[int]) -> Asking[Description]:
        sums, self._warnings = self._sums, []
        variables = yield from self._variables()
        by = next((one for one in variables if fold(one.name) == fold(self._by or "\0")), None)
        yield from self._screen([one.name for one in variables if not one.text])
        used = [agent for agent in sums.present if agent not in sums.barred]
        sites = {agent: site for agent, site in self._sites.items() if agent in used}
        variables = yield from self._released(variables, by, used)
        yield from sums.admit(used, self._cells(variables, by))
        groups, lines = yield from self._lines(sites, variables, by)
        roll = [Standing(agent=a, site=sums.names.get(a)) for a in agents]
        return Description(
            origin=f"the rows of {len(used):,} sites",
            sites=[
                site.left_out(sums.barred[site.agent])
                if site.agent in sums.barred
                else site.changed(state="used" if site.agent in used else "absent")
                for site in roll
            ],
            by=self._by,
            groups=groups,
            lines=lines,
            warnings=self._warnings,
        )

    def _variables(self) -> Asking[list[_Variable]]:
        sums, sites = self._sums, self._sites
        names, lacking = yield from words.columns(sums, {a: s.header for a, s in sites.items()})
        self._warnings += [
            f"some sites have no column {n!r}, so it counts as gaps" for n in lacking
        ]
        votes = {}
        for agent, site in sites.items():
            own = [site.column(name) for name in names]
            sizes = [len(np.unique(c.values[~np.isnan(c.values)])) for c in own]
            flags = [[fold(name) in site.naming for name in names], [bool(c.words) for c in own]]
            flags += [[size > most for size in sizes] for most in (words.FEW_VALUES, MAX_LEVELS)]
            votes[agent] = np.array(flags, float).ravel()
            for name, why in site.naming.items():
                sums.confide(agent, f"column {name!r} is withheld, as {why}.", "")
        topic = "which columns are text, have few values, or look like names or ids"
        total = yield from sums.kept(topic, 4 * len(names), votes, ring.VOTES)
        variables, discrete = [], []
        for name, (naming, text, varied, many) in zip(names, total.reshape(4, -1).T, strict=True):
            groups = fold(name) == fold(self._by or "\0")
            if groups and (naming or many):
                raise Refusal(f"column {name!r} has too many values to make groups of")
            if naming or (text and many):
                cause = "looks like names or ids" if naming else "is text with too many values"
                self._warnings.append(f"column {name!r} {cause} at some site, so it is withheld")
            else:
                variables.append(_Variable(name, bool(text)))
                discrete += [name] * bool(text or groups or not varied)
        counts = {a: {name: site.counts(name) for name in discrete} for a, site in sites.items()}
        found, rare = yield from words.levels(sums, discrete, counts)
        for variable in variables:
            variable.levels = in_order(found.get(variable.name, ()))
        yield from self._merge([one for one in variables if one.name in rare])
        return variables

    def _merge(self, variables: Sequence[_Variable]) -> Asking[None]:
        """Rare levels go together, with the smallest of the others so that they are enough."""
        sums, least = self._sums, self._sums.limits.min_count
        for one in variables:
            if fold(one.name) == fold(self._by or "\0"):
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
            self._warnings.append(
                f"{one.name} has a level with fewer than {least} rows, which is not named; with"
                f" {one.levels.pop(counts.argmin())!r} it makes up {OTHER}. To choose otherwise,"
                " merge levels in the files"
            )

    def _screen(self, names: Sequence[str]) -> Asking[None]:
        sums, findings = self._sums, {}
        own = {
            agent: np.reshape([moments.of_column(site.column(n).values) for n in names], (-1, 6)).T
            for agent, site in self._sites.items()
        }
        for agent, table in (yield from scales.beside_the_others(sums, len(names), own)).items():
            if names and (found := units.compare(table, scales.rows_of(table), names).get(0)):
                findings[agent] = sums.confide(agent, f"{found.evidence}.", OFF_SCALE)
        told = yield from scales.owned_to(sums, findings)
        self._warnings += [f"{sums.called([agent])}: {OFF_SCALE[:-1].lower()}" for agent in told]

    def _cells(self, variables: Sequence[_Variable], by: _Variable | None) -> Cells:
        """Those with no lines for the groups are not crossed with them."""
        shown = [*([by] if by else []), *(one for one in variables if one is not by)]
        names = [one.name for one in shown for _ in range(len(one.levels) + 2 * (not one.text))]
        whole = {one.name for one in shown if not one.groups}
        cells = Cells(names, len(by.levels) if by else 0, 0, uncrossed=whole)
        for agent, site in self._sites.items():
            marks = [site.marks(one) > 0 for one in shown]
            cells.count(agent, [np.hstack([np.zeros((len(site.rows), 0), bool), *marks])])
        return cells

    def _released(
        self, variables: Sequence[_Variable], by: _Variable | None, used: Sequence[int]
    ) -> Asking[list[_Variable]]:
        least, withheld = self._sums.limits.min_count, set()
        by_name = {one.name: one for one in variables}
        for terms in (yield from self._cells(variables, by).small(self._sums, used)):
            if not terms or (by and terms == (by.name,)):
                raise Refusal(too_few(by.name if terms and by else "the table", least))
            if len(terms) == 1:
                withheld.add(terms[0])
                self._warnings.append(too_few(terms[0], least, "it is withheld"))
            elif terms[1] not in withheld:
                by_name[terms[1]].groups = False
                table = f"the table of {terms[1]} by {terms[0]}"
                self._warnings.append(too_few(table, least, "only its overall lines are given"))
        return [one for one in variables if one.name not in withheld]

    def _lines(
        self, sites: Mapping[int, _Site], variables: Sequence[_Variable], by: _Variable | None
    ) -> Asking[tuple[dict[str, int], list[Line]]]:
        titles = (
            [OVERALL, *(f"{self._by}={g}" if g == OVERALL else g for g in by.levels)]
            if by
            else [OVERALL]
        )
        lines = [
            (one, group, level)
            for one in variables
            for group in range(len(titles) if one.groups and one is not by else 1)
            for level in (range(len(one.levels)) if one.text else [-2])
        ]
        members = {
            a: np.column_stack([np.ones(len(site.rows)), *([site.marks(by)] if by else [])]) > 0
            for a, site in sites.items()
        }
        marks = {(a, v.name): s.marks(v) > 0 for a, s in sites.items() for v in variables}
        cells = {
            agent: [
                site.column(one.name).values[
                    members[agent][:, group] & marks[agent, one.name][:, level]
                ]
                * (not one.text)
                for one, group, level in lines
            ]
            for agent, site in sites.items()
        }
        parts = {
            a: np.r_[members[a].sum(axis=0)[: len(titles)], [*map(len, own)], [*map(np.sum, own)]]
            for a, own in cells.items()
        }
        about = "its counts and sums, for the table"
        total = yield from self._sums.total(len(titles) + 2 * len(lines), parts, about=about)
        rows, (counts, totals) = total[: len(titles)], total[len(titles) :].reshape(2, -1)
        means = totals / np.maximum(counts, 1)
        parts = {
            agent: np.array([np.sum((v - mean) ** 2) for v, mean in zip(own, means, strict=True)])
            for agent, own in cells.items()
        }
        squares = yield from self._sums.total(len(lines), parts, about="its squares, for the table")
        present = dict.fromkeys(((one.name, group) for one, group, _ in lines), 0)
        for (one, group, _), count in zip(lines, counts, strict=True):
            present[one.name, group] += round(count)
        found = []
        for (one, group, level), n, mean, own in zip(lines, counts, means, squares, strict=True):
            there = present[one.name, group]
            line = Line(
                variable=one.name,
                group=titles[group],
                n=round(n),
                missing=round(rows[group]) - there,
            )
            if one.text:
                line = line.changed(
                    level=one.levels[level], share=float(n / there) if there else None
                )
            elif n:
                line = line.changed(
                    mean=float(mean), sd=math.sqrt(own / (n - 1)) if n > 1 else None
                )
            found.append(line)
        return dict(zip(titles, map(round, rows), strict=True)), found
