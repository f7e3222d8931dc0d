"""What a user is told of the data: the warnings, and what became of each site's rows."""

from collections.abc import Mapping
from typing import Any

from p2p_agent.data.dataset import Dataset
from p2p_agent.problems.supervised.weighting import capped
from p2p_agent.settings.peers import Peers


def warnings(peers: Peers, data: Dataset) -> list[str]:
    held_back = capped(peers, data.counts)
    texts = [*data.warnings, *(f"{peers.called([i])} {text}" for i, text in held_back.items())]
    named = {name: agent for agent, name in peers.names.items()}
    if any(named.get(tally.name, tally.agent) != tally.agent for tally in data.tallies):
        texts.append(
            "the partition column's values go to the agents in order, and not by their names;"
            " list each agent's value in problem.pinned.sites"
        )
    return texts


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
