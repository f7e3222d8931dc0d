"""What a user is told of what became of each site's rows."""

from collections.abc import Mapping
from typing import Any

from p2p_agent.data.dataset import Dataset


def rows(data: Dataset, names: Mapping[int, str]) -> list[dict[str, Any]]:
    """What became of each site's rows, as a summary lists it."""
    return [
        {
            "agent": agent,
            "site": name or (None if agent is None else names.get(agent)),
            "read": read,
            "used": used,
            "held_out": held_out,
            "left_out": read - used - held_out,
            "flaw": flaw or None,
        }
        for agent, name, read, used, held_out, flaw in data.tallies
    ]


def in_words(site: Mapping[str, Any]) -> str:
    """One entry of `rows`."""
    keys = ["read", "used", *["held_out"] * bool(site["held_out"]), "left_out"]
    return ", ".join(f"{site[key]:,} {key.replace('_', ' ')}" for key in keys)
