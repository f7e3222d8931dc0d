"""How many forgers CS+ is proved to withstand on a graph.

The honest agents' graph needs a connectivity (the second eigenvalue of its Laplacian) above 4b.
Taking an agent away lowers that by at most 1, so above 5b any b agents may be the forgers.
"""

import math
from collections.abc import Iterator

from p2p_agent.algorithms.settings import Descent
from p2p_agent.graphs.distances import Graph
from p2p_agent.graphs.ids import name_agents

PER_FORGER = 5
_ROUNDING = 1e-3


def proved_forgers(connectivity: float) -> int:
    return max(0, math.ceil(connectivity / PER_FORGER - _ROUNDING) - 1)


def denser_graph(agents: int, forgers: int) -> str:
    """A sentence on what would be covered."""
    needed = PER_FORGER * forgers
    if agents <= needed:
        return f"That takes at least {needed + 1:,} agents, on a complete graph."
    ring, reach = 0.0, 0
    while proved_forgers(ring) < forgers and 2 * reach < agents - 1:
        reach += 1
        ring += 2 - 2 * math.cos(2 * math.pi * reach / agents)
    if 2 * reach >= agents - 1:
        return 'A graph of kind = "complete" would do.'
    # A random regular graph of degree d has about d - 2 sqrt(d - 1) (Friedman).
    degree = 2 * math.ceil(((1 + math.sqrt(needed + 1)) ** 2 + 1) / 2)
    sparser = f', and most of kind = "random-regular" with degree = {degree}' * (degree < 2 * reach)
    return f'A graph of kind = "ring" with reach = {reach} would do{sparser}.'


def past_the_proof(settings: Descent, graph: Graph) -> Iterator[str]:
    """The warnings for a run that asks for more than is proved."""
    if not settings.shortens:
        return
    from p2p_agent.graphs.spectra import connectivity  # a node without forgers is spared scipy

    asked = settings.forgers
    if (proved := proved_forgers(connectivity(graph))) < asked:
        yield (
            f"algorithm.forgers is {asked}, but this graph is proved to withstand {proved}."
            f" {denser_graph(len(graph), asked)}"
        )
    if few := [agent for agent in graph if len(graph[agent]) < 2 * asked]:
        yield (
            f"algorithm.forgers: with fewer than {2 * asked} neighbors, {name_agents(few)} can"
            " trust none of them, and will learn alone"
        )
