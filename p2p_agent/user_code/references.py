"""A reference to a user's Python function: `file.py:name` or `package.module:name`."""

import ast
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from p2p_agent.files.schema import after
from p2p_agent.files.toml import beside_file


def source_file(reference: str) -> Path | None:
    """The file that a reference names, or None if it names a module."""
    place = reference.rpartition(":")[0]
    return Path(place) if place.endswith(".py") else None


def short_reference(reference: str) -> str:
    """As other sites know it: a file goes by its name, with no folder."""
    return Path(reference).name if source_file(reference) else reference


def resolve_reference(reference: str, folder: Path) -> str:
    place, _, name = reference.rpartition(":")
    if not place or not name.isidentifier():
        raise ValueError(
            f'should be "file.py:function" or "package.module:function", not {reference!r}'
        )
    return f"{beside_file(place, folder)}:{name}" if source_file(reference) else reference


CodeReference = Annotated[str, after(resolve_reference)]


def with_companions(script: Path) -> list[Path]:
    """A script, the modules beside it that it imports, and the files beside it that it names."""
    found = [script]
    for path in found:
        for other in _mentioned(path, script.parent) if path.suffix == ".py" else []:
            if other not in found and os.path.isfile(other):  # noqa: PTH113 (it never raises)
                found.append(other)
    return found


def _mentioned(script: Path, folder: Path) -> Iterator[Path]:
    with suppress(SyntaxError, ValueError):  # the node reports these, with the line
        for node in ast.walk(ast.parse(script.read_bytes())):
            modules = []
            match node:
                case ast.Import(names=names):
                    modules = [alias.name for alias in names]
                case ast.ImportFrom(module=str(module), level=0):
                    modules = [module]
                case ast.Constant(value=str(text)) if text[:1] != "/" and ".." not in text:
                    yield script.parent / text
            for name in (module.partition(".")[0] for module in modules):
                yield folder / f"{name}.py"
                modules_in = (folder / name).rglob("*.py")  # a run's folder may bear that name
                yield from (
                    p for p in modules_in if "model-code" not in p.relative_to(folder).parts
                )
