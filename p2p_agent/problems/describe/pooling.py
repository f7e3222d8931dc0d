"""From the sites' accounts to the table that their pooled rows would give."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from p2p_agent.data.rows import fold, in_order
from p2p_agent.data.screening import units
from p2p_agent.data.sites import differences
from p2p_agent.problems.describe.model import OVERALL, Account, Description, Line, Tally, Variable
from p2p_agent.problems.standing import Standing

Variables = Mapping[str, Variable]
"""One column, by the sites that have it."""


def pooled(
    told: Mapping[int, Account], agents: Iterable[int], names: Mapping[int, str], by: str | None
) -> Description:
    sites = [Standing(agent=a, site=names.get(a), state="absent", read=0, used=0) for a in agents]
    accounts = {site.called: told[site.agent] for site in sites if site.agent in told}
    counts = sum((Counter(account.rows) for account in accounts.values()), Counter[str]())
    groups = {group: counts[group] for group in ["", *in_order(counts.keys() - {""})]}
    titles = {"": OVERALL} | {g: f"{by}={g}" if g == OVERALL else g for g in groups if g}
    spelt: dict[str, str] = {}
    columns: dict[str, dict[str, Variable]] = {}
    for site, account in accounts.items():
        for name, variable in account.variables.items():
            columns.setdefault(spelt.setdefault(fold(name), name), {})[site] = variable
    lines = [
        line
        for name, own in columns.items()
        for group, rows in groups.items()
        if not group or fold(name) != fold(by or "")
        for line in _lines(name, own, group, titles[group], rows)
    ]
    rows = {agent: account.rows.get("", 0) for agent, account in told.items()}
    return Description(
        origin=f"the rows of {len(told):,} site{'s' * (len(told) > 1)}",
        sites=[
            s.changed(state="used", read=rows[s.agent], used=rows[s.agent])
            if s.agent in told
            else s
            for s in sites
        ],
        by=by,
        groups={titles[group]: count for group, count in groups.items()},
        lines=lines,
        warnings=[*_differences(columns, {s: a.rows.get("", 0) for s, a in accounts.items()})],
    )


def _tallies(variables: Variables, group: str) -> list[Tally]:
    return [own.groups[group] for own in variables.values() if group in own.groups]


def _levels(tallies: Sequence[Tally]) -> Counter[str]:
    return sum((Counter(tally.levels) for tally in tallies), Counter())


def _lines(name: str, variables: Variables, group: str, title: str, rows: int) -> list[Line]:
    tallies, everyone = _tallies(variables, group), _tallies(variables, "")
    present = sum(tally.present for tally in tallies)
    line = Line(variable=name, group=title, n=present, missing=max(0, rows - present))
    if any(own.text for own in variables.values()):
        if any(tally.levels is None for tally in everyone):
            return [line]
        counts = _levels(tallies)
        shares = {
            level: counts[level] / present if present else None for level in _levels(everyone)
        }
        return [line.changed(level=w, n=counts[w], share=shares[w]) for w in in_order(shares)]
    if not present:
        return [line]
    mean = sum(tally.present * tally.mean for tally in tallies) / present
    squares = sum(tally.squares + tally.present * (tally.mean - mean) ** 2 for tally in tallies)
    return [line.changed(mean=mean, sd=math.sqrt(squares / (present - 1)) if present > 1 else None)]


def _differences(columns: Mapping[str, Variables], rows: Mapping[str, int]) -> Iterator[str]:
    gaps: dict[str, dict[str, int]] = {site: {} for site in rows}
    words: dict[str, dict[str, list[str]]] = {site: {} for site in rows}
    for name, variables in columns.items():
        if lacking := [site for site in rows if site not in variables]:
            yield f"{differences.among(lacking)}: there is no column {name!r}, so it counts as gaps"
        tallies = {site: own.groups.get("", Tally(present=0)) for site, own in variables.items()}
        worded = [site for site, own in variables.items() if own.text]
        if worded and (unlisted := [site for site in tallies if tallies[site].levels is None]):
            if numbers := [site for site in unlisted if site not in worded]:
                here, there = map(differences.among, (worded, numbers))
                yield f"column {name!r} is text at {here}, and numbers at {there}"
            else:
                yield f"column {name!r} is text with too many values to list, so it is only counted"
        for site, tally in tallies.items():
            gaps[site][name] = rows[site] - tally.present
            words[site][name] = [*(tally.levels or ())] if worded else []
    yield from differences.empty({site: (rows[site], gaps[site]) for site in rows})
    yield from differences.unshared(words)
    yield from differences.near_twins(words)
    if columns and len(rows) > 1:
        table = [
            [own[s].moments if s in own else [0] * 6 for own in columns.values()] for s in rows
        ]
        for at, finding in units.compare(
            np.array(table).mT, np.array([*rows.values()]), [*columns]
        ).items():
            yield f"{[*rows][at]}: {finding.evidence}"
