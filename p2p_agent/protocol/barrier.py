"""The round barrier between neighbors. `docs/protocol.md` argues why it cannot hang."""

import math
from collections.abc import Iterable, Mapping, Sequence

from p2p_agent.arrays import Floats
from p2p_agent.graphs.ids import name_agents
from p2p_agent.protocol import wire
from p2p_agent.protocol.admission import Admission
from p2p_agent.protocol.dispatch import Dispatch
from p2p_agent.protocol.events import Drops, Event, Outcome
from p2p_agent.protocol.links import WINDOW, Feed, Link, eccentricity, plan_links
from p2p_agent.protocol.meeting import Meeting
from p2p_agent.protocol.trust import Patience, outnumber
from p2p_agent.protocol.wire import LABEL_BYTES, Arrival, OtherVersion, Piece, Raw, Rejected, Status
from p2p_agent.settings.peers import Peers

ALONE_PATIENCE = 6  # silence timeouts for which an agent with no neighbor left waits for one
_STALL_TICKS = 3
# A node that ends in any other way just falls silent, as it may be started again.
_SHARED_ENDINGS = (Outcome.FINISHED, Outcome.DIVERGED, Outcome.STOPPED)


class Barrier:
    """Feed it `receive` and, every `tick_s`, `tick`; then empty `outbox` and `events`.

    Once `meeting.choice` is known, call `start`. A round is `post`, then `take` when `ready`.
    """

    def __init__(
        self,
        peers: Peers,
        agents: Sequence[int],
        width: int,
        terms: Mapping[str, str],
        checkpoints: Sequence[int],
        now: float,
        private: bool = False,
    ) -> None:
        self.links = plan_links(peers, agents, width, private)
        self._forgers = forgers = peers.algorithm.forgers
        self.meeting = Meeting(checkpoints, eccentricity(peers, agents), trusted=not forgers)
        self.round = 0
        self.started = False
        self.outcome: Outcome | None = None
        self.missing: set[Link] = set()  # those whose values this round still lacks
        self.leaders: list[Link] = []  # those of them that are ahead, and that we would leap to
        self.waiting_since = now
        self.events: list[Event] = []
        self.dropped = Drops(lambda text: self.events.append(Event("dropped", (), text)))

        self._agents, self._admission = agents, Admission(self.links, terms, peers.rounds)
        self._rounds, self._network = peers.rounds, peers.network
        self._silence_s = peers.network.silence_timeout_s
        self._heartbeat_s = min(1.0, self._silence_s / 5)
        self.tick_s = min(0.1, self._heartbeat_s / 2)
        self._dispatch = Dispatch(peers, self.links, width, self._admission.run, now)
        self.outbox, self.history = self._dispatch.outbox, self._dispatch.history
        self._patience = Patience(self.links, forgers, self._silence_s, now, self.events.append)
        self._served = False  # whoever has not ended has had its time
        self._regroup()
        self._meet_by = now + peers.network.startup_timeout_s
        self._alone_until = math.inf
        self._ticked_at = now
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
        if self._forgers:
            self._patience.earn(now)
        self._recount(now)

    @property
    def ready(self) -> bool:
        return (
            self._posted and not self.missing and not self.outcome and self._alone_until == math.inf
        )

    def take(self) -> list[Floats | None]:
        """End the round. Return each link's rows, or None where we go without."""
        t = self.round
        taken = [link.inbox.pop(t, None) for link in self.links]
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
        if self._forgers and outcome == Outcome.FINISHED:
            self._patience.last_call(now)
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
        if self._forgers:
            return max(1, sum(not link.late for link in self.missing))
        return len(self.missing)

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
                passed = len(self._agents) == 1 and not outnumber(level, self._forgers)
                if (self._fresh or passed) and outnumber(leaders, self._forgers):
                    self.leaders = leaders
                else:
                    self.missing.difference_update(ahead)
        if self._forgers:
            self._limit_wait(now)

    def _limit_wait(self, now: float) -> None:
        if self.outcome:
            self._served = self._patience.wait_for(self._unended(), now) or (
                self.outcome != Outcome.FINISHED and now > self.waiting_since + self._silence_s
            )
        elif self.leaders:
            self._patience.wait_for([link for link in self.leaders if not link.inbox], now)
        elif self._patience.wait_for(self.missing, now):
            self.missing.clear()

    # Messages

    def receive(self, station: int, messages: Iterable[Arrival], now: float) -> None:
        """Take in what reached one of our stations."""
        admission = self._admission
        for key, data in messages:
            link = admission.by_label.get((station, key, data[:LABEL_BYTES]))
            try:
                if link is not None:
                    t, rows = wire.unpack_values(data, link.row_bytes, link.precision)
                    self._on_values(link, t, rows, now)
                    continue
                link, message = admission.admit(station, key, data)
                if isinstance(message, Piece):
                    self._on_values(link, message.round, message, now)
                else:
                    self._on_status(link, message, now)
            except OtherVersion as other:
                if link := admission.link_of(station, key, other.sender):
                    text = f"{_name(link)} runs another release of p2p-agent, with {other.detail}"
                    self._disagree(link, f"{text}; install the same one on every node", now)
                self.dropped.add(other.reason, other.detail)
            except Rejected as rejected:
                self.dropped.add(rejected.reason, rejected.detail)
                if self._forgers and link is not None:
                    self._patience.forfeit(link, f"its values are {rejected.reason}", now)
        if self._forgers:
            self._limit_wait(now)

    def _on_values(self, link: Link, t: int, rows: Floats | Piece, now: float) -> None:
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
            link.inbox[t] = whole
            if t == ours:
                self.missing.discard(link)
        if self._forgers and t >= ours - 1 and (t in link.inbox or t < ours):
            self._patience.reinstate(link)

    def _on_other_run(self, link: Link, status: Status, now: float) -> None:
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
                self._meet_by = min(self._meet_by, now + 1)  # time for them to hear it too

    def _on_status(self, link: Link, status: Status, now: float) -> None:
        if status.run != self._admission.run:
            self._on_other_run(link, status, now)
            return
        answer = now - link.heard_at > self._silence_s
        link.heard_at = now
        if status.hears:
            answer |= not link.met
            self._on_sign_of_life(link, status, now)
        if status.needs >= 0:
            pause_s = self._heartbeat_s if self._forgers else 0
            self._dispatch.answer(link, status, now, pause_s)
        # Values that its status overtook are lost.
        lacking = not link.inbox if link in self.leaders else link in self.missing
        if lacking and status.newest >= self.round and status.needs < 0:
            needs = status.newest if link in self.leaders else self.round
            self._greet(link, now, needs, status.clock)
        elif answer:
            self._greet(link, now)

    def _on_sign_of_life(self, link: Link, status: Status, now: float) -> None:
        link.alive_at, link.met = now, True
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
            self._patience.reinstate(link)
            self._regroup()
            self.events.append(Event("rejoined", link.receives, f"{_name(link)} came back"))
        link.running, link.outcome = not status.starts, status.outcome
        if self._fresh and outnumber([x for x in self.links if x.running], self._forgers):
            self._meet_by = min(self._meet_by, now + self._silence_s)  # who is not here is silent
        self.meeting.hear(link, status)
        if self.meeting.deepen(self._present):
            self._greet_all(now)
        if status.outcome in (Outcome.DIVERGED, Outcome.STOPPED) and not self.outcome:
            self._follow(now)
            if not self.outcome:
                self._patience.forfeit(link, f"it says that it has {status.outcome}", now)
        self._recount(now)

    def _follow(self, now: float) -> None:
        """End as the neighbors have, if one of those must be honest."""
        diverged = [link for link in self.links if link.outcome == Outcome.DIVERGED]
        stopped = [link for link in self.links if link.outcome == Outcome.STOPPED]
        if self._network.on_silence == "stop":
            silent = [link for link in self.links if link.lost and not self._may_leave(link)]
            stopped += [link for link in silent if link not in stopped]
        for outcome, links in (Outcome.DIVERGED, diverged), (Outcome.STOPPED, stopped):
            if not self.outcome and outnumber(links, self._forgers):
                self.end(outcome, now)

    def _greet(self, link: Link, now: float, needs: int = -1, echo: float = 0.0) -> None:
        link.greeted_at = now
        status = Status(
            run=self._admission.run,
            sender=link.local,
            receiver=link.remote,
            terms=self._admission.terms,
            hears=now - link.heard_at <= self._silence_s,
            oldest=min(self.history, default=self.round),
            newest=max(self.history, default=-1),
            needs=needs,
            starts=tuple(self.meeting.starts),
            checkpoint=self.meeting.newest,
            depth=self.meeting.depth,
            outcome=str(self.outcome or ""),
            has=len(link.pieces.get(needs, b"")),
            clock=float(now),
            echo=echo,
        )
        self.outbox.append(([link], wire.encode(status)))

    def _greet_all(self, now: float) -> None:
        for link in self.links:
            self._greet(link, now)

    # Time

    def tick(self, now: float) -> None:
        # If this process was itself suspended, that time is no evidence against its neighbors.
        if (pause := now - self._ticked_at) > 2 * self._heartbeat_s:
            self._meet_by += pause - self.tick_s
            self._alone_until += pause - self.tick_s
            self._patience.excuse(pause - self.tick_s, now)
            for link in self.links:
                link.alive_at = min(now, link.alive_at + pause - self.tick_s)
        self._ticked_at = now

        if not self.outcome and now > self._meet_by and self._met_nobody(now):
            odd = any(link.disagreement for link in self.links)
            self.end(Outcome.MISMATCHED if odd else Outcome.UNMET, now)
        for link in self._present:
            if now > link.alive_at + self._silence_s and (link.met or now > self._meet_by):
                self._lose(link, now)
        if self._forgers:
            if now > self._meet_by and self.meeting.deepen([]):
                self._greet_all(now)
            self._patience.pardon(now)
            self._recount(now)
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
            period = min(self._heartbeat_s, stalled_s / 2)
        for link in self.links:
            due_s = self._heartbeat_s if link.lost else period
            if link.oldest > self.round or link.late:  # our rounds flow without it
                due_s = min(due_s, self._heartbeat_s)
            if now - link.greeted_at >= due_s:
                self._greet(link, now)

    def _met_nobody(self, now: float) -> bool:
        return bool(self.links) and not any(
            link.met or now <= link.alive_at + self._silence_s for link in self.links
        )

    def _may_leave(self, link: Link) -> bool:
        """Among forgers, one that has finished cannot wait for us for ever.

        Its word is taken only in the last two rounds, so a lie can hide only that much silence.
        """
        near_end = self.round >= self._rounds - 2
        return bool(self._forgers) and near_end and link.outcome == Outcome.FINISHED

    def _lose(self, link: Link, now: float) -> None:
        link.lost, link.oldest = True, 0
        self._regroup()
        if self.outcome or self._may_leave(link):
            link.ended = True
            return
        why = f"silent for {self._silence_s:g} s" if link.met else "never answered"
        self.events.append(Event("lost", link.receives, f"lost {_name(link)}: {why}"))
        if self._forgers:
            link.ended = False  # it may have said so only to go unreported
        self._follow(now)
        if self.outcome:
            return
        if len(self._agents) == 1 and not (self._present or any(map(self._may_leave, self.links))):
            # Running on alone would only carry it away from the others.
            patience_s = ALONE_PATIENCE * self._silence_s
            self._alone_until = now + patience_s
            text = f"no neighbor is left; waiting {patience_s:g} s for one"
            self.events.append(Event("alone", self._agents, text))
        if self.meeting.deepen(self._present):
            self._greet_all(now)
        self._recount(now)


def _name(link: Link) -> str:
    return f"{link.name} at {link.address}"
