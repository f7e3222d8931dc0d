"""A study's formula. formulaic expands its terms and codes its categories, and evaluates nothing.

A formula may come from another organisation. So each factor is compiled by `expressions`, and
formulaic only looks the results up by name.
"""

import ast
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor as Named
from formulaic.parser.types import Term

from p2p_agent.data.rows import Column
from p2p_agent.errors import InputError
from p2p_agent.problems.glm.newton import MAX_DIMENSION
from p2p_agent.problems.glm.study.columns import expressions
from p2p_agent.problems.glm.study.columns.expressions import (
    Compiler,
    Numbers,
    Refused,
    Scope,
    literal,
)

_MAX_ORDER = 6  # of an interaction
_MAX_EXPANDED = 100_000  # products that formulaic would write out, before it drops repeats
_MAX_DEGREE, _MAX_KNOTS = 10, 50
_CONTRASTS = {
    **dict.fromkeys(["Treatment", "contr.treatment"], "Treatment"),
    **dict.fromkeys(["Sum", "contr.sum"], "Sum"),
}
_OPTIONS = {
    "C": ["contrasts", "levels"],
    "bs": ["df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"],
    "cr": ["df", "knots", "lower_bound", "upper_bound"],
    "poly": ["degree", "raw"],
}


@dataclass(frozen=True)
class Factor:
    values: Callable[[Scope], Column]
    column: str | None = None  # if its values are just those of a column
    coded_by: str = ""  # a key of `_OPTIONS`
    options: Mapping[str, Any] = field(default_factory=dict)
    pooled: str = ""  # the summary that gives a spline its bounds


@dataclass(frozen=True)
class Formula:
    outcome: str  # as it is written; of a survival outcome, the event
    response: Factor
    time: Numbers | None
    offsets: Mapping[str, Numbers]
    factors: Mapping[str, Factor]
    terms: Any  # formulaic's, over the names of `factors`
    intercept: bool
    needs: Compiler
    explaining: list[str]  # the columns that a prediction needs


@lru_cache(maxsize=8)
def parse(text: str) -> Formula:
    place = f"formula {text!r:.200}"
    try:
        return _parse(text)
    except Refused as error:
        raise InputError(f"{place}: {error}") from None
    except FormulaicError as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        if "`|`" in cause:
            cause = (
                "there are no random effects; for an intercept at each site, ask for site effects"
            )
        elif "`.`" in cause:
            cause = "name the columns in place of the dot, as the sites' files may differ"
        raise InputError(f"{place}: {cause:.200}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"{place}: it is too long, or nested too deeply") from None
    except Exception:  # formulaic trips in many ways over brackets and quotes that do not match
        raise InputError(f"{place}: it cannot be read; check its brackets and quotes") from None


def _parse(text: str) -> Formula:
    parser, needs = DefaultFormulaParser(feature_flags={"twosided"}), Compiler()
    _expanded(parser.get_ast(text))
    sides = formulaic.Formula(text, _parser=parser)
    if not hasattr(sides, "lhs") or [len(term.factors) for term in sides.lhs] != [1]:
        raise Refused("it should have one outcome before a ~, as in died ~ age + arm")
    outcome, node, time = *_compiled(sides.lhs[0].factors[0]), None
    match node:
        case ast.Call(ast.Name("Surv"), [first, node], []):
            time, outcome = needs.varying(first, pooling=False), ast.unparse(node)
        case ast.Call(ast.Name("Surv")):
            raise Refused("a survival outcome is written Surv(time, event)")
    column = expressions.column_of(node)
    response, outcomes = Factor(needs.values(node), column), needs.columns
    needs = Compiler()

    offsets, factors, terms = {}, {}, []
    for term in sides.rhs:
        if len(term.factors) > _MAX_ORDER:
            raise Refused(f"{term!s:.60} is over the limit of {_MAX_ORDER} factors in a term")
        for name, node in map(_compiled, term.factors if str(term) != "1" else ()):
            try:
                match node:
                    case ast.Call(ast.Name("offset"), [value], []) if len(term.factors) == 1:
                        offsets[name] = needs.varying(value, pooling=False)
                    case _:
                        factors[name] = _factor(node, needs)
            except Refused as error:
                raise Refused(f"in {name:.60}, {error}") from None
        if str(term) == "1":
            terms.append(term)
        elif term.factors[0].expr not in offsets:
            terms.append(Term([Named(f.expr, eval_method="lookup") for f in term.factors]))
    intercept = any(str(term) == "1" for term in terms)
    if time:  # categories are coded against a reference, though the baseline hazard stands for it
        terms = [Term([Named("1", eval_method="literal")])] * (not intercept) + terms
    if not factors and (time or not intercept):
        raise Refused("it has no term to estimate")
    if both := [name for name, factor in factors.items() if factor.column in outcomes]:
        raise Refused(f"{both[0]} is the outcome, and cannot also explain it")
    if len(terms) > MAX_DIMENSION:
        raise Refused(f"its {len(terms):,} terms are over the limit of {MAX_DIMENSION}")
    terms = formulaic.Formula(terms, _ordering="none")
    explaining, needs.columns = needs.columns, [*dict.fromkeys(outcomes + needs.columns)]
    intercept &= not time
    return Formula(
        column or outcome, response, time, offsets, factors, terms, intercept, needs, explaining
    )


def _compiled(factor: Any) -> tuple[str, ast.expr]:
    if factor.eval_method.name == "LOOKUP":
        return factor.expr, ast.Name(factor.expr)
    return factor.expr, expressions.parse(factor.expr)


def _expanded(node: Any) -> float:
    """How many terms the operators make at most. A short formula could ask for billions."""
    if not hasattr(node, "operator"):
        return 1
    sizes, symbol = [*map(_expanded, node.args)], node.operator.symbol
    if symbol in ("**", "^"):
        base, power = node.args
        if sizes[0] == 1:
            raise Refused(f"outside I(...) a power means interactions; write I({base}**{power})")
        size = sizes[0] ** min(float(power.token), 100) if hasattr(power, "token") else math.inf
    else:
        size = sum(sizes) + math.prod(sizes) * (symbol not in ("+", "-", "~"))
    if size > _MAX_EXPANDED:
        raise Refused(f"it expands to far more than the limit of {MAX_DIMENSION} terms")
    return float(size)


def _factor(node: ast.expr, needs: Compiler) -> Factor:
    match node:
        case ast.Call(ast.Name(coded_by), [value, *rest], keywords) if coded_by in _OPTIONS:
            given = dict(zip(_OPTIONS[coded_by], rest, strict=False))
            given |= {keyword.arg or "**": keyword.value for keyword in keywords}
            if len(given) < len(rest) + len(keywords) or given.keys() - {*_OPTIONS[coded_by]}:
                raise Refused(f"{coded_by} takes a column, and {', '.join(_OPTIONS[coded_by])}")
        case _:
            return Factor(needs.values(node, pooling=True), expressions.column_of(node))
    if coded_by == "C":
        options = _contrast(given["contrasts"]) if "contrasts" in given else {}
        if "levels" in given:
            levels = literal(given["levels"])
            options["levels"] = [*map(expressions.word_of, levels if type(levels) is list else [])]
        return Factor(needs.values(value), expressions.column_of(value), "C", options)
    options, numbers = (
        {key: literal(part) for key, part in given.items()},
        needs.varying(value, False),
    )
    _check_basis(coded_by, options)
    bounded = coded_by == "poly" or {"lower_bound", "upper_bound"} <= options.keys()
    pooled = "" if bounded else needs.pools(value)
    return Factor(lambda scope: Column("", numbers(scope)), None, coded_by, options, pooled)


def _contrast(node: ast.expr) -> dict[str, Any]:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name = _CONTRASTS.get(expressions.dotted(call.func) or "")
    given = [*call.args, *(keyword.value for keyword in call.keywords)]
    known = all(keyword.arg in ("reference", "base") for keyword in call.keywords)
    if not name or not known or len(given) > (name == "Treatment"):
        raise Refused("the contrast should be Treatment('reference level') or Sum")
    reference = {"reference": expressions.word_of(literal(given[0]))} if given else {}
    return {"contrast": name} | reference


def _check_basis(coded_by: str, options: Mapping[str, Any]) -> None:
    degree, knots = options.get("degree", 1), options.get("knots")
    if type(degree) is not int or not 1 <= degree <= _MAX_DEGREE:
        raise Refused(f"the degree should be from 1 to {_MAX_DEGREE}")
    if coded_by == "poly":
        if options.get("raw") is not True:
            raise Refused("orthogonal polynomials would differ by site; add raw=True")
        return
    if "df" in options or not isinstance(knots, list) or len(knots) > _MAX_KNOTS:
        raise Refused(
            f"sites need the same knots; give up to {_MAX_KNOTS}, as in knots=[40, 60], and no df"
        )
    marks = [options.get("lower_bound", -math.inf), *knots, options.get("upper_bound", math.inf)]
    if any(type(mark) not in (int, float) for mark in marks) or marks != sorted({*marks}):
        raise Refused("the knots should be numbers that rise, between the bounds")
