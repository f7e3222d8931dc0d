"""Trust, where b = `algorithm.forgers` of the neighbors may lie.

Nothing tells a slow neighbor from one that only says so. But a set of links that holds more than
b neighbors of one agent holds an honest one, and is worth waiting for. Time spent on a smaller set
is charged to each of its links, and one that has no credit left is *late*: it is not waited for.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from p2p_agent.arrays import Floats
from p2p_agent.protocol.events import Event, Outcome, is_milestone
from p2p_agent.protocol.links import Link
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.trust import Told, Trust, latest_rows, outnumber

MOST_CREDIT = 2  # silence timeouts; a neighbor that sits out another's death needs one of them
CREDIT_A_ROUND = 0.01  # of the silence timeout
CREDIT_A_STEP = 2  # times the length of our own step, which no neighbor can stretch
PARDON_GROWTH = 4


class Wary(Trust):
    believes, leaps_to = False, "the neighbors' median values"

    def __init__(self, neighbors: Neighbors, forgers: int, now: float) -> None:
        links, silence_s = neighbors.links, neighbors.silence_s
        self._forgers, self._silence_s, self._tell = forgers, silence_s, neighbors.events.append
        self.resend_pause_s = neighbors.heartbeat_s
        self._credit_s = dict.fromkeys(links, MOST_CREDIT * silence_s)
        self._pardon_at: dict[Link, float] = {}
        self._on_trial: dict[Link, float] = {}  # until when
        self._pardon_s = dict.fromkeys(links, MOST_CREDIT * silence_s)
        self._times_late: Counter[Link] = Counter()
        self._charged: Collection[Link] = ()
        self._waiting = False
        self._since = now  # the last charge, or the start of our step

    def outnumber(self, links: Iterable[Link]) -> bool:
        return outnumber(links, self._forgers)

    def has_served(self, links: Collection[Link], finished: bool, now: float) -> bool:
        return self.wait_for(links, now) or (not finished and now > self._leave_at)

    def may_leave(self, link: Link, rounds_left: int) -> bool:
        """One that has finished cannot wait for us for ever.

        It goes untold only in the last two rounds, so a lie can hide only that much silence.
        """
        return rounds_left <= 2 and link.outcome == Outcome.FINISHED

    def wait_for(self, links: Collection[Link], now: float) -> bool:
        for link in self._charged:
            self._credit_s[link] -= now - self._since
        few = not self.outnumber(links)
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
                text = f"not waiting for {link} ({count} so far): {why}"
                self._tell(Event("late", link.receives, text))

    def stepped(self, now: float) -> None:
        earned_s = CREDIT_A_ROUND * self._silence_s + CREDIT_A_STEP * (now - self._since)
        for link, credit_s in self._credit_s.items():
            self._credit_s[link] = min(MOST_CREDIT * self._silence_s, credit_s + earned_s)
        self._since = now

    def reinstate(self, link: Link) -> None:
        link.late = False
        self._on_trial.pop(link, None)

    def tick(self, now: float, pause_s: float) -> None:
        """Ever more rarely, give a late neighbor one silence timeout to catch up.

        That runs by the clock, so that all who wait for one forger spend theirs at the same time.
        """
        self._since = min(now, self._since + pause_s)
        for link, due in self._pardon_at.items():
            if link.late and now > due:
                self._try_out(link, now)
                self._pardon_s[link] *= PARDON_GROWTH
        for link in [link for link, until in self._on_trial.items() if now > until]:
            del self._on_trial[link]
            self.forfeit(link, "it has not caught up", now)

    def ended(self, finished: bool, now: float) -> None:
        """Each neighbor gets time to hear that we have finished, and to fetch our last values."""
        self._leave_at = now + self._silence_s
        if not finished:
            return
        self.wait_for((), now)
        for link in self._credit_s:
            if link.late or link in self._on_trial:
                self._try_out(link, now)
            self._credit_s[link] = max(self._credit_s[link], self._silence_s)

    def _try_out(self, link: Link, now: float) -> None:
        link.late, self._on_trial[link] = False, now + self._silence_s
        self._credit_s[link] = max(self._credit_s[link], self._silence_s)

    def destination(self, leaders: Sequence[Link]) -> tuple[int, Told] | None:
        """A round that an honest leader has reached."""
        latest = {link: max(link.inbox) for link in leaders if link.inbox}
        for t in sorted(latest.values(), reverse=True) if len(latest) == len(leaders) else ():
            if self.outnumber(link for link in latest if latest[link] >= t):
                return t, latest_rows(latest)
        return None

    def adopt(self, own: Floats, neighbors: Sequence[Sequence[int]], told: Told) -> None:
        """A median of 2b + 1 rows or more lies among the honest ones; one's own fills the count.

        An agent that too few have told takes the mean of those medians.
        """
        medians, enough = {}, 2 * self._forgers + 1
        for row, near in enumerate(neighbors):
            if len(rows := [told[j] for j in near if j in told]) > self._forgers:
                medians[row] = np.median(rows + [own[row]] * (enough - len(rows)), axis=0)
        own[:] = np.mean([*medians.values()], axis=0)
        own[[*medians]] = [*medians.values()]
