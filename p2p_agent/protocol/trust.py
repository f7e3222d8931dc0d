"""How long a few neighbors may hold a node up, where `algorithm.forgers` of them may lie.

Nothing tells a slow neighbor from one that only says so. But a set of links that holds more than
b neighbors of one agent holds an honest one, and is worth waiting for. Time spent on a smaller set
is charged to each of its links, and one that has no credit left is *late*: it is not waited for.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence

from p2p_agent.protocol.events import Event, is_milestone
from p2p_agent.protocol.links import Link

MOST_CREDIT = 2  # silence timeouts; a neighbor that sits out another's death needs one of them
CREDIT_A_ROUND = 0.01  # of the silence timeout
CREDIT_A_STEP = 2  # times the length of our own step, which no neighbor can stretch
PARDON_GROWTH = 4


def outnumber(links: Iterable[Link], forgers: int) -> bool:
    """Whether one of these must be honest."""
    neighbors: dict[int, int] = {}
    for link in links:
        for agent in link.edge_ends:
            neighbors[agent] = neighbors.get(agent, 0) + 1
            if neighbors[agent] > forgers:
                return True
    return False


class Patience:
    def __init__(
        self,
        links: Sequence[Link],
        forgers: int,
        silence_s: float,
        now: float,
        tell: Callable[[Event], None],
    ) -> None:
        self._forgers, self._silence_s, self._tell = forgers, silence_s, tell
        self._credit_s = dict.fromkeys(links, MOST_CREDIT * silence_s)
        self._pardon_at: dict[Link, float] = {}
        self._on_trial: dict[Link, float] = {}  # until when
        self._pardon_s = dict.fromkeys(links, MOST_CREDIT * silence_s)
        self._times_late: Counter[Link] = Counter()
        self._charged: Collection[Link] = ()
        self._waiting = False
        self._since = now  # the last charge, or the start of our step

    def wait_for(self, links: Collection[Link], now: float) -> bool:
        """Call this whenever they may have changed. Return whether to go on without them."""
        for link in self._charged:
            self._credit_s[link] -= now - self._since
        few = not outnumber(links, self._forgers)
        for link in links if few else ():
            if self._credit_s[link] <= 0:
                self.forfeit(link, "it has held up the rounds for too long", now)
        self._charged = [link for link in links if not link.late] if few else ()
        if self._waiting or links:
            self._since = now
        self._waiting = not few or bool(self._charged)
        return not self._waiting

    def forfeit(self, link: Link, why: str, now: float) -> None:
        self._credit_s[link] = min(0, self._credit_s[link])
        if not link.late:
            link.late, self._pardon_at[link] = True, now + self._pardon_s[link]
            self._times_late[link] += 1
            if is_milestone(count := self._times_late[link]):
                text = f"not waiting for {link.name} at {link.address} ({count} so far): {why}"
                self._tell(Event("late", link.receives, text))

    def earn(self, now: float) -> None:
        """Call this at the end of each step."""
        earned_s = CREDIT_A_ROUND * self._silence_s + CREDIT_A_STEP * (now - self._since)
        for link, credit_s in self._credit_s.items():
            self._credit_s[link] = min(MOST_CREDIT * self._silence_s, credit_s + earned_s)
        self._since = now

    def reinstate(self, link: Link) -> None:
        """It keeps pace, or has been started again, so it may spend what it has earned."""
        link.late = False
        self._on_trial.pop(link, None)

    def pardon(self, now: float) -> None:
        """Ever more rarely, give a late neighbor one silence timeout to catch up.

        That runs by the clock, so that all who wait for one forger spend theirs at the same time.
        """
        for link, due in self._pardon_at.items():
            if link.late and now > due:
                self._try_out(link, now)
                self._pardon_s[link] *= PARDON_GROWTH
        for link in [link for link, until in self._on_trial.items() if now > until]:
            del self._on_trial[link]
            self.forfeit(link, "it has not caught up", now)

    def last_call(self, now: float) -> None:
        """We have finished. Each neighbor gets time to hear that, and to fetch our last values."""
        self.wait_for((), now)
        for link in self._credit_s:
            if link.late or link in self._on_trial:
                self._try_out(link, now)
            self._credit_s[link] = max(self._credit_s[link], self._silence_s)

    def _try_out(self, link: Link, now: float) -> None:
        link.late, self._on_trial[link] = False, now + self._silence_s
        self._credit_s[link] = max(self._credit_s[link], self._silence_s)

    def excuse(self, pause_s: float, now: float) -> None:
        """This process was suspended, which is no neighbor's fault."""
        self._since = min(now, self._since + pause_s)
