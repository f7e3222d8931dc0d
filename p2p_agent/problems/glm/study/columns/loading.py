"""From a study's files to the arrays that its oracles work on."""

import ast
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from pydantic import ValidationError

from p2p_agent import input_warnings
from p2p_agent.arrays import chunks, fingerprint
from p2p_agent.data.cache import Prepared
from p2p_agent.data.formats.typed import FEW, is_number
from p2p_agent.data.limits import check_shape
from p2p_agent.data.rows import fold_value
from p2p_agent.errors import InputError
from p2p_agent.files.schema import Schema
from p2p_agent.graphs.ids import name_agents
from p2p_agent.problems.glm.study.columns import agreement, expressions, formula
from p2p_agent.problems.glm.study.columns.coding import Agreement, Outline, Spread
from p2p_agent.problems.glm.study.columns.design import Cases
from p2p_agent.problems.glm.study.columns.own_rows import Columns, outline
from p2p_agent.problems.glm.study.families import STUDIED
from p2p_agent.problems.oracle import Block, Texts
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.problems.glm.study.kind import StudyKind

S = TypeVar("S", bound=Schema)


def checked_formula(settings: "StudyKind") -> formula.Formula:
    parsed, survival = formula.parse(settings.formula), settings.kind == "cox"
    if bool(parsed.time) != survival:
        raise InputError("the family cox, and an outcome Surv(time, event), go together")
    if settings.site_effects and not (parsed.intercept or survival):
        raise InputError("site effects take the intercept's place, so the formula must keep it")
    return parsed


def evident_kind(settings: "StudyKind") -> str:
    """A comparison has two values, and a logarithm is measured. Other arithmetic is refused."""
    if (parsed := formula.parse(settings.formula)).time or parsed.response.column:
        return ""
    match expressions.parse(parsed.outcome):
        case ast.Call(ast.Name("I"), [ast.Compare() | ast.BoolOp()]):
            return next(kind for kind, family in STUDIED.items() if family.binary)
        case ast.Call(function) if "log" in (expressions.dotted(function) or ""):
            return next(kind for kind, family in STUDIED.items() if family.free_variance)
    raise InputError(f"{parsed.outcome} does not show its family")


def likely_kind(settings: "StudyKind") -> str:
    parsed, kinds = formula.parse(settings.formula), STUDIED.items()
    if parsed.time:
        return "cox"
    with input_warnings.held_back():  # loading says them
        table = settings.table(Path(settings.data))
    cases, _ = Cases.complete(table, np.arange(len(table.lines)))
    outcome = cases.evaluated(parsed.outcome, parsed.response)
    values = np.unique(outcome.values)
    if outcome.words:
        values = np.unique([fold_value(outcome.words[int(code)]) for code in values])
    counting, measuring = (
        next(kind for kind, family in kinds if getattr(family, trait))
        for trait in ("counts", "free_variance")
    )
    whole = not outcome.words and (values == values.round()).all() and (values >= 0).all()
    if whole and any("log" in name for name in parsed.offsets):
        return counting
    if outcome.words and sum(map(is_number, outcome.words)) > FEW:
        raise InputError(cases.not_numbers(outcome.name))
    if outcome.words or len(values) <= 2:
        return next(kind for kind, family in kinds if family.binary)
    if whole and (values[0] < 10 or outcome.values.mean() < 3 * outcome.values.std()):
        raise InputError(
            f"{table.source}: {parsed.outcome} holds whole numbers from {values[0]:g} to"
            f" {values[-1]:g}, which may be counts or measurements; choose the family:"
            f" {STUDIED[counting].title} or {STUDIED[measuring].title}"
        )
    return measuring


def own_words(settings: "StudyKind", block: Block) -> Texts:
    """For the stage of the agreement that is due."""
    parsed, said = checked_formula(settings), dict[int, Schema]()
    for agent, part in settings.parts(block).items():
        if (agreed := settings.agreement) is None:
            said[agent] = outline(parsed, settings, part)
        else:
            own = Columns(parsed, settings, agreed, part)
            said[agent] = own.fill(np.empty((len(own.labels), len(agreed.columns))))
    return {agent: word.model_dump_json().encode() for agent, word in said.items()}


def joined(settings: "StudyKind", told: Texts, block: Block, names: Mapping[int, str]) -> Agreement:
    called = {agent: names.get(agent) or name_agents([agent]) for agent in block.graph}

    def read(schema: type[S]) -> dict[int, S]:
        try:
            return {agent: schema.model_validate_json(text) for agent, text in told.items()}
        except ValidationError:
            sites = listing([called[agent] for agent in told])
            raise InputError(
                f"one of {sites} does not run this study; compare the peers files"
            ) from None

    if (agreed := settings.agreement) is None:
        return agreement.first_stage(checked_formula(settings), settings, read(Outline), called)
    return agreement.second_stage(checked_formula(settings), settings, agreed, read(Spread))


def prepare(settings: "StudyKind", block: Block) -> Prepared:
    """With all sites' rows at hand, it works out the agreement that their nodes would reach."""
    parsed, parts, agreed = checked_formula(settings), settings.parts(block), settings.agreement
    if agreed is not None:
        parts = {agent: parts[agent] for agent in block.agents}
    outlines = {agent: outline(parsed, settings, part) for agent, part in parts.items()}
    if alone := agreed is None:
        called = {a: f"site {p.value!r}" if p.value else p.table.source for a, p in parts.items()}
        agreed = agreement.first_stage(parsed, settings, outlines, called)
    sites = {agent: Columns(parsed, settings, agreed, part) for agent, part in parts.items()}
    ends = np.cumsum([0, *(len(site.labels) for site in sites.values())]).tolist()
    check_shape(Path(settings.data), ends[-1], len(agreed.columns))
    features, spreads, notes = np.empty((ends[-1], len(agreed.columns))), {}, dict[str, Any]()
    for (agent, site), first, end in zip(sites.items(), ends, ends[1:], strict=False):
        spreads[agent], part = site.fill(features[first:end]), parts[agent]
        notes[str(agent)] = [first, end, len(part.rows), site.dropped, part.value]
    if alone:
        agreed = agreement.second_stage(parsed, settings, agreed, spreads)
    arrays = {
        name: np.concatenate([getattr(site, name) for site in sites.values()])
        for name in ("labels", "offsets", "times")
    } | {"features": features}
    checksum = fingerprint(arrays.values())  # before products whose rounding depends on the machine
    center, whitening = np.array(agreed.center), np.array(agreed.whitening)
    for first, end, *_ in notes.values():  # by site, so that the bits are those of its own file
        for rows in chunks(end - first, len(center)):
            own = features[first:end][rows]
            own[:] = (own - center) @ whitening
    return Prepared(
        arrays,
        {
            "sites": notes,
            "agreement": agreed.model_dump(),
            "outcome": parsed.outcome,
            "intercept": parsed.intercept,
            "fingerprint": checksum,
        },
    )
