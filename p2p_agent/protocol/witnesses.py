"""What to believe of a site, where some neighbors may lie about it, or it about itself."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import TypeVar

from p2p_agent.graphs.distances import Graph
from p2p_agent.protocol.links import Link
from p2p_agent.protocol.trust import outnumber

Word = TypeVar("Word", bound=Hashable)


def believed(held: Word | None, told: Mapping[Link, Word], forgers: int, void: Word) -> Word | None:
    """The word that at most b witnesses dispute: ours, or one that more than b tell. Else `void`.

    We are a witness too, and the site itself is not. So an honest site's word stands, and on a
    complete graph all count the same witnesses against one that tells each another.
    """
    words = [word for word, _ in Counter(told.values()).most_common()]
    backed = [w for w in words if outnumber((x for x in told if told[x] == w), forgers)]
    for word in backed if held is None else [held, *backed]:
        against = (link for link in told if told[link] != word)
        if not outnumber(against, forgers - (held not in (None, word))):
            return word
    return None if held is None else void


def doubted(graph: Graph, forgers: int) -> int:
    """Against how many liars word can still go round: `forgers`, unless the graph is too sparse."""
    most = min(forgers, (min(map(len, graph.values())) - 1) // 2)
    return next((b for b in range(most, 0, -1) if all(_spreads(graph, b))), 0)


def _spreads(graph: Graph, forgers: int) -> Iterator[bool]:
    """For each site, whether all learn of it: at first hand, or from more than b who have."""
    for site in graph:
        knowing, heard = {site, *graph[site]}, Counter[int]()
        telling = [*graph[site]]
        while telling and len(knowing) < len(graph):
            for agent in graph[telling.pop()]:
                heard[agent] += 1
                if heard[agent] > forgers and agent not in knowing:
                    knowing.add(agent)
                    telling.append(agent)
        yield len(knowing) == len(graph)
