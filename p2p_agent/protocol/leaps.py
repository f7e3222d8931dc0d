"""Where a node that has fallen behind skips to, and which values it takes."""

from collections.abc import Mapping, Sequence

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.protocol.links import Link
from p2p_agent.protocol.trust import outnumber

Told = Mapping[int, Floats]
"""Neighbors' rows, by agent."""


def destination(leaders: Sequence[Link], forgers: int) -> tuple[int, Told] | None:
    """A round that an honest leader has reached, and the latest rows, once enough have come."""
    latest = {link: max(link.inbox) for link in leaders if link.inbox}
    if not forgers:
        latest = dict([*latest.items()][:1])
    elif len(latest) < len(leaders):
        return None
    for t in sorted(latest.values(), reverse=True):
        if outnumber([link for link in latest if latest[link] >= t], forgers):
            return t, {
                agent: row
                for link, last in latest.items()
                for agent, row in zip(
                    link.receives, link.inbox[last].reshape(len(link.receives), -1), strict=True
                )
            }
    return None


def adopt(own: Floats, neighbors: Sequence[Sequence[int]], told: Told, forgers: int) -> None:
    """A median of 2b + 1 rows or more lies among the honest ones; an agent's own fills the count.

    An agent that too few have told takes the mean of those medians.
    """
    if not forgers:
        own[:] = np.mean([*told.values()], axis=0)
        return
    medians = {}
    for row, near in enumerate(neighbors):
        rows = [told[j] for j in near if j in told]
        if len(rows) > forgers:
            medians[row] = np.median(rows + [own[row]] * (2 * forgers + 1 - len(rows)), axis=0)
    own[:] = np.mean([*medians.values()], axis=0)
    own[[*medians]] = [*medians.values()]
