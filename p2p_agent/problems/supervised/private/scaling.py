"""The numbers: which site's are on another scale, their means, and each site's weight."""

from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.prepare import columns, recipe
from p2p_agent.data.rows import Rows
from p2p_agent.data.screening import moments, units
from p2p_agent.data.settings import Pinned
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.private import scales
from p2p_agent.problems.private.sums import MaskedSums, blur
from p2p_agent.problems.sums import Asking
from p2p_agent.problems.supervised.private.layout import Sites, features_of

if TYPE_CHECKING:
    from p2p_agent.problems.supervised.kind import RowsKind


def screened(
    settings: "RowsKind", sites: Sites, layout: Pinned, sums: MaskedSums
) -> Asking[dict[int, units.Verdict]]:
    first = next(iter(sites.values()))
    width = first.values.shape[1]
    if settings.outliers == "keep" or first.sparse or width > units.MAX_COLUMNS:
        return {}
    names = [*(layout.columns or map(str, range(1, width + 1))), first.labels.name]
    own = {}
    for agent, rows in sites.items():
        order = columns.column_order(rows, layout) if layout.columns else np.arange(width)
        own[agent] = moments.measure(rows, settings, settings.task)[:, [*order, -1]]
    verdicts, regression = {}, not settings.task.classes
    for agent, table in (yield from scales.beside_the_others(sums, len(names), own)).items():
        if verdict := units.judge(table, scales.rows_of(table), names, regression, False).get(0):
            sums.confide(agent, f"{verdict.evidence}.", "")
            verdicts[agent] = verdict
    return verdicts


def fills(
    rows: Rows, layout: Pinned, wrong: list[int], means: list[float]
) -> dict[str, float] | None:
    """The other sites' means stand in for columns that are on another scale."""
    names = layout.columns or [str(at + 1) for at in range(rows.values.shape[1])]
    features = features_of(layout) or names
    return {names[at]: means[features.index(names[at])] for at in wrong} or None


def _blurred(rows: Rows, purpose: object) -> Floats:
    sizes = np.asarray(rows.values[rows.kept].sum(axis=1), float).ravel()
    return blur(np.c_[sizes, rows.labels.values[rows.kept]], purpose)


def scaled_by(
    settings: "RowsKind", sites: Sites, layout: Pinned, sums: MaskedSums
) -> Asking[tuple[list[float], list[float]]]:
    """Any means and deviations near the true ones will do, so they can be blurred."""
    size, weights = columns.width(layout), {a: _blurred(r, "scaling") for a, r in sites.items()}

    def weighed(center: Floats, power: int) -> dict[int, Floats]:
        parts = {agent: np.zeros((2, size)) for agent in sites}
        for agent, rows in sites.items():
            done = 0
            for block in recipe.blocks(rows, layout, settings):
                own = weights[agent][done : (done := done + len(block))]
                parts[agent] += own @ np.nan_to_num(block - center) ** power, own @ ~np.isnan(block)
        return {agent: np.append(part, weights[agent].sum()) for agent, part in parts.items()}

    total = yield from sums.kept(
        "blurred sums of the features", 2 * size + 1, weighed(np.zeros(1), 1)
    )
    center = total[:size] / np.maximum(total[size:-1], 1e-9)
    total = yield from sums.kept(
        "blurred squares of the features", 2 * size + 1, weighed(center, 2)
    )
    spread = np.sqrt(total[:size] / total[-1])
    return center.tolist(), np.where(spread <= 1e-10 * np.abs(center), 1.0, spread).tolist()


def shares_of(sites: Sites, block: Block, cap: float, sums: MaskedSums) -> Asking[dict[int, float]]:
    """What the largest have above the cap goes to the others, as in `oracle.shares`.

    One at the cap stays a secret bit below it, or the sum of the weights would show its rows.
    """
    capped, before = set[int](), -1
    for attempt in range(1, len(block.graph) + 2):
        parts = {
            agent: np.array(
                [1, 1, 0] if agent in capped else [1, 0, _blurred(own, attempt).sum()], float
            )
            for agent, own in sites.items()
        }
        topic = f"a blurred count of the rows at sites below the cap, try {attempt}"
        count, held, rows = (yield from sums.kept(topic, 3, parts)).tolist()
        most = max(cap, 1 / count)
        rest = (1 - held * most) / max(rows, 1e-9)
        shares = {agent: min(most, rest * len(own.kept)) for agent, own in sites.items()}
        if held == before or cap == 1:
            break
        capped, before = {agent for agent in sites if shares[agent] == most}, held
    shares |= {agent: most * (1 - _blurred(sites[agent], "cap")[0] / 50) for agent in capped}
    return {agent: share * count / len(block.graph) for agent, share in shares.items()}
