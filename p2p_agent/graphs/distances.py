"""A graph, and who can reach whom in it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from p2p_agent.graphs.ids import name_agents

Graph = Mapping[int, Sequence[int]]
"""Each agent's neighbors. Agents and neighbors are both in ascending order."""


class Drawn(NamedTuple):
    graph: Graph
    labels: Mapping[int, Mapping[str, Any]]  # an agent's `name` and `pos`, where it has them


def hops_from(graph: Mapping[int, Iterable[int]], sources: Iterable[int]) -> dict[int, int]:
    """The distance to every vertex that can be reached."""
    hops = dict.fromkeys(sources, 0)
    queue = list(hops)
    for vertex in queue:
        for neighbor in graph[vertex]:
            if neighbor not in hops:
                hops[neighbor] = hops[vertex] + 1
                queue.append(neighbor)
    return hops


def parts_of(graph: Mapping[int, Iterable[int]]) -> list[list[int]]:
    """The pieces into which it falls, by their lowest agent."""
    parts, rest = [], set(graph)
    while rest:
        parts.append([*hops_from(graph, [min(rest)])])
        rest.difference_update(parts[-1])
    return parts


def check_connected(graph: Graph) -> None:
    first = next(iter(graph))
    if apart := set(graph).difference(hops_from(graph, [first])):
        raise ValueError(
            f"the graph is disconnected: no path leads from agent {first} to {name_agents(apart)}"
        )
