"""The base of every settings table, and the types that many share."""

import hashlib
import json
from collections.abc import Callable, Collection
from enum import Enum
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)
from pydantic_core import PydanticCustomError

from p2p_agent.limits import MAX_DIMENSION
from p2p_agent.quoting import nearest, suggest

REQUIRED = "this key is required"

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Dimension = Annotated[int, Field(ge=1, le=MAX_DIMENSION)]
AgentId = Annotated[int, Field(ge=0, lt=2**31)]


class Scope(Enum):
    """Annotates a key that need not be the same everywhere and always, as all others must."""

    OWN = "each node may have its own value, and keeps it when it resumes"
    FREE = "it may also change when a run resumes"


T = TypeVar("T")
Own = Annotated[T, Scope.OWN]
Free = Annotated[T, Scope.FREE]


class Schema(BaseModel):
    """A TOML table: no unknown keys, no coercion between types, no NaN. It cannot be changed."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: object) -> object:
        for key in () if isinstance(data, cls) else _as_dict(data):
            if key not in cls.model_fields:
                raise _bad_key(key, f"unknown key; {suggest(str(key), cls.model_fields)}")
        return data

    def model_post_init(self, _context: object, /) -> None:
        self.check()

    def check(self) -> None:
        """Raise `ValueError` if keys that are each valid do not fit together."""

    @classmethod
    def keys_in(cls, *scopes: Scope) -> set[str]:
        fields = cls.model_fields.items()
        return {key for key, field in fields if any(scope in field.metadata for scope in scopes)}

    def changed(self, **changes: object) -> Self:
        """A copy with other values, which are not checked. Cached properties start afresh."""
        copy = self.model_copy(update=changes)
        for name in vars(copy).keys() - type(self).model_fields.keys():
            del vars(copy)[name]
        return copy


def after(check: Callable[[Any, Path], object]) -> AfterValidator:
    """`check(value, the file's folder)` returns the value to keep, or raises `ValueError`."""
    return AfterValidator(lambda value, info: check(value, info.context or Path()))


def kinds(union: Any, keys: Collection[str] = ()) -> dict[str, Any]:
    """A union's tables, by the values that their `kind` takes.

    Of several with one value it is the first, or a later one whose required keys are among `keys`.
    """
    tables: dict[str, Any] = {}
    for table in get_args(union):
        required = [key for key, field in table.model_fields.items() if field.is_required()]
        for name in get_args(table.model_fields["kind"].annotation):
            if name not in tables or all(key in keys for key in required):
                tables[name] = table
    return tables


def by_kind(union: Any, default: str | None = None) -> BeforeValidator:
    """Read a table as the member of the union that its `kind` names."""

    def choose(data: object, info: ValidationInfo) -> object:
        if isinstance(data, union):
            return data
        tables = kinds(union, keys := _as_dict(data))
        if (kind := keys.get("kind", default)) is None:
            near = nearest("kind", [*map(str, keys)])
            raise _bad_key("kind", REQUIRED + (f"; is {near!r} a misspelling?" if near else ""))
        if (name := str(kind)) not in tables:
            raise _bad_key("kind", f"unknown kind {name!r:.60}; {suggest(name, tables)}")
        return tables[name].model_validate(data, context=info.context)

    return BeforeValidator(choose)


def _bad_key(key: str, cause: str) -> PydanticCustomError:
    return PydanticCustomError("bad_key", "{error}", {"key": key, "error": cause})


def _as_dict(data: object) -> dict[str, Any]:
    if not isinstance(data, dict):
        raise ValueError(f"should be a table, not {data!r:.60}")
    return data


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]
