"""Sets of agent ids as people write them: `0-7,12`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

from p2p_agent.errors import InputError
from p2p_agent.limits import MAX_AGENTS


def parse_ids(text: str) -> list[int]:
    ids: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r" *([0-9]{1,10}) *(?:- *([0-9]{1,10}) *)?", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span:
            raise InputError(f"--id: {part!r} is neither an id like 7 nor a range like 0-7")
        if len(ids) + len(span) > MAX_AGENTS:
            raise InputError(f"--id: over the limit of {MAX_AGENTS:,} agents")
        ids.update(span)
    return sorted(ids)


def format_ids(ids: Iterable[int]) -> str:
    runs = groupby(enumerate(sorted(ids)), lambda pair: pair[1] - pair[0])
    spans = ([agent for _, agent in run] for _, run in runs)
    return ",".join(f"{s[0]}-{s[-1]}" if len(s) > 1 else str(s[0]) for s in spans)


def name_agents(ids: Iterable[int], names: Mapping[int, str] | None = None) -> str:
    """`agent 7 (Bern)` or `agents 0-7,12`, cut short where the list is long."""
    agents = set(ids)
    text = format_ids(agents)
    if len(text) > 60:
        text = f"{text[:50].rpartition(',')[0]},... ({len(agents):,} in all)"
    if names and (known := [f"{names[agent]:.40}" for agent in sorted(agents) if agent in names]):
        text += f" ({', '.join(known[:5] + ['...'] * (len(known) > 5))})"
    return f"agent {text}" if len(agents) == 1 else f"agents {text}"


def name_shortened(edges: Iterable[Sequence[int]]) -> str:
    """Whose messages are shortened and by whom, from pairs of the latter and the former."""
    hearers: dict[int, list[int]] = {}
    for hearer, sender in edges:
        hearers.setdefault(sender, []).append(hearer)
    senders = sorted(hearers, key=lambda sender: (-len(hearers[sender]), sender))
    told = [f"agent {sender} by {format_ids(hearers[sender])}" for sender in senders[:5]]
    return "; ".join(told) + f"; and {len(senders) - 5:,} more" * (len(senders) > 5)
