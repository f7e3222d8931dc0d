"""What a user may say about how a table is written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from p2p_agent.data.rows import fold, spell


@dataclass(frozen=True)
class Dialect:
    """Mostly keys of `[problem]`, by the same names. What is `None` is told from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing_values: Sequence[str | float] | Mapping[str, Sequence[str | float]] | None = None
    cell_rules: int = 2
    offered: Sequence[str] | None = None

    @classmethod
    def of(cls, settings: object) -> Self:
        keys: dict[str, Any] = {f.name: getattr(settings, f.name, f.default) for f in fields(cls)}
        return cls(**keys)

    def markers(self, column: str) -> set[str]:
        """The user's own words for a gap in `column`, spelt and folded."""
        given = self.missing_values or ()
        if isinstance(given, Mapping):
            given = [word for name in given if fold(name) == fold(column) for word in given[name]]
        return {fold(spell(word)) for word in given}
