"""The round barrier between neighbors. `docs/methods/protocol.md` argues why it cannot hang."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from p2p_agent.graphs.ids import name_agents
from p2p_agent.protocol import wire
from p2p_agent.protocol.admission import Admission
from p2p_agent.protocol.dispatch import Coding, Dispatch
from p2p_agent.protocol.events import Event, Outcome
from p2p_agent.protocol.gather import Gather, Gathered, is_gathered
from p2p_agent.protocol.links import WINDOW, Feed, Link, Rows, eccentricity
from p2p_agent.protocol.meeting import Meeting
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.trust import Trust
from p2p_agent.protocol.wire import (
    LABEL_BYTES,
    Arrival,
    Coded,
    OtherVersion,
    Piece,
    Raw,
    Rejected,
    Status,
)

ALONE_PATIENCE = 6  # silence timeouts for which an agent with no neighbor left waits for one
_STALL_TICKS = 3
# A node that ends in any other way just falls silent, as it may be started again.
_SHARED_ENDINGS = (Outcome.FINISHED, Outcome.DIVERGED, Outcome.STOPPED, Outcome.REFUSED)


class Barrier:
    """Feed it `receive` and, every `tick_s`, `tick`; then empty `outbox` and `events`.

    Once `meeting.choice` is known, call `start`. A round is `post`, then `take` when `ready`.
    """

    def __init__(
        self,
        neighbors: Neighbors,
        trust: Trust,
        width: int,
        terms: Mapping[str, str],
        checkpoints: Sequence[int],
        now: float,
        coding: Coding | None = None,
    ) -> None:
        peers, self._agents, self.links = neighbors.peers, neighbors.agents, neighbors.links
        self.outbox, self.events, self.dropped = (
            neighbors.outbox,
            neighbors.events,
            neighbors.dropped,
        )
        self.neighbors, self.trust, self.tick_s = neighbors, trust, neighbors.tick_s
        self.gathers: dict[str, Gather] = {}  # those that share the links, by topic
        self.meeting = Meeting(checkpoints, eccentricity(peers, self._agents), trust.believes)
        self.round = 0
        self.started = False
        self.outcome: Outcome | None = None
        self.missing: set[Link] = set()  # those whose values this round still lacks
        self.leaders: list[Link] = []  # those of them that are ahead, and that we would leap to
        self.waiting_since = now

        neighbors.await_anew(now)
        neighbors.agent_bytes = width * peers.problem.precision.itemsize
        for link in self.links:
            link.row_bytes = len(link.receives) * neighbors.agent_bytes
            link.layout = coding.layout if coding else None
        self._admission = Admission(neighbors, terms)
        self.run = self._admission.run
        self._rounds, self._on_silence = peers.rounds, peers.network.on_silence
        self._dispatch = Dispatch(neighbors, self._admission.run, now, coding)
        self._coded = coding is not None
        self.history = self._dispatch.history
        self._served = False  # whoever has not ended has had its time
        self._regroup()
        self._alone_until = math.inf
        self._posted = False
        self._fresh = True  # no round mixed yet
        self.meeting.deepen(self.links)

    # Rounds

    def start(self, t: int, previous: Mapping[Feed, Raw]) -> None:
        """Begin at round t; `previous` holds the rows sent in round t - 1, where they are known."""
        self.started, self.round, self._posted = True, t, False
        self._dispatch.restart(t, previous)
        self.missing, self.leaders = set(), []
        for link in self.links:
            link.inbox = {r: rows for r, rows in link.inbox.items() if r >= t}

    def post(self, rows: Mapping[Feed, Raw], now: float) -> None:
        self._dispatch.post(self.round, rows)
        self._posted, self.waiting_since = True, now
        self.trust.stepped(now)
        for link in self.links if self._coded else ():
            self._try_difference(link, now)
        self._recount(now)

    @property
    def ready(self) -> bool:
        return (
            self._posted and not self.missing and not self.outcome and self._alone_until == math.inf
        )

    def take(self) -> list[Rows | None]:
        """End the round. Return each link's rows, or None where we go without."""
        t = self.round
        taken = [link.inbox.pop(t, None) for link in self.links]
        if self._coded:  # mixing overwrites the copies of that round
            self.history.pop(t - 1, None)
        self.round = t + 1
        self._posted = False
        if self._fresh:
            self._fresh = False
            self.meeting.starts.clear()  # whoever comes now finds a running network
        return taken

    def end(self, outcome: Outcome, now: float) -> None:
        """Stop doing rounds, but serve the neighbors until `closed`."""
        self.outcome, self.waiting_since = outcome, now
        self.missing, self.leaders = set(), []
        self.trust.ended(outcome == Outcome.FINISHED, now)
        self._greet_all(now)

    @property
    def closed(self) -> bool:
        if self.outcome in _SHARED_ENDINGS:
            return self._served or not self._unended()
        return self.outcome is not None

    def _unended(self) -> list[Link]:
        return [link for link in self._present if link.met and not link.ended]

    @property
    def expected(self) -> int:
        """How many messages, at least, will come before the round can end."""
        return max(1, len([link for link in self.missing if not link.late]))

    def waiting_for(self) -> list[Link]:
        if self.started:
            return list(self.missing)
        unmet = [link for link in self._present if not link.met]
        return unmet or self.meeting.holding_up(self._present)

    def _regroup(self) -> None:
        """Call this when a link is lost or comes back."""
        self._present = [link for link in self.links if not link.lost]
        self._dispatch.address(self._present)

    def _recount(self, now: float) -> None:
        """Work out whom to wait for.

        A node that is behind does its rounds without those ahead, which wait for it; so the two
        sides of a partition merge as equals. Only a node with nothing of its own to bring, being
        newly started or a single agent that everyone has passed, leaps to them instead.
        """
        if self._posted and not self.outcome:
            t = self.round
            self.missing = {link for link in self._present if t not in link.inbox}
            self.leaders = []
            if ahead := [link for link in self.missing if link.oldest > t]:
                leaders = [link for link in ahead if link.inbox or not link.late]
                level = [link for link in self._present if link not in ahead]
                passed = len(self._agents) == 1 and not self.trust.outnumber(level)
                if (self._fresh or passed) and self.trust.outnumber(leaders):
                    self.leaders = leaders
                else:
                    self.missing.difference_update(ahead)
        self._limit_wait(now)

    def _limit_wait(self, now: float) -> None:
        if self.outcome:
            finished = self.outcome == Outcome.FINISHED
            self._served = self.trust.has_served(self._unended(), finished, now)
        elif self.leaders:
            self.trust.wait_for([link for link in self.leaders if not link.inbox], now)
        elif self.trust.wait_for(self.missing, now):
            self.missing.clear()

    # Messages

    def receive(self, station: int, messages: Iterable[Arrival], now: float) -> None:
        """Take in what reached one of our stations."""
        admission, gathered = self._admission, list[Gathered]()
        for key, data in messages:
            link = admission.by_label.get((station, key, data[:LABEL_BYTES]))
            try:
                if link is not None:
                    rows: Rows
                    if link.layout and wire.is_coded(data):
                        t, rows = wire.unpack_difference(data, link.coded_bytes, link.layout)
                    else:
                        t, rows = wire.unpack_values(data, link.row_bytes, link.precision)
                    self._on_values(link, t, rows, now)
                    continue
                if is_gathered(arrived := wire.decode(data)):
                    gathered.append((key, arrived))
                    continue
                link, message = admission.admit(station, key, arrived)
                if isinstance(message, Piece):
                    self._on_values(link, message.round, message, now)
                else:
                    self._on_status(link, message, now)
            except OtherVersion as other:
                with suppress(Rejected):
                    link = self.neighbors.link_of(station, key, other.sender)
                    text = f"{link} runs another release of p2p-agent, with {other.detail}"
                    self._disagree(link, text, now)
                self.dropped.add(other.reason, other.detail)
            except Rejected as rejected:
                self.dropped.add(rejected.reason, rejected.detail)
                if link is not None:
                    self.trust.forfeit(link, f"its values are {rejected.reason}", now)
        for gather in self.gathers.values() if gathered else ():
            gather.take(station, gathered, now)
        self._limit_wait(now)

    def _on_values(self, link: Link, t: int, rows: Rows | Piece, now: float) -> None:
        link.heard_at = link.alive_at = now  # its statuses may be queued behind these
        ours = self.round
        first = link.oldest if link.oldest > ours else ours
        if t > first + WINDOW or t >= self._rounds:
            if self.started and not link.lost and not self._fresh:
                self.dropped.add("far-future")
            return  # else we are the ones who are late; its next status will say so
        if t >= first and t not in link.inbox:
            whole = link.join(rows, first) if isinstance(rows, Piece) else rows
            if whole is None:
                return
            if isinstance(whole, Coded):
                news = t not in link.differences
                link.hold(t, whole, first)
                if t == ours and self._posted:
                    self._try_difference(link, now, ask=news)
            else:
                if t == ours and link.home is not None:
                    link.home[:], whole = whole, link.home
                link.inbox[t] = whole
                if t == ours:
                    self.missing.discard(link)
        if t >= ours - 1 and (t in link.inbox or t < ours or t in link.differences):
            self.trust.reinstate(link)

    def _try_difference(self, link: Link, now: float, ask: bool = True) -> None:
        """Only in a difference's own round is it clear whether we hold its base."""
        t = self.round
        if t in link.differences and t not in link.inbox:
            if link.differences[t].base == link.base:
                link.inbox[t] = link.differences.pop(t)
                self.missing.discard(link)
            elif ask:
                self._greet(link, now, t, link.clock)

    def _on_other_run(self, link: Link, status: Status, now: float) -> None:
        if not status.terms:  # it takes us for the node that we replace, until it hears us
            return
        admission = self._admission
        why = admission.differs(status)
        same_id = status.terms.get("run_id") == admission.terms["run_id"]
        if same_id and why.startswith("differs in the data's"):
            advice = (
                'where sites hold different rows, set partition = "files", and the nodes will agree'
                " on these; or write them in [problem.pinned]"
            )
            self._disagree(link, f"{link.name} {why}; {advice}", now)
        elif same_id and why:
            self._disagree(link, f"the peers file of {name_agents([link.remote])} {why}", now)
        self.dropped.add("wrong-run", "" if same_id else f"its sender {why}")

    def _disagree(self, link: Link, text: str, now: float) -> None:
        if not link.disagreement:
            link.disagreement = text
            self.events.append(Event("mismatch", link.receives, text))
            self._greet(link, now)
            if not self.started and all(x.disagreement and not x.met for x in self.links):
                self.neighbors.meet_by = min(
                    self.neighbors.meet_by, now + 1
                )  # time for them to hear it too

    def _on_status(self, link: Link, status: Status, now: float) -> None:
        if status.run != self._admission.run:
            self._on_other_run(link, status, now)
            return
        link.clock = status.clock
        answer = self.neighbors.hear(link, status.hears, now)
        if status.hears:
            self._on_sign_of_life(link, status, now)
        if status.needs >= 0:
            self._dispatch.answer(link, status, now, self.trust.resend_pause_s)
        # Values that its status overtook are lost.
        lacking = not link.inbox if link in self.leaders else link in self.missing
        if lacking and status.newest >= self.round and status.needs < 0:
            needs = status.newest if link in self.leaders else self.round
            self._greet(link, now, needs, status.clock)
        elif answer:
            self._greet(link, now)

    def _on_sign_of_life(self, link: Link, status: Status, now: float) -> None:
        # A request that its goodbye overtook does not take that back. A new start's greeting does.
        link.ended = status.outcome in _SHARED_ENDINGS or (link.ended and status.needs >= 0)
        if status.oldest != link.oldest:
            link.oldest = status.oldest
            first = max(self.round, link.oldest)
            link.inbox = {
                t: rows
                for t, rows in link.inbox.items()
                if t == self.round or first <= t <= first + WINDOW
            }
        if link.lost and not self.outcome:
            link.lost, self._alone_until = False, math.inf
            self.trust.reinstate(link)
            self._regroup()
            self.events.append(Event("rejoined", link.receives, f"{link} came back"))
        link.running, link.outcome = not status.starts, status.outcome
        if self._fresh and self.trust.outnumber([x for x in self.links if x.running]):
            self.neighbors.meet_by = min(
                self.neighbors.meet_by, now + self.neighbors.silence_s
            )  # who is not here is silent
        self.meeting.hear(link, status)
        if self.meeting.deepen(self._present):
            self._greet_all(now)
        if status.outcome in (Outcome.DIVERGED, Outcome.STOPPED) and not self.outcome:
            self._follow(now)
            if not self.outcome:
                self.trust.forfeit(link, f"it says that it has {status.outcome}", now)
        self._recount(now)

    def _follow(self, now: float) -> None:
        """End as the neighbors have, if one of those must be honest."""
        diverged = [link for link in self.links if link.outcome == Outcome.DIVERGED]
        stopped = [link for link in self.links if link.outcome == Outcome.STOPPED]
        if self._on_silence == "stop":
            silent = [link for link in self.links if link.lost and not link.ended]
            stopped += [link for link in silent if link not in stopped]
        for outcome, links in (Outcome.DIVERGED, diverged), (Outcome.STOPPED, stopped):
            if not self.outcome and self.trust.outnumber(links):
                self.end(outcome, now)

    def _greet(self, link: Link, now: float, needs: int = -1, echo: float = 0.0) -> None:
        link.greeted_at = now
        baseless = link in self.leaders or needs in link.differences
        coded = self._coded and not baseless and (needs, False) not in link.pieces
        hears = self.neighbors.hears(link, now)
        agreed = hears and link.met and not link.disagreement  # the terms are most of a status
        status = Status(
            run=self._admission.run,
            sender=link.local,
            receiver=link.remote,
            terms={} if agreed else self._admission.terms,
            hears=hears,
            oldest=min(self.history, default=self.round),
            newest=max(self.history, default=-1),
            needs=needs,
            starts=tuple(self.meeting.starts),
            checkpoint=self.meeting.newest,
            depth=self.meeting.depth,
            outcome=str(self.outcome or ""),
            has=len(link.pieces.get((needs, coded), b"")),
            clock=float(now),
            echo=echo,
            whole=self._coded and not coded,
        )
        self.outbox.append(([link], wire.encode(status)))

    def _greet_all(self, now: float) -> None:
        for link in self.links:
            self._greet(link, now)

    # Time

    def tick(self, now: float) -> None:
        neighbors = self.neighbors
        self._alone_until += (pause_s := neighbors.tick(now))
        self.trust.tick(now, pause_s)
        if not self.outcome and neighbors.met_nobody(now):
            odd = any(link.disagreement for link in self.links)
            self.end(Outcome.MISMATCHED if odd else Outcome.UNMET, now)
        for link in self._present:
            if neighbors.is_silent(link, now):
                self._lose(link, now)
        if not self.trust.believes and now > neighbors.meet_by and self.meeting.deepen([]):
            self._greet_all(now)
        self._recount(now)
        for gather in self.gathers.values():
            gather.tick(now, pause_s)
        if not self.outcome and now > self._alone_until:
            self.end(Outcome.ALONE, now)

        # While rounds flow, values are the heartbeat. Speak up soon after they stop, in case one
        # was lost, then more and more rarely.
        stalled_s = now - self.waiting_since
        if not self.started:
            period = 0.0
        elif stalled_s < _STALL_TICKS * self.tick_s:
            period = math.inf
        else:
            period = min(neighbors.heartbeat_s, stalled_s / 2)
        for link in self.links:
            due_s = neighbors.heartbeat_s if link.lost else period
            if link.oldest > self.round or link.late:  # our rounds flow without it
                due_s = min(due_s, neighbors.heartbeat_s)
            if now - link.greeted_at >= due_s:
                self._greet(link, now)

    def _may_leave(self, link: Link) -> bool:
        return self.trust.may_leave(link, self._rounds - self.round)

    def _lose(self, link: Link, now: float) -> None:
        # We were going without it already, so a liar gains nothing by this that it did not have.
        ahead = link.outcome == Outcome.FINISHED and link.oldest > self.round
        link.lost, link.oldest = True, 0
        self._regroup()
        if self.outcome or self._may_leave(link):
            link.ended = True
            return
        if ahead:
            text = f"{link} says that it has finished, and has left before we caught up"
            self.events.append(Event("left", link.receives, text))
        else:
            why = f"silent for {self.neighbors.silence_s:g} s" if link.met else "never answered"
            self.events.append(Event("lost", link.receives, f"lost {link}: {why}"))
            link.ended &= self.trust.believes  # or it may have said so only to go unreported
        self._follow(now)
        if self.outcome:
            return
        if len(self._agents) == 1 and not (self._present or any(map(self._may_leave, self.links))):
            # Running on alone would only carry it away from the others.
            patience_s = ALONE_PATIENCE * self.neighbors.silence_s
            self._alone_until = now + patience_s
            text = f"no neighbor is left; waiting {patience_s:g} s for one"
            self.events.append(Event("alone", self._agents, text))
        if self.meeting.deepen(self._present):
            self._greet_all(now)
        self._recount(now)
