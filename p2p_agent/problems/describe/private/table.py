"""The exact totals of what may be released, and the table of them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.arrays import Bools, Floats
from p2p_agent.problems.describe.model import OVERALL, Description, Line
from p2p_agent.problems.describe.private.own_rows import Site, Variable
from p2p_agent.problems.describe.private.vetting import Vetting
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.private.sums import MaskedSums
from p2p_agent.problems.standing import Standing
from p2p_agent.problems.sums import Asking, Sums

if TYPE_CHECKING:
    from p2p_agent.problems.describe.kind import DescribeKind

_LEAST_LEFT = 1e-7  # of a sum of squares once the mean is taken out, for eight digits to be right


def describe(settings: "DescribeKind", block: Block, sums: Sums) -> Asking[Description]:
    assert isinstance(sums, MaskedSums)
    settings.share_table()
    parts = settings.parts(block)
    sites = {agent: Site(parts[agent], settings.by) for agent in block.agents}
    return sums.persisting(lambda: _attempt(sites, settings.by, [*block.graph], sums))


def _attempt(
    hosted: Mapping[int, Site], column: str | None, agents: Sequence[int], sums: MaskedSums
) -> Asking[Description]:
    vetting = Vetting(hosted, column, sums)
    variables = yield from vetting.variables()
    by = next((one for one in variables if one.splits), None)
    used = [agent for agent in sums.present if agent not in sums.barred]
    variables = yield from vetting.checked(variables, by, used)
    sites = {agent: site for agent, site in hosted.items() if agent in used}
    titles = [OVERALL, *(f"{column}={g}" if g == OVERALL else g for g in (by.levels if by else ()))]
    groups = {agent: site.groups(by) for agent, site in sites.items()}
    _, adding = yield from sums.ahead(
        sums.admit(used, vetting.cells(variables, by)),
        _table(sites, groups, variables, titles, sums),
    )
    rows, lines = yield from adding
    roll = [Standing(agent=a, site=sums.names.get(a), state="absent") for a in agents]
    roll = [site.changed(state="used") if site.agent in used else site for site in roll]
    return Description(
        origin=f"the rows of {len(used):,} sites",
        sites=[s.left_out(sums.barred[s.agent]) if s.agent in sums.barred else s for s in roll],
        by=column,
        groups=rows,
        lines=lines,
        warnings=vetting.warnings,
    )


def _table(
    sites: Mapping[int, Site],
    groups: Mapping[int, Bools],
    variables: Sequence[Variable],
    titles: Sequence[str],
    sums: MaskedSums,
) -> Asking[tuple[dict[str, int], list[Line]]]:
    """A variable has a row of totals for each group: its levels' counts, or a count and a sum."""
    shapes = [
        (len(titles) if one.groups and not one.splits else 1, len(one.levels) if one.text else 2)
        for one in variables
    ]
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()

    def pooled(
        tally: Callable[[int, int], Floats], about: str, finite: bool = True
    ) -> Asking[list[Floats]]:
        parts = {
            agent: np.concatenate([[], *(tally(agent, at).ravel() for at in range(len(shapes)))])
            for agent in sites
        }
        total = yield from sums.total(ends[-1], parts, about=about, finite=finite)
        return [total[ends[at] : ends[at + 1]].reshape(shape) for at, shape in enumerate(shapes)]

    def counted(agent: int, at: int) -> Floats:
        site, one = sites[agent], variables[at]
        values = site.column(one.name).values
        each = site.marks(one) if one.text else np.c_[~np.isnan(values), np.nan_to_num(values)]
        return np.asarray(groups[agent][:, : shapes[at][0]].T @ each)

    def squared(means: Sequence[Floats], agent: int, at: int) -> Floats:
        squares, values = np.zeros(shapes[at]), sites[agent].column(variables[at].name).values
        for group, mean in enumerate(() if variables[at].text else means[at]):
            with np.errstate(over="ignore"):
                squares[group, 0] = np.nansum((values[groups[agent][:, group]] - mean) ** 2)
        return squares

    parts = {agent: own.sum(axis=0).astype(float) for agent, own in groups.items()}
    zeros = [np.zeros(count) for count, _ in shapes]
    counts, totals, squares = yield from sums.beside(
        sums.total(len(titles), parts, about="its count of rows in each group"),
        pooled(counted, "its counts and sums, for the table"),
        pooled(partial(squared, zeros), "its squares, for the table", finite=False),
    )
    means, sharp = zeros.copy(), True
    for at in (at for at, one in enumerate(variables) if not one.text):
        (count, total), raw = totals[at].T, squares[at][:, 0].copy()
        means[at] = total / np.maximum(count, 1)
        squares[at][:, 0] -= total * means[at]
        sharp &= (squares[at][:, 0] >= _LEAST_LEFT * raw).all()
    if not sharp:
        squares = yield from pooled(partial(squared, means), "its squares about the means")
    rows = dict(zip(titles, map(round, counts), strict=True))
    return rows, [
        line
        for one, each, spread in zip(variables, totals, squares, strict=True)
        for title, own, square in zip(rows, each.tolist(), spread.tolist(), strict=False)
        for line in _of_group(one, title, rows[title], own, square)
    ]


def _of_group(
    one: Variable, title: str, rows: int, totals: list[float], squares: list[float]
) -> Iterator[Line]:
    n = round(sum(totals) if one.text else totals[0])
    line = Line(variable=one.name, group=title, n=n, missing=rows - n)
    if one.text:
        for level, count in zip(one.levels, totals, strict=True):
            yield line.changed(level=level, n=round(count), share=count / n if n else None)
    elif n:
        yield line.changed(
            mean=totals[1] / n, sd=math.sqrt(squares[0] / (n - 1)) if n > 1 else None
        )
    else:
        yield line
