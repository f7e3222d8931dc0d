"""A site's side of one analysis. A worker process does all that touches the rows."""

import hashlib
import secrets

from p2p_agent.errors import InputError
from p2p_agent.site.analyses import approvals
from p2p_agent.site.analyses.process import Worker
from p2p_agent.site.home import Home
from p2p_agent.site.links import messages
from p2p_agent.site.links.messages import Answer, Call, Passed, Receipt, Start, Talk, Verdict
from p2p_agent.site.links.switchboard import Switchboard
from p2p_agent.site.log import Log
from p2p_agent.site.membership.identity import link_key
from p2p_agent.site.policy import Policy

ASKER_SILENT_S = 600.0
_AGAIN_S, _RESEND_S = 1.0, 2.0
_PIECE_BYTES, _WINDOW_BYTES = 2**16, 2**20  # of reports


class Hosting:
    """It answers each second until the asker says `End`, so no lost message leaves it running."""

    def __init__(
        self, call: Call, asker: str, home: Home, board: Switchboard, log: Log, refusal: str
    ) -> None:
        self._call, self.asker, self._home, self._board, self._log = call, asker, home, board, log
        self._answer = Answer(id=call.id, state="checking")
        self._began = self._heard_at = self._answered_at = self._moved_at = board.now
        self._sent = self._received = 0  # bytes of reports
        self._agents: dict[str, int] = {}  # of those who take part, once that is known
        self._digest = hashlib.sha256((asker + call.request).encode()).hexdigest()
        self._policy = Policy()
        self.worker: Worker | None = None
        self.over = ""  # why
        self._note(f"Request from {board.members.called(asker)}: {call.request}")
        if refusal:
            self._decline(refusal)
        else:
            self._admit()

    def _admit(self) -> None:
        """No row is read until the owner allows it, as even a refusal can tell of the rows."""
        home, call, called = self._home, self._call, self._board.members.called
        name = called(self.asker)
        try:
            self._policy = policy = home.policy()
            if not policy.lets_ask(name):
                return self._decline(f"its owner does not let {name} ask")
            involved = {key: called(key) for key in [self.asker, *call.sites]}
            words = f"{name} asks: {call.request}"
            if not (awaited := approvals.awaited(home, policy, involved, self._digest, words)):
                own = call.sites.index(home.identity.key)
                self.worker = Worker(
                    home, messages.Job(id=call.id, asker=name, request=call.request, agent=own)
                )
                self._tell(state="checking", reason="")
            elif awaited != self._answer.reason:
                self._note(f"Held: {awaited}. `{home.command('approve')}` lists what waits.")
                self._tell(state="waiting", reason=awaited[: messages.MAX_REASON])
        except (InputError, OSError) as error:
            self._note(f"Kept at this site: {error}.")
            self._decline(messages.KEPT)
        return None

    def _note(self, text: str) -> None:
        self._log.note(f"[{self._call.id}] {text}")

    def _tell(self, **changes: object) -> None:
        self._answer, self._answered_at = self._answer.changed(**changes), self._board.now
        self._board.send([self.asker], self._answer.changed(offset=self._sent))

    def _decline(self, reason: str) -> None:
        self._note(f"Refused the request, and said why: {reason}.")
        self._tell(state="declined", reason=reason[: messages.MAX_REASON])

    def end(self, why: str) -> None:
        self.over = self.over or why
        if self.worker:
            self.worker.stop(self._board.now)

    def is_done(self) -> bool:
        """After `end`. Once it is, the log says how it went."""
        if self.worker is None:
            return True
        if not self.worker.reap(self._board.now):
            return False
        if self.worker.has_result:
            self._note(f"The result is in {self.worker.folder}.")
        elif self.worker.crash:
            self._note(f"Kept at this site: its worker {self.worker.crash}.")
        elif self._answer.state != "declined":
            self._note(f"Closed with no result, {self.over}.")
        return True

    # From the network.

    def on_letter(self, sender: str, letter: messages.Letter) -> None:
        now = self._board.now
        if isinstance(letter, Talk):
            self._on_talk(sender, letter)
        elif sender == self.asker:
            self._heard_at = now
            match letter:
                case Start() if self._answer.state == "ready":
                    self._on_start(letter)
                case Receipt(offset=offset) if self._received < offset <= self._sent_at_most:
                    self._received, self._moved_at = offset, now
                    self._sent = max(self._sent, offset)
                    self._report()
                case messages.End():
                    self.end(f"as {self._board.members.called(sender)} has ended the analysis")

    @property
    def _sent_at_most(self) -> int:
        return self._received + _WINDOW_BYTES + _PIECE_BYTES

    def _on_talk(self, sender: str, talk: Talk) -> None:
        """Another site may have had the `Start` first."""
        known = self._agents or self._call.sites
        if self.worker and sender in known and self.worker.channel.has_room:
            agent = self._call.sites.index(sender)
            self.worker.channel.send(Passed(agents=[agent], data=talk.data))

    def _on_start(self, start: Start) -> None:
        if not self.worker or start.tickets.get(self._home.identity.key) != self._answer.ticket:
            return
        if self._policy.approve_requests and not approvals.use(self._home, self._digest):
            self._decline("its owner's approval has been used by another analysis")
            return
        sites, called = [], self._board.members.called
        for agent, key in enumerate(self._call.sites):
            absent = None if key in start.tickets else start.absent.get(key) or "It is left out."
            sites.append(messages.Site(name=called(key), key=link_key(key), absent=absent))
            self._agents |= {} if absent else {key: agent}
        self.worker.channel.send(messages.Begun(id=start.id, sites=sites))
        self._tell(state="running")

    # From the worker.

    def on_worker(self) -> None:
        assert self.worker is not None
        for message in () if self.over else self.worker.channel.receive():
            match message:
                case Verdict(refusal=""):
                    terms = {"settled": message.settled, "min_sites": message.min_sites}
                    self._tell(state="ready", ticket=secrets.token_hex(6), **terms)
                case Verdict(refusal=refusal):
                    self._decline(refusal)
                case Passed(agents=[]):
                    self._report()
                case Passed(agents=agents, data=data):
                    recipients = [key for key, agent in self._agents.items() if agent in agents]
                    self._board.send(recipients, Talk(id=self._call.id, data=data))
        if self.worker.channel.closed and self._answer.state in ("checking", "ready"):
            self._decline(messages.KEPT)
        elif self.worker.channel.closed:
            self._report()

    def _report(self) -> None:
        """The asker's receipts open a window. The answer `ended` comes after the last byte."""
        while self.worker and self._agents and self._sent < self._received + _WINDOW_BYTES:
            gone = self.worker.channel.closed
            if not (data := self.worker.reports(self._sent, _PIECE_BYTES)):
                if gone and self._answer.state == "running":
                    self._tell(state="ended")
                return
            if self._sent == self._received:
                self._moved_at = self._board.now
            piece = self._answer.changed(state="running", offset=self._sent, data=data)
            self._board.send([self.asker], piece)
            self._sent += len(data)

    def tick(self) -> None:
        now, state = self._board.now, self._answer.state
        if self.asker not in self._board.members.current:
            self.end("as its asker has been removed")
        elif now > self._heard_at + ASKER_SILENT_S:
            self.end(f"as its asker has been silent for {ASKER_SILENT_S:g} s")
        elif self.worker and now > self._began + 3600 * self._policy.max_hours:
            self.end(f"after {self._policy.max_hours:g} hours, its owner's limit")
        elif self._sent > self._received and now > self._moved_at + _RESEND_S:
            self._sent, self._answer = self._received, self._answer.changed(state="running")
            self._report()
        elif now >= self._answered_at + _AGAIN_S and not self.over:
            self._tell()
        if state == "waiting" and not self.over:
            self._admit()
