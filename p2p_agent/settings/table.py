"""The base of every settings table: annotations in, a pydantic validator out.

This goes straight to pydantic's core. Its `BaseModel` would do the same job, but importing it takes
a third of a node's start and a sixth of its memory.
"""

from collections.abc import Callable, Collection
from dataclasses import Field
from functools import cache
from inspect import get_annotations
from pathlib import Path
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    ClassVar,
    Literal,
    Self,
    TypeVar,
    Union,
    dataclass_transform,
    get_args,
    get_origin,
)

from pydantic_core import PydanticCustomError, SchemaValidator, core_schema

from p2p_agent.spelling import nearest, suggest

REQUIRED = "this key is required"

Schema = Any
Refinement = Callable[[Schema], Schema]
"""What follows the type in an `Annotated`."""


def limits(**constraints: object) -> Refinement:
    """As pydantic names them: `ge`, `lt`, `max_length`, `pattern` and so on."""
    return lambda schema: schema | constraints


def before(check: Callable[[Any], object]) -> Refinement:
    return lambda schema: core_schema.no_info_before_validator_function(check, schema)


def after(check: Callable[[Any, Path], object]) -> Refinement:
    """`check(value, the file's folder)` returns the value to keep, or raises `ValueError`."""
    return lambda schema: core_schema.with_info_after_validator_function(
        lambda value, info: check(value, info.context), schema
    )


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Table:
    """A TOML table: no unknown keys, no coercion between types, no NaN. It cannot be changed."""

    hints: ClassVar[dict[str, Any]] = {}  # by key
    defaults: ClassVar[dict[str, Callable[[], object]]] = {}
    given: Collection[str]  # the keys that were written

    def __init_subclass__(cls) -> None:
        cls.hints = cls.hints | get_annotations(cls)
        cls.defaults = {key: _maker(getattr(cls, key)) for key in cls.hints if hasattr(cls, key)}

    def __init__(self, **values: Any) -> None:
        vars(self).update(vars(self.parse(values, Path())))

    @classmethod
    def parse(cls, data: object, folder: Path) -> Self:
        """Raises pydantic's `ValidationError`; `reading.validate` turns that into a message."""
        kind: type = cls
        table: Self = _validator(kind).validate_python(data, context=folder)
        return table

    def check(self) -> None:
        """Raise `ValueError` if keys that are each valid do not fit together."""

    def changed(self, **changes: object) -> Self:
        """A copy with other values, which are not checked."""
        return _make(type(self), self.items() | changes, {*self.given, *changes})

    def items(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.hints}

    def dump(
        self, keys: Collection[str] | None = None, without: Literal["", "none", "defaults"] = ""
    ) -> dict[str, Any]:
        """All keys or some, as plain dicts and lists. `without` applies to inner tables too."""

        def plain(value: Any) -> Any:
            if isinstance(value, list):
                return [*map(plain, value)]
            return value.dump(None, without) if isinstance(value, Table) else value

        def is_left_out(key: str, value: object) -> bool:
            if keys is not None and key not in keys:
                return True
            if without == "defaults":
                return key in self.defaults and value == self.defaults[key]()
            return without == "none" and value is None

        return {k: plain(v) for k, v in self.items().items() if not is_left_out(k, v)}

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} cannot be changed")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.items() == other.items()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.items()})"


T = TypeVar("T", bound=Table)


def kinds(union: Any) -> dict[str, type[Table]]:
    """A union's tables, by the values that their `kind` takes."""
    return {name: table for table in get_args(union) for name in get_args(table.hints["kind"])}


def _make(cls: type[T], values: dict[str, Any], given: Collection[str]) -> T:
    table = object.__new__(cls)
    vars(table).update(values, given=given)
    return table


def _maker(default: Any) -> Any:
    return default.default_factory if isinstance(default, Field) else lambda: default


def _bad_key(key: str, cause: str) -> PydanticCustomError:
    return PydanticCustomError("bad_key", "{error}", {"key": key, "error": cause})


def _as_dict(data: object) -> dict[str, Any]:
    if not isinstance(data, dict):
        raise ValueError(f"should be a table, not {data!r:.60}")
    return data


@cache
def _validator(cls: type[Table]) -> SchemaValidator:
    """Built on first use, so a node pays only for the tables that its file has."""
    fields = {}
    for key, hint in cls.hints.items():
        schema, default = _schema(hint), cls.defaults.get(key)
        if default is not None:
            schema = core_schema.with_default_schema(schema, default_factory=default)
        fields[key] = core_schema.typed_dict_field(schema, required=default is None)

    def build(data: object, validate: Callable[[object], dict[str, Any]]) -> Table:
        if isinstance(data, cls):
            return data
        given = tuple(_as_dict(data))
        for key in given:
            if key not in fields:
                raise _bad_key(key, f"unknown key; {suggest(str(key), fields)}")
        table = _make(cls, validate(data), given)
        table.check()
        return table

    values = core_schema.typed_dict_schema(fields, config={"strict": True, "allow_inf_nan": False})
    return SchemaValidator(core_schema.no_info_wrap_validator_function(build, values))


def _choose(union: Any, data: object) -> type[Table]:
    """The table that `kind` names, or the one whose `kind` has a default."""
    if isinstance(data, union):
        return type(data)
    tables, keys = kinds(union), _as_dict(data)
    default = next((name for name, table in tables.items() if "kind" in table.defaults), None)
    if (kind := keys.get("kind", default)) is None:
        near = nearest("kind", [*map(str, keys)])
        raise _bad_key("kind", REQUIRED + (f"; is {near!r} a misspelling?" if near else ""))
    if (name := str(kind)) not in tables:
        raise _bad_key("kind", f"unknown kind {name!r:.60}; {suggest(name, tables)}")
    return tables[name]


def _is_table(hint: Any) -> bool:
    return isinstance(hint, type) and issubclass(hint, Table)


def _schema(hint: Any) -> Schema:
    origin, parts = get_origin(hint), get_args(hint)
    is_union = origin in (Union, UnionType)
    if _is_table(hint) or (is_union and all(map(_is_table, parts))):
        return core_schema.with_info_plain_validator_function(
            lambda data, info: (_choose(hint, data) if is_union else hint).parse(data, info.context)
        )
    if is_union:
        choices = [_schema(part) for part in parts if part is not NoneType]
        schema = core_schema.union_schema(choices)
        return core_schema.nullable_schema(schema) if NoneType in parts else schema
    if origin is Annotated:
        schema = _schema(parts[0])
        for refine in parts[1:]:
            schema = refine(schema)
        return schema
    if origin is Literal:
        return core_schema.literal_schema([*parts])
    if origin is list:
        return core_schema.list_schema(_schema(parts[0]))
    if origin is dict:
        return core_schema.dict_schema(*map(_schema, parts))
    return {"type": {Any: "any", bool: "bool", int: "int", float: "float", str: "str"}[hint]}


Positive = Annotated[float, limits(gt=0)]
NonNegative = Annotated[float, limits(ge=0)]
Count = Annotated[int, limits(ge=1)]
AgentId = Annotated[int, limits(ge=0, lt=2**31)]
