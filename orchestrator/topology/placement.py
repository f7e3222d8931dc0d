"""Packs agents onto nodes so that few edges cross between them."""

from collections.abc import Iterator

from orchestrator.topology.network import Network
from p2p_agent.attacks.messages import misplaced
from p2p_agent.errors import InputError
from p2p_agent.graphs.distances import hops_from

MAX_UNPACKED_AGENTS = 32
MAX_NODES = 1000


def _misplaced(network: Network, apart: bool) -> str:
    return misplaced(network.topology.attacks, network.topology.algorithm.forgers, apart)


def usable_nodes(network: Network, usual: int) -> int:
    """One node, where an attack cannot do with the usual number."""
    return 1 if _misplaced(network, usual == len(network.graph)) else usual


def place(network: Network, nodes: int) -> list[list[int]]:
    """Split the agents into groups whose sizes differ by at most one, by repeated bisection."""
    agents = len(network.graph)
    if not 1 <= nodes <= min(agents, MAX_NODES):
        raise InputError(
            f"--nodes {nodes}: should be from 1 to {min(agents, MAX_NODES)} for {agents} agents"
        )
    if nodes > 1 and (why := _misplaced(network, nodes == agents)):
        raise InputError(why)
    return sorted(_split(network, list(network.graph), nodes))


def _split(network: Network, agents: list[int], nodes: int) -> Iterator[list[int]]:
    if nodes == 1:
        yield agents
        return
    inside = set(agents)
    graph = {agent: inside.intersection(network.graph[agent]) for agent in agents}
    half = nodes // 2
    size = -(-len(agents) * half // nodes)

    def crossing(order: list[int]) -> int:
        first = set(order[:size])
        return sum(len(graph[agent] - first) for agent in first)

    far_end = [*hops_from(graph, agents[:1])][-1]
    hops = hops_from(graph, [far_end])
    orders = [agents, [*hops, *(agent for agent in agents if agent not in hops)]]
    if network.positions.keys() >= inside:
        orders += [sorted(agents, key=lambda i: network.positions[i][axis]) for axis in (0, 1)]
    best = min(orders, key=crossing)
    yield from _split(network, sorted(best[:size]), half)
    yield from _split(network, sorted(best[size:]), nodes - half)
