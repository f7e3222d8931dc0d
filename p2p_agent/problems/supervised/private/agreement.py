"""From each site's rows to the settings that all of them load those with."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from p2p_agent import input_warnings
from p2p_agent.data.prepare import labels
from p2p_agent.data.prepare.selection import read_training
from p2p_agent.data.prepare.site_column import rows_by_site
from p2p_agent.data.rows import Rows
from p2p_agent.data.settings import REST, Flaw, Pinned
from p2p_agent.data.sites.profile import needs_means
from p2p_agent.data.sources import sources_of
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.private import scales, words
from p2p_agent.problems.private.sums import MaskedSums
from p2p_agent.problems.sums import Asking
from p2p_agent.problems.supervised.private.layout import agreed_layout, check, columns_of
from p2p_agent.problems.supervised.private.scaling import fills, scaled_by, screened, shares_of

if TYPE_CHECKING:
    from p2p_agent.problems.supervised.kind import RowsKind


class Agreed(NamedTuple):
    classes: list[str | list[str]] | None
    pinned: Pinned
    shares: dict[int, float] | None  # the hosted sites'


def agree(
    settings: "RowsKind", block: Block, sums: MaskedSums, cap: float
) -> Asking[Agreed | None]:
    """Where all nodes read one file, there is nothing to agree on, and only the checks are made."""
    with input_warnings.held_back():  # loading says them
        sites, classes = own_rows(settings, block)
    for rows in sites.values():
        for column in columns_of(rows).values():
            words.refuse_names(rows.source, column, rows.kept, "list it in problem.ignore")
    layout, few, found = yield from agreed_layout(settings, sites, sums)
    classes = classes if settings.classes or not found else found
    yield from check(settings, sites, layout, few, classes, sums)
    if settings.partition != "files":
        return None

    verdicts = yield from screened(settings, sites, layout, sums)
    doubted = yield from scales.owned_to(sums, verdicts)
    usual = {a: rows for a, rows in sites.items() if a not in scales.unheeded(sums, doubted)}
    given = settings.pinned or Pinned()
    means, deviations = given.means, given.deviations
    if needs_means(settings) or (doubted and not means):
        means, deviations = yield from scaled_by(settings, usual, layout, sums)
    flaws = [
        Flaw(agent=a, evidence=why, fill=fills(sites[a], layout, [*(fill or ())], means or []))
        for a, (why, fill) in verdicts.items()
    ]
    out = {flaw.agent for flaw in flaws if flaw.fill is None}
    scaled = settings.scaling == "standard" or settings.missing == "mean"
    pinned = layout.changed(
        means=(given.means or means) if scaled else None,
        deviations=(given.deviations or deviations) if settings.scaling == "standard" else None,
        rows=[1] * len(block.graph),
        flaws=flaws or None,
    )
    shares = None
    if settings.weighting == "rows":
        counted = {agent: rows for agent, rows in sites.items() if agent not in out}
        shares = dict.fromkeys(sites, 0.0) | (yield from shares_of(counted, block, cap, sums))
    return Agreed([[word] if word == REST else word for word in found] or None, pinned, shares)


def own_rows(settings: "RowsKind", block: Block) -> tuple[dict[int, Rows], labels.Classes]:
    sources, by_file = sources_of(settings, block.agents), settings.partition == "files"
    parts, classes = read_training(sources, settings, settings.task, block.seed, partial=by_file)
    if by_file:
        return {a: part.training for a, part in zip(block.agents, parts, strict=True)}, classes
    rows, count = parts[0].training, len(block.graph)
    members = [*rows_by_site(rows).values()]
    if settings.partition != "column":
        members = np.array_split(np.arange(len(rows.kept)), count)
    return {
        agent: replace(rows, kept=rows.kept[np.concatenate([rows.kept[:0], *members[at::count]])])
        for at, agent in enumerate(block.graph)
        if agent in block.agents
    }, classes
