"""The agreement on a study's columns, from totals alone. What is doubted of a site stays there."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from p2p_agent.arrays import Bools, Floats, chunks
from p2p_agent.data.rows import fold_value
from p2p_agent.data.screening import units
from p2p_agent.errors import InputError, Refusal
from p2p_agent.files.schema import digest
from p2p_agent.privacy import ring
from p2p_agent.privacy.record import Exposure
from p2p_agent.problems.glm.site import lower
from p2p_agent.problems.glm.study.columns import agreement, design
from p2p_agent.problems.glm.study.columns.coding import Agreement, Outline, Spread, Summary
from p2p_agent.problems.glm.study.columns.design import Cases
from p2p_agent.problems.glm.study.columns.formula import Factor, Formula
from p2p_agent.problems.glm.study.columns.loading import checked_formula
from p2p_agent.problems.glm.study.columns.own_rows import OUTCOME, Columns, outline
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.private import scales, words
from p2p_agent.problems.private.cells import Cells, one_hot, too_few
from p2p_agent.problems.private.sums import MaskedSums, blur
from p2p_agent.problems.standing import OFF_SCALE
from p2p_agent.problems.sums import Asking

if TYPE_CHECKING:
    from p2p_agent.problems.glm.study.kind import StudyKind

Levels = Mapping[str, list[str]]
_MAX_MARKS = 2000
_SUMMARIES = [f"the {what} of what the formula centers or scales" for what in ("sums", "squares")]
_SPREAD = "blurred sums of the formula's columns"


def agree(settings: "StudyKind", block: Block, sums: MaskedSums) -> Asking[Agreement]:
    settings.share_table()
    formula, held = checked_formula(settings), settings.parts(block)
    parts = {agent: held[agent] for agent in block.agents}
    for part, name in ((part, name) for part in parts.values() for name in formula.needs.columns):
        column, source = part.table.columns[name], part.table.source
        if name not in part.table.mistyped:
            words.refuse_names(source, column, part.rows, "take it out of the formula")
    outlines = {agent: outline(formula, settings, part) for agent, part in parts.items()}
    for agent, one in outlines.items():
        sums.confide(agent, f"{one.rows:,} of its {one.read:,} rows are complete.", "")
    cases = {a: Cases.complete(p.table, p.rows)[0] for a, p in parts.items() if outlines[a].rows}

    summaries = yield from sums.persisting(lambda: _summaries(formula, outlines, sums))
    cases = {a: Cases(one.table, one.rows, summaries) for a, one in cases.items()}
    levels, text = yield from _levels(formula, settings, cases, outlines, sums)
    named = {name: dict.fromkeys(own, 1) for name, own in levels.items()}
    everyone = Outline(
        read=1, rows=1, gaps={}, levels=named, text=text, summaries=summaries, moments={}
    )
    try:
        agreed = agreement.first_stage(formula, settings, {0: everyone}, {0: "the sites"})
    except InputError as error:
        raise Refusal(str(error)) from None
    agreed = agreed.changed(coding=agreed.coding.changed(summaries=summaries))

    sites = {agent: Columns(formula, settings, agreed, parts[agent]) for agent in cases}
    features = {a: np.empty((len(one.labels), len(agreed.columns))) for a, one in sites.items()}
    spreads = {agent: site.fill(features[agent]) for agent, site in sites.items()}
    sums.cells = _cells(formula, settings, agreed, levels, sites, features)
    yield from sums.cells.check(sums, sums.present)

    if summaries and _SPREAD not in sums.record:  # only now do the sites know what they allow
        among = sums.record.entries.answers[_SUMMARIES[0]].among
        shy = {*(yield from sums.shy(among))} | ({*among} - {*sums.present})
        sums.record.expose([Exposure(among=among, shy=sorted(shy))])
    findings = yield from _screened(formula, {a: outlines[a] for a in cases}, sums)
    odd = yield from scales.owned_to(sums, findings)
    usual = {a: own for a, own in features.items() if a not in scales.unheeded(sums, odd)}
    spread = yield from _spread(len(agreed.columns), usual, spreads, sums)
    warnings = [f"{sums.called([a])}: {OFF_SCALE[:-1].lower()}" for a in odd]
    agreed = agreement.second_stage(formula, settings, agreed, {0: spread})
    return agreed.changed(
        digest=digest([agreed.coding.model_dump(), agreed.center, agreed.whitening]),
        doubts=agreement.doubts(findings),
        warnings=[*agreed.warnings, *warnings],
    )


def _summaries(
    formula: Formula, outlines: Mapping[int, Outline], sums: MaskedSums
) -> Asking[dict[str, Summary]]:
    """`center` and `scale` need exact totals. No extreme is told, as each is one row's value."""
    if not (keys := [*formula.needs.pooled]):
        return {}
    held = {a: one for a, one in outlines.items() if one.rows and a not in sums.barred}
    own = {agent: [one.summaries[key] for key in keys] for agent, one in held.items()}
    if _SUMMARIES[1] not in sums.record:
        rows = Cells([], 0, 0)
        for agent, one in outlines.items():
            rows.count(agent, [np.zeros((one.rows, 0), bool)])
        yield from sums.admit([a for a in sums.present if a not in sums.barred], rows)
    parts = {a: np.array([held[a].rows, *(s.rows * s.mean for s in own[a])]) for a in own}
    count, *totals = (yield from sums.kept(_SUMMARIES[0], 1 + len(keys), parts)).tolist()
    means = [total / count for total in totals]
    parts = {
        a: np.array(
            [s.squares + s.rows * (s.mean - m) ** 2 for s, m in zip(one, means, strict=True)]
        )
        for a, one in own.items()
    }
    squares = (yield from sums.kept(_SUMMARIES[1], len(keys), parts)).tolist()
    return {
        key: Summary(rows=round(count), mean=mean, squares=own, least=mean, most=mean)
        for key, mean, own in zip(keys, means, squares, strict=True)
    }


def _factors(formula: Formula) -> dict[str, Factor]:
    return {OUTCOME: formula.response, **formula.factors}


def _shown(formula: Formula, name: str) -> str:
    return formula.outcome if name == OUTCOME else name


def _levels(
    formula: Formula,
    settings: "StudyKind",
    cases: Mapping[int, Cases],
    outlines: Mapping[int, Outline],
    sums: MaskedSums,
) -> Asking[tuple[dict[str, list[str]], list[str]]]:
    """The levels of each factor that has some, if only for the checks; and which are text."""
    factors, counts, votes = _factors(formula), dict[int, dict[str, dict[str, int]]](), {}
    for agent, own in cases.items():
        counts[agent], told = {**outlines[agent].levels}, outlines[agent]
        for name in factors.keys() - told.levels.keys():
            column = own.evaluated(_shown(formula, name), factors[name])
            if words.may_be_few(column.values):
                values, codes = column.coded(np.arange(len(column.values)))
                counts[agent][name] = dict(zip(values, np.bincount(codes).tolist(), strict=True))
        many = [not 0 < len(counts[agent].get(n, ())) <= words.FEW_VALUES for n in factors]
        flags = [[n in told.text for n in factors], [n not in told.levels for n in factors], many]
        votes[agent] = np.array(flags, float).ravel()
    topic = "which of the formula's columns are text, and which have few values"
    total = yield from sums.kept(topic, 3 * len(factors), votes, ring.VOTES)
    text, discrete = [], []
    for name, (worded, numbers, varied) in zip(factors, total.reshape(3, -1).T, strict=True):
        if worded and numbers:
            raise Refusal(
                f"{_shown(formula, name)} is text at some sites, and numbers at others; correct"
                " the text, or list it in missing_values"
            )
        text += [name] * bool(worded)
        binary = name == OUTCOME and settings.family.binary
        if worded or binary or not varied or settings.is_categorical(factors[name]):
            discrete.append(name)
    shown = {_shown(formula, name): name for name in discrete}
    own_levels = {a: {s: own.get(shown[s], {}) for s in shown} for a, own in counts.items()}
    found, rare = yield from words.levels(sums, [*shown], own_levels)
    if rare:
        raise Refusal(too_few(rare[0], sums.limits.min_count))
    return {shown[name]: own for name, own in found.items()}, text


def _cells(
    formula: Formula,
    settings: "StudyKind",
    agreed: Agreement,
    levels: Levels,
    sites: Mapping[int, Columns],
    features: Mapping[int, Floats],
) -> Cells:
    """A Hessian shows each pair of terms, with the reference levels by difference."""
    factors, first = _factors(formula), int(formula.intercept)
    terms = {formula.outcome: [OUTCOME]} | {
        str(term): [factor.expr for factor in term.factors] for term in formula.terms
    }
    terms = {t: own for t, every in terms.items() if (own := [n for n in every if n in levels])}
    sizes = {term: [len(levels[name]) for name in own] for term, own in terms.items()}
    if sum(map(math.prod, sizes.values())) > _MAX_MARKS:
        raise Refusal(f"the terms have over {_MAX_MARKS:,} levels to check; merge some")
    names = [term for term in terms for _ in range(math.prod(sizes[term]))]
    names += [formula.outcome, *agreed.columns[first:]]

    def marks(site: Columns, columns: Floats) -> Iterator[Bools]:
        cases = Cases(site.cases.table, site.cases.rows, agreed.coding.summaries)
        codes = {
            name: design.codes_of(cases.evaluated(name, factors[name]), own, loosely)
            for name, own in levels.items()
            for loosely in [fold_value if name == OUTCOME else str]
        }
        for part in chunks(len(columns), len(names)):
            cells = [
                np.ravel_multi_index([codes[name][part] for name in own], sizes[term], "clip")
                for term, own in terms.items()
            ]
            hot = map(one_hot, map(np.asarray, cells), map(math.prod, sizes.values()))
            yield np.hstack([*hot, site.labels[part, None] != 0, columns[part, first:] != 0])

    cells = Cells(names, len(names), len(agreed.columns))
    for agent, site in sites.items():
        cells.count(agent, marks(site, features[agent]), telling=not np.ptp(site.labels))
    return cells


def _screened(
    formula: Formula, outlines: Mapping[int, Outline], sums: MaskedSums
) -> Asking[dict[int, units.Finding]]:
    names = formula.needs.columns
    own = {
        agent: np.array([one.moments.get(name, [0.0] * 6) for name in names]).T
        for agent, one in outlines.items()
    }
    findings = {}
    for agent, table in (yield from scales.beside_the_others(sums, len(names), own)).items():
        if found := units.compare(table, scales.rows_of(table), names).get(0):
            sums.confide(agent, f"{found.evidence}.", "")
            findings[agent] = found
    return findings


def _spread(
    size: int, features: Mapping[int, Floats], spreads: Mapping[int, Spread], sums: MaskedSums
) -> Asking[Spread]:
    """As of one site with all the rows. It only sets the rounds' pace, so it can be blurred."""
    weights, parts = {agent: blur(own, "scaling") for agent, own in features.items()}, {}
    for agent, own in features.items():
        share, told = weights[agent].mean(), spreads[agent]
        numbers = [weights[agent].sum(), share, share * told.level, share * told.squares]
        parts[agent] = np.r_[numbers, weights[agent] @ own]
    total = yield from sums.kept(_SPREAD, 4 + size, parts)
    (rows, sites, level, squares), means = total[:4].tolist(), total[4:] / total[0]
    for agent, own in features.items():
        scatter = np.zeros((size, size))
        for part in chunks(len(own), size):
            scatter += (centered := own[part] - means).T * weights[agent][part] @ centered
        parts[agent] = lower(scatter)
    entries = size * (size + 1) // 2
    total = yield from sums.kept("blurred products of the formula's columns", entries, parts)
    count = max(1, round(rows))
    return Spread(
        rows=count,
        means=means.tolist(),
        scatter=(total * count / rows).tolist(),
        level=level / sites,
        squares=squares,
    )
