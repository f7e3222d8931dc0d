"""Reading a settings file, with error messages that point into it."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic_core import ErrorDetails, ValidationError

from p2p_agent.errors import InputError
from p2p_agent.files.schema import REQUIRED, Schema
from p2p_agent.files.text import read_text
from p2p_agent.limits import MAX_SETTINGS_BYTES

T = TypeVar("T", bound=Schema)


def beside_file(path: str, folder: Path) -> str:
    """Make a path absolute, taking it as relative to the folder of the file that names it."""
    return os.path.realpath(folder / os.path.expanduser(path))  # noqa: PTH111 (pathlib raises)


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """Return a TOML file's content and its text."""
    text = read_text(path, MAX_SETTINGS_BYTES)
    try:
        return tomllib.loads(text), text
    except tomllib.TOMLDecodeError as error:
        hint = "; write a Windows path with / or in 'single quotes'" * bool(
            re.search(r"hex value|Unescaped '\\'", str(error))
        )
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: nested too deeply") from None


def validate(model: type[T], data: Mapping[str, Any], source: Path, text: str = "") -> T:
    """Check `data`, read from `source`, and raise `InputError` for its first mistake."""
    try:
        return model.model_validate(data, context=source.parent)
    except ValidationError as failure:
        errors = failure.errors(include_url=False)
    # A union reports once for each member; the member that got furthest is the one meant.
    first = _place(errors[0], data)
    related = [error for error in errors if _place(error, data)[: len(first)] == first]
    error = max(related, key=lambda error: len(_place(error, data)))
    place = _place(error, data)
    name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)[1:]
    cause = _cause(error)
    place = place[:-1] if cause.startswith(REQUIRED) else place
    line = _line(place, text) if _is_written(place, data, text) else None
    where = f"{source}, line {line}" if line else str(source)
    raise InputError(": ".join(filter(None, [where, name, cause])))


def _place(error: ErrorDetails, data: Any) -> list[str | int]:
    """The keys that lead to an error, without the union tags that pydantic puts between."""
    place: list[str | int] = []
    for part in error["loc"]:
        if (isinstance(data, dict) and part in data) or (
            isinstance(data, list) and isinstance(part, int)
        ):
            place.append(part)
            data = data[part] if isinstance(data, dict) else data[int(part)]
    match error["type"]:
        case "missing":
            place.append(error["loc"][-1])
        case "bad_key":
            place.append(error["ctx"]["key"])
    return place


def _cause(error: ErrorDetails) -> str:
    context, value = error.get("ctx", {}), error["input"]
    match error["type"]:
        case "missing":
            return REQUIRED
        case "value_error" | "bad_key":
            return str(context["error"])
        case "dict_type":
            return f"should be a table, not {value!r:.60}"
    message = error["msg"].removeprefix("Input ")
    return message if isinstance(value, dict | list) else f"{message}, not {value!r:.60}"


def _is_written(place: list[str | int], data: Any, text: str) -> bool:
    """Whether the file itself has this value there: it may come from the command line."""
    written: Any = tomllib.loads(text)
    try:
        for part in place:
            data, written = data[part], written[part]
    except (LookupError, TypeError):
        return False
    return repr(data) == repr(written)


def _line(place: list[str | int], text: str) -> int | None:
    """The line on which the last key of `place` stands, if it can be found."""
    position = 0
    for part, following in zip(place, [*place[1:], None], strict=False):
        if isinstance(part, int):
            continue
        key = re.escape(part)
        pattern = re.compile(rf"^[ \t]*\[+ *{key} *[].]|^[^#\n]*?(?<![\w-]){key} *[=.]", re.M)
        found = list(pattern.finditer(text, position))
        if not found:
            return None
        index = following if isinstance(following, int) and "[[" in found[0][0] else 0
        position = found[min(index, len(found) - 1)].start()
    return text.count("\n", 0, position) + 1 if place else None
