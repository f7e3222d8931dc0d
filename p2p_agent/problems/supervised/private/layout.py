"""The features and classes, and the check that none has too few rows."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.arrays import Bools
from p2p_agent.data.prepare import columns, labels, recipe
from p2p_agent.data.rows import Column, Rows, fold
from p2p_agent.data.settings import Pinned
from p2p_agent.data.sites import pooling
from p2p_agent.data.sites.profile import outline
from p2p_agent.errors import InputError, Refusal
from p2p_agent.privacy import ring
from p2p_agent.problems.private import words
from p2p_agent.problems.private.cells import Cells, one_hot, too_few
from p2p_agent.problems.private.sums import MaskedSums
from p2p_agent.problems.sums import Asking
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.problems.supervised.kind import RowsKind

Sites = Mapping[int, Rows]
_LABEL = "the label"
_MAX_CROSSED = 1500  # marks; a model with more has no Hessian


def columns_of(rows: Rows) -> dict[str, Column]:
    """A table's, by their folded names."""
    return {
        fold(name): Column(name, np.asarray(rows.values[:, at], float), rows.categories.get(at))
        for at, name in enumerate(rows.columns or ())
    }


def _header(rows: Rows) -> list[str]:
    width = "LIBSVM rows" if rows.sparse else f"arrays of {rows.values.shape[1]} features"
    return rows.columns or [width]


def _counts(column: Column, rows: Rows) -> dict[str, int]:
    values, codes = column.coded(rows.kept[~np.isnan(column.values[rows.kept])])
    return dict(zip(values, np.bincount(codes).tolist(), strict=True))


def agreed_layout(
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
    headers = {agent: _header(rows) for agent, rows in sites.items()}
    names, lacking = yield from words.columns(sums, headers)
    if lacking:
        advice = "; list them in problem.ignore" * bool(first.columns)
        raise Refusal(f"not every site has {listing(lacking)}{advice}")
    for agent, header in headers.items():  # one that has come late had no say
        if odd := {*map(fold, header)} ^ {*map(fold, names)}:
            raise InputError(f"{sites[agent].source}: differs from the others in {listing([*odd])}")
    names, held = names if first.columns else [], {a: columns_of(rows) for a, rows in sites.items()}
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
    for agent, own_votes in votes.items():
        if odd := {n for n, vote in zip(names, own_votes, strict=False) if vote != bool(worded[n])}:
            cause = f"differs from the others in whether {listing([*odd])} is categorical"
            raise InputError(f"{sites[agent].source}: {cause}")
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


def features_of(layout: Pinned) -> list[str]:
    """The column of each."""
    categories = layout.categories or {}
    return [name for name in layout.columns or () for _ in categories.get(name, [name])]


def check(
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
    features = features_of(layout)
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
