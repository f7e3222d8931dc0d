"""How sites with labelled rows come to prepare them alike, from totals alone."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from p2p_agent import input_warnings
from p2p_agent.arrays import Bools, Floats
from p2p_agent.data.prepare import columns, labels, recipe
from p2p_agent.data.prepare.selection import read_training
from p2p_agent.data.prepare.site_column import rows_by_site
from p2p_agent.data.rows import Column, Rows, fold
from p2p_agent.data.screening import moments, units
from p2p_agent.data.settings import REST, Flaw, Pinned
from p2p_agent.data.sites import pooling
from p2p_agent.data.sites.profile import needs_means, outline
from p2p_agent.data.sources import sources_of
from p2p_agent.errors import InputError, Refusal
from p2p_agent.privacy import ring
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.private import scales, words
from p2p_agent.problems.private.cells import Cells, one_hot, too_few
from p2p_agent.problems.private.sums import MaskedSums, blur
from p2p_agent.problems.sums import Asking
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.problems.supervised.kind import RowsKind

Sites = Mapping[int, Rows]
_LABEL = "the label"
_MAX_CROSSED = 1500  # marks; a model with more has no Hessian


class Agreed(NamedTuple):
    classes: list[str | list[str]] | None
    pinned: Pinned
    shares: dict[int, float] | None  # the hosted sites'


def agree(
    settings: "RowsKind", block: Block, sums: MaskedSums, cap: float
) -> Asking[Agreed | None]:
    """Where all nodes read one file, there is nothing to agree on, and only the checks are made."""
    with input_warnings.held_back():  # loading says them
        sites, classes = _own_rows(settings, block)
    for rows in sites.values():
        for column in _columns(rows).values():
            words.refuse_names(rows.source, column, rows.kept, "list it in problem.ignore")
    layout, few, found = yield from _layout(settings, sites, sums)
    classes = classes if settings.classes or not found else found
    yield from _check(settings, sites, layout, few, classes, sums)
    if settings.partition != "files":
        return None

    verdicts = yield from _screened(settings, sites, layout, sums)
    doubted = yield from scales.owned_to(sums, verdicts)
    usual = {a: rows for a, rows in sites.items() if a not in scales.unheeded(sums, doubted)}
    given = settings.pinned or Pinned()
    means, deviations = given.means, given.deviations
    if needs_means(settings) or (doubted and not means):
        means, deviations = yield from _scaling(settings, usual, layout, sums)
    flaws = [
        Flaw(agent=a, evidence=why, fill=_fills(sites[a], layout, [*(fill or ())], means or []))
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
        shares = dict.fromkeys(sites, 0.0) | (yield from _shares(counted, block, cap, sums))
    return Agreed([[word] if word == REST else word for word in found] or None, pinned, shares)


def _own_rows(settings: "RowsKind", block: Block) -> tuple[dict[int, Rows], labels.Classes]:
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


def _columns(rows: Rows) -> dict[str, Column]:
    """A table's, by their folded names."""
    return {
        fold(name): Column(name, np.asarray(rows.values[:, at], float), rows.categories.get(at))
        for at, name in enumerate(rows.columns or ())
    }


def _counts(column: Column, rows: Rows) -> dict[str, int]:
    values, codes = column.coded(rows.kept[~np.isnan(column.values[rows.kept])])
    return dict(zip(values, np.bincount(codes).tolist(), strict=True))


def _layout(
    settings: "RowsKind", sites: Sites, sums: MaskedSums
) -> Asking[tuple[Pinned, dict[str, list[str]], list[str]]]:
    """The features, the values of numbers that take few, and the classes if they are not known."""
    first, given = next(iter(sites.values())), settings.pinned or Pinned()
    by_file = settings.partition == "files"
    if first.sparse and by_file and not given.features:
        raise InputError(
            f"{first.source}: under [privacy] a site's highest index is not told; give the number"
            " of features as problem.pinned.features"
        )
    headers = {agent: rows.columns or [] for agent, rows in sites.items()}
    names, lacking = yield from words.columns(sums, headers)
    if lacking:
        raise Refusal(f"not every site has the columns {listing(lacking)}; list them in ignore")
    held = {agent: _columns(rows) for agent, rows in sites.items()}
    if absent := [name for own in held.values() for name in names if fold(name) not in own]:
        raise InputError(f"{first.source}: lacks the columns {listing(absent)} of the other data")
    counts, votes = dict[int, dict[str, dict[str, int]]](), {}
    for agent, rows in sites.items():
        own = {name: held[agent][fold(name)] for name in names}
        counts[agent] = {
            name: _counts(column, rows)
            for name, column in own.items()
            if column.words or words.may_be_few(column.values[rows.kept])
        }
        text = [column.words is not None for column in own.values()]
        many = [len(counts[agent].get(name, "many")) > words.FEW_VALUES for name in names]
        votes[agent] = np.array([*text, *many, True], float)
        counts[agent][_LABEL] = _counts(rows.labels, rows) if settings.task.classes else {}
    topic = "which columns are categorical, and which have few values"
    total = yield from sums.kept(topic, 2 * len(names) + 1, votes, ring.VOTES)
    worded, varied = (dict(zip(names, part, strict=True)) for part in total[:-1].reshape(2, -1))
    if mixed := [name for name in names if 0 < worded[name] < total[-1]]:
        raise Refusal(f"the sites differ in whether {listing(mixed)} is categorical")
    terms = [name for name in names if worded[name] or not varied[name]]
    terms += [_LABEL] * bool(settings.task.classes and not settings.classes and by_file)
    own_levels = {a: {term: own.get(term, {}) for term in terms} for a, own in counts.items()}
    found, rare = yield from words.levels(sums, terms, own_levels)
    if rare:
        raise Refusal(too_few(rare[0], sums.limits.min_count))
    classes = labels.joined(found.pop(_LABEL, ()))
    if _LABEL in terms and not 2 <= len(classes) <= settings.task.classes:
        raise Refusal(
            f"the sites have the labels {listing(classes)}, and this model takes from 2 to"
            f" {settings.task.classes:,}; choose or merge them with classes = [...]"
        )
    categories = {name: dict.fromkeys(found.pop(name), 1) for name in names if worded[name]}
    shape = outline(first).changed(columns=names or None, categories=categories)
    return pooling.layout([shape], given), found, classes


def _features(layout: Pinned) -> list[str]:
    """The column of each."""
    categories = layout.categories or {}
    return [name for name in layout.columns or () for _ in categories.get(name, [name])]


def _check(
    settings: "RowsKind",
    sites: Sites,
    layout: Pinned,
    few: Mapping[str, list[str]],
    classes: labels.Classes,
    sums: MaskedSums,
) -> Asking[None]:
    """Gradients show each feature beside the label. Only a Hessian shows all pairs of features.

    Arrays and sparse rows have no levels, so of them only the classes and the rows are counted.
    """
    features = _features(layout)
    values = [(features.index(name), float(word)) for name in few for word in few[name]]
    outcomes = max(1, len(classes))
    names = [_LABEL] * outcomes + features + [features[at] for at, _ in values]

    def marks(rows: Rows) -> Iterator[Bools]:
        targets, done = labels.targets(rows, classes), 0
        label = one_hot(targets.astype(int), outcomes) if classes else targets[:, None] != 0
        for block in recipe.blocks(rows, layout, settings) if features else [label[:, :0]]:
            equal = [block[:, at, None] == value for at, value in values]
            yield np.hstack([label[done : (done := done + len(block))], np.abs(block) > 0, *equal])

    parameters = (columns.width(layout) + settings.intercept) * settings.linear
    checks = [Cells(names, outcomes, parameters)]
    checks += [Cells(names, len(names), parameters)] * (
        settings.linear and len(names) <= _MAX_CROSSED
    )
    for cells, (agent, rows) in ((cells, site) for cells in checks for site in sites.items()):
        uniform = len(np.unique(rows.labels.values[rows.kept])) == 1
        cells.count(agent, marks(rows), telling=uniform)
    yield from checks[0].check(sums, sums.present)
    sums.cells = checks[-1]


def _screened(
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


def _fills(
    rows: Rows, layout: Pinned, wrong: list[int], means: list[float]
) -> dict[str, float] | None:
    """The other sites' means stand in for columns that are on another scale."""
    names = layout.columns or [str(at + 1) for at in range(rows.values.shape[1])]
    features = _features(layout) or names
    return {names[at]: means[features.index(names[at])] for at in wrong} or None


def _blurred(rows: Rows, purpose: str) -> Floats:
    sizes = np.asarray(rows.values[rows.kept].sum(axis=1), float).ravel()
    return blur(np.c_[sizes, rows.labels.values[rows.kept]], purpose)


def _scaling(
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


def _shares(sites: Sites, block: Block, cap: float, sums: MaskedSums) -> Asking[dict[int, float]]:
    """What the largest have above the cap goes to the others, as in `oracle.shares`."""
    sizes = {agent: float(_blurred(rows, "count").sum()) for agent, rows in sites.items()}
    capped, before = set[int](), -1
    for attempt in range(1, len(block.graph) + 2):
        parts = {
            a: np.array([1, a in capped, n * (a not in capped)], float) for a, n in sizes.items()
        }
        topic = f"a blurred count of the rows at sites below the cap, try {attempt}"
        count, held, rows = (yield from sums.kept(topic, 3, parts)).tolist()
        most = max(cap, 1 / count)
        rest = (1 - held * most) / max(rows, 1e-9)
        shares = {agent: min(most, rest * len(own.kept)) for agent, own in sites.items()}
        if held == before or cap == 1:
            break
        capped, before = {agent for agent in sites if shares[agent] == most}, held
    return {agent: share * count / len(block.graph) for agent, share in shares.items()}
