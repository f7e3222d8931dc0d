"""Keys whose defaults would change a run that was stored before they existed."""

from collections.abc import Mapping
from typing import Any, TypeVar

from p2p_agent.settings.run import RunSettings

S = TypeVar("S", bound=RunSettings)

BEFORE: dict[str, Any] = {
    "problem.outliers": "keep",
    "problem.weighting": "equal",
    "problem.sparse": False,
    "problem.cell_rules": 1,
    "problem.finish": "never",
    "problem.optimizer": "none",
    "algorithm.sites": "alike",
}
"""For each such key, the value that gives the earlier behaviour."""


def later_keys(table: str) -> set[str]:
    return {key.partition(".")[2] for key in BEFORE if key.startswith(f"{table}.")}


def later_terms(settings: RunSettings) -> dict[str, str]:
    """Their values as checkpoints of format 1 hold them: one that is as before is left out."""
    values = {}
    for key, before in BEFORE.items():
        table, _, name = key.partition(".")
        values[key] = str(getattr(getattr(settings, table), name, before))
    return {key: value for key, value in values.items() if value != str(BEFORE[key])}


def as_begun(settings: S, terms: Mapping[str, str]) -> S:
    """The settings for a run that began with these terms. A written key is left as is."""
    for key in (key for key, was in BEFORE.items() if terms.get(key, str(was)) == str(was)):
        title, _, name = key.partition(".")
        table = getattr(settings, title)
        if name in type(table).model_fields.keys() - table.model_fields_set:
            settings = settings.changed(**{title: table.changed(**{name: BEFORE[key]})})
    return settings
