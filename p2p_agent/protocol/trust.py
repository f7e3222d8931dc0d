"""Whose word counts. `Trust` is all that the barrier does about liars, if there are none."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.graphs.distances import Graph
from p2p_agent.protocol.links import Link

Told = Mapping[int, Floats]
"""Neighbors' rows, by agent."""
Word = TypeVar("Word", bound=Hashable)


def outnumber(links: Iterable[Link], forgers: int) -> bool:
    """Whether one of these must be honest."""
    neighbors: dict[int, int] = {}
    for link in links:
        for agent in link.edge_ends:
            neighbors[agent] = neighbors.get(agent, 0) + 1
            if neighbors[agent] > forgers:
                return True
    return False


def latest_rows(links: Iterable[Link]) -> Told:
    """Of links that are ahead: a difference enters an inbox only in its own round."""
    newest = {x: np.asarray(x.inbox[max(x.inbox)]).reshape(len(x.receives), -1) for x in links}
    return {j: row for link in newest for j, row in zip(link.receives, newest[link], strict=True)}


class Trust:
    """Takes each neighbor at its word, and waits for it as long as it shows that it is alive."""

    believes = True  # what a neighbor says of its checkpoints, and of its having ended
    resend_pause_s = 0.0
    leaps_to = "a neighbor's values"

    def outnumber(self, links: Iterable[Link]) -> bool:
        """Whether one of these must be honest."""
        return any(True for _ in links)

    def wait_for(self, links: Collection[Link], now: float) -> bool:
        """Call this whenever they may have changed. Return whether to go on without them."""
        return False

    def has_served(self, links: Collection[Link], finished: bool, now: float) -> bool:
        """As `wait_for`, once we have ended and these have not."""
        return False

    def may_leave(self, link: Link, rounds_left: int) -> bool:
        """Whether its silence is no loss."""
        return False

    def stepped(self, now: float) -> None: ...

    def ended(self, finished: bool, now: float) -> None: ...

    def tick(self, now: float, pause_s: float) -> None:
        """This process was suspended for `pause_s`, which is no neighbor's fault."""

    def forfeit(self, link: Link, why: str, now: float) -> None:
        """It has done what no honest neighbor does."""

    def reinstate(self, link: Link) -> None:
        """It keeps pace, or has been started again."""

    def destination(self, leaders: Sequence[Link]) -> tuple[int, Told] | None:
        """The round to leap to, and the rows to take, once enough have come."""
        link = next((link for link in leaders if link.inbox), None)
        return None if link is None else (max(link.inbox), latest_rows([link]))

    def adopt(self, own: Floats, neighbors: Sequence[Sequence[int]], told: Told) -> None:
        own[:] = np.mean([*told.values()], axis=0)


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
