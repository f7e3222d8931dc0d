"""How sensors that know only their own readings agree on the time that they work on.

The rounds fall into *periods*, each long enough for a least value to reach every agent. In one
period the agents fit one time, and find the next: it starts at the earliest reading that anyone
has left, and ends before anyone's reading after that. Gaps so cost no rounds.

The clock lives in the numbers that travel, so an agent that catches up from a neighbor has it.
"""

import numpy as np

from p2p_agent.algorithms.gossip import Gossip
from p2p_agent.algorithms.state import State
from p2p_agent.arrays import Bools, Floats
from p2p_agent.graphs.distances import Graph, hops_from
from p2p_agent.problems.field.readings.series import NEVER, Offer, Series

FIRST = 6  # periods for the first time, whose fit starts from nothing
_ROUNDS = 30
_NOW = ["working", "-start", "-until", "-worked"]


def period_of(graph: Graph) -> int:
    """No two agents are further apart than twice the furthest is from a third."""
    return max(_ROUNDS, 2 * max(hops_from(graph, [next(iter(graph))]).values()) + 2)


def periods_for(series: Series) -> int:
    """How many periods it takes to go through all of a network's readings."""
    periods = FIRST
    while (start := (offer := series.offer()).first.min()) < NEVER:
        series.pass_to(_end(start, offer.end.min()))
        periods += 1
    return periods


def _end(start: Floats, offered: Floats) -> Floats:
    return np.maximum(np.where(offered < NEVER, offered, start), np.nextafter(start, NEVER))


class Clock:
    """Call `turn` and `offer` as a period begins. A name with a minus travels as a most.

    With `patience`, readings are still coming. A sensor that has none then holds the others up for
    that many periods, and one sensor alone cannot move the clock, since its own may be wrong.
    """

    def __init__(self, state: State, votes: Gossip, ids: Floats, patience: int | None) -> None:
        self._votes, self._ids, self._patience = votes, ids, patience
        votes.declare([], bounds=[*_NOW, "next", "end"])
        self._now = b""
        if patience:
            votes.declare([], bounds=["ripe", "-last", "first id", "-last id"])
            self._waited, self._awaited = state.number("waited"), state.number("awaited")
            self._ripe = state.number("ripe", -NEVER)  # it has waited enough for times up to this

    def read(self) -> bool:
        """Set `working`, `worked`, `start` and `until`; return whether any of them changed."""
        columns = [self._votes[name] for name in _NOW]
        if (now := b"".join(map(np.ndarray.tobytes, columns))) == self._now:
            return False
        working, start, until, worked = columns
        self._now, self.working = now, working > 0
        self.worked = -worked.round()  # periods of work so far, with this one
        self.start, self.until = (np.where(self.worked > 0, -c, -NEVER) for c in (start, until))
        return True

    def turn(self) -> None:
        """Go to the time that the last period has found, if there is one."""
        votes = self._votes
        again = (votes["-worked"] < 0) & (votes["-worked"] > -FIRST)
        moves = ~again & (votes["next"] < NEVER)
        if self._patience:
            moves &= votes["first id"] < -votes["-last id"]
            self._wait(moves & (votes["next"] > votes["ripe"]), self._patience)
            moves &= votes["next"] <= votes["ripe"]
        votes["-start"][moves] = -votes["next"][moves]
        votes["-until"][moves] = -_end(votes["next"], votes["end"])[moves]
        votes["working"][:] = again | moves
        votes["-worked"][:] -= again | moves

    def _wait(self, held: Bools, patience: int) -> None:
        self._waited[:] = np.where(held, self._waited + 1, 0)
        np.copyto(self._awaited, -self._votes["-last"], where=self._waited == 1)
        np.copyto(self._ripe, self._awaited, where=self._waited >= patience)

    def offer(self, offer: Offer) -> None:
        votes = self._votes
        votes["next"][:], votes["end"][:] = offer.first, offer.end
        if self._patience:
            has = offer.first < NEVER
            self._ripe[has] = -NEVER
            votes["ripe"][:], votes["-last"][:] = np.where(has, NEVER, self._ripe), -offer.last
            votes["first id"][:] = np.where(has, self._ids, NEVER)
            votes["-last id"][:] = np.where(has, -self._ids, NEVER)

    def spread(self) -> None:
        """Call in each round, or mixing would soon average these numbers."""
        self._votes.propose("next", self._votes["next"])
