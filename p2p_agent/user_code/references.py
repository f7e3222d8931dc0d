"""A reference to a user's Python function: `file.py:name` or `package.module:name`."""

from pathlib import Path
from typing import Annotated

from p2p_agent.files.schema import after
from p2p_agent.files.toml import beside_file


def source_file(reference: str) -> Path | None:
    """The file that a reference names, or None if it names a module."""
    place = reference.rpartition(":")[0]
    return Path(place) if place.endswith(".py") else None


def resolve_reference(reference: str, folder: Path) -> str:
    place, _, name = reference.rpartition(":")
    if not place or not name.isidentifier():
        raise ValueError(
            f'should be "file.py:function" or "package.module:function", not {reference!r}'
        )
    return f"{beside_file(place, folder)}:{name}" if source_file(reference) else reference


CodeReference = Annotated[str, after(resolve_reference)]
