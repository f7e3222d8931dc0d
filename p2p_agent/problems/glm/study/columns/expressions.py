"""The arithmetic inside a formula's terms. It is interpreted here, and never handed to Python."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Protocol

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.data.rows import Column, spell
from p2p_agent.quoting import nearest

_FUNCTIONS: Mapping[str, Any] = {
    "I": np.positive,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    **{name: getattr(np, name) for name in ("minimum", "maximum")},
}
_POOLED = ("center", "scale", "standardize")
OUTERMOST = ("C", "bs", "cr", "poly", "offset", "Surv")
_OPERATORS: Mapping[type[ast.AST], Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    **dict.fromkeys([ast.And, ast.BitAnd], np.logical_and),
    **dict.fromkeys([ast.Or, ast.BitOr], np.logical_or),
    **dict.fromkeys([ast.Not, ast.Invert], np.logical_not),
}
_HABITS = {
    "factor": "write C(...)",
    "as.factor": "write C(...)",
    "relevel": "write C(column, Treatment('level'))",
    "strata": "a Cox model is stratified by site, and by nothing else",
    "ns": "write cr(column, knots=[...])",
}
_QUOTED = re.compile(r"""`([^`]*)`|('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|\^""")


class Refused(Exception):
    """What a formula may not hold."""


class Scope(Protocol):
    """Some rows, and what the sites have agreed on."""

    def column(self, name: str) -> Column: ...

    def numbers(self, name: str) -> Floats: ...

    def pooled(self, key: str) -> tuple[float, float]:
        """The mean and deviation, over all sites, of one of `Compiler.pooled`."""


Numbers = Callable[[Scope], Any]


def parse(text: str) -> ast.expr:
    """A backquoted name becomes `Q("name")`, and R's `^` becomes `**`."""
    plain = _QUOTED.sub(lambda m: f"Q({m[1]!r})" if m[1] is not None else m[2] or "**", text)
    try:
        return ast.parse(plain.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise Refused("it cannot be read; put a column's name in `backquotes` if need be") from None


def dotted(node: ast.expr) -> str | None:
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=value, attr=last) if first := dotted(value):
            return f"{first}.{last}"
    return None


def column_of(node: ast.expr) -> str | None:
    """The name of the column, if that is all it is. R's names hold dots."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return dotted(node)


def literal(node: ast.expr) -> Any:
    """A number, a word, a truth value, or a list of those."""
    match node:
        case ast.List(items) | ast.Tuple(items):
            return [*map(literal, items)]
        case ast.Constant(str(word)):
            return word
        case ast.Constant(int(number) | float(number)) if abs(number) < 1e300:
            return number
        case ast.UnaryOp(ast.USub(), ast.Constant(int(number) | float(number))):
            return -literal(ast.Constant(number))
    raise Refused(f"{ast.unparse(node):.40} should be a number, or a word in quotes")


def word_of(value: object) -> str:
    if not isinstance(value, str | int | float):
        raise Refused(f"{value!r:.40} should be one number or word")
    return value.strip() if isinstance(value, str) else spell(float(value))


@dataclass
class Compiler:
    """Turns expressions into functions of a `Scope`, and notes what they need."""

    columns: list[str] = field(default_factory=list)
    quantities: list[str] = field(default_factory=list)  # those of them that must be numbers
    pooled: dict[str, Numbers] = field(default_factory=dict)  # to be summarized over all sites

    def uses(self, name: str) -> str:
        self.columns += [name] * (name not in self.columns)
        return name

    def pools(self, node: ast.expr) -> str:
        self.pooled[key := ast.unparse(node)] = self.numbers(node, pooling=False)
        return key

    def numbers(self, node: ast.expr, pooling: bool = True) -> Numbers:
        """Without `pooling`, it can be worked out before the sites have met."""

        def applied(function: Any, *arguments: ast.expr) -> Numbers:
            if len(arguments) != function.nin:
                raise Refused(f"{ast.unparse(node):.40} should have {function.nin} argument(s)")
            parts = [self.numbers(argument, pooling) for argument in arguments]
            return lambda scope: np.asarray(function(*(part(scope) for part in parts)), float)

        if (name := column_of(node)) is not None:
            self.quantities.append(self.uses(name))
            return lambda scope: scope.numbers(name)
        match node:
            case ast.Constant(int() | float()):
                value = np.float64(literal(node))
                return lambda _: value
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return applied(_OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op, operand):
                return applied(_OPERATORS[type(op)], operand)
            case ast.BoolOp(op, values):
                both = ast.BitAnd() if isinstance(op, ast.And) else ast.BitOr()
                return self.numbers(reduce(lambda a, b: ast.BinOp(a, both, b), values), pooling)
            case ast.Compare(
                left, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn() as op], [right]
            ):
                return self._equality(left, right, isinstance(op, ast.Eq | ast.In), pooling)
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return applied(_OPERATORS[type(op)], left, right)
            case ast.Compare(left, [first, *ops], [middle, *rest]) if ops:
                halves = ast.Compare(left, [first], [middle]), ast.Compare(middle, ops, rest)
                return applied(np.logical_and, *halves)
            case ast.Call(function, arguments, keywords) if called := dotted(function):
                if (called := re.sub(r"^(np|numpy)\.", "", called)) in _FUNCTIONS and not keywords:
                    return applied(_FUNCTIONS[called], *arguments)
                if called in _POOLED and pooling and len(arguments) == 1 and not keywords:
                    return self._standardized(arguments[0], called != "center")
                raise Refused(_why_not(called))
        raise Refused(f"{ast.unparse(node):.40} is not arithmetic on columns and numbers")

    def _standardized(self, node: ast.expr, scaled: bool) -> Numbers:
        values = self.pooled[key := self.pools(node)]

        def standardized(scope: Scope) -> Any:
            mean, deviation = scope.pooled(key)
            return (values(scope) - mean) / (deviation if scaled else 1)

        return standardized

    def _equality(self, left: ast.expr, right: ast.expr, equal: bool, pooling: bool) -> Numbers:
        """A column may be compared with words."""
        if not isinstance(right, ast.Constant | ast.List | ast.Tuple):
            sides = [self.numbers(side, pooling) for side in (left, right)]
            return lambda scope: 1.0 * (np.equal(*(side(scope) for side in sides)) == equal)
        given, values = literal(right), self.values(left, pooling)
        wanted = {*map(word_of, given if isinstance(given, list) else [given])}
        wanted |= {*map(spell, wanted)}

        def among(scope: Scope) -> Floats:
            words, codes = (column := values(scope)).coded(np.arange(len(column.values)))
            return np.array([(word in wanted) == equal for word in words], float)[codes]

        return among

    def values(self, node: ast.expr, pooling: bool = False) -> Callable[[Scope], Column]:
        """As `numbers`, but a column may also be text."""
        if (name := column_of(node)) is not None:
            self.uses(name)
            return lambda scope: scope.column(name)
        numbers, text = self.varying(node, pooling), ast.unparse(node)
        return lambda scope: Column(text, numbers(scope))

    def varying(self, node: ast.expr, pooling: bool = True) -> Numbers:
        own = Compiler()
        own.numbers(node, pooling)
        if not own.columns:
            raise Refused(f"{ast.unparse(node):.40} uses no column")
        return self.numbers(node, pooling)


def _why_not(called: str) -> str:
    if called in _FUNCTIONS:
        return f"{called} takes no named arguments"
    if called in _POOLED:
        return f"{called} takes one argument, and cannot stand inside C, a spline or the outcome"
    if called in OUTERMOST:
        return f"{called}(...) cannot stand here"
    allowed = [*_FUNCTIONS, *_POOLED, *OUTERMOST]
    near = nearest(called, allowed)
    hint = _HABITS.get(called) or (f"did you mean {near}?" if near else "")
    return f"{called:.40} is not allowed; " + (hint or f"the functions are {', '.join(allowed)}")
