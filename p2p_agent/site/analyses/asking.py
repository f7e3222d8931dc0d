"""The asker's side: call the sites, start those that are ready, and pass their reports on.

Once the nodes have started, they need nothing more of the asker.
"""

import math
import secrets
from collections import Counter
from dataclasses import dataclass

from p2p_agent.quoting import in_words
from p2p_agent.site.links import messages
from p2p_agent.site.links.channel import Channel
from p2p_agent.site.links.messages import Answer, Begun, Call, End, News, Receipt, Start
from p2p_agent.site.links.switchboard import Switchboard
from p2p_agent.site.membership.identity import link_key
from p2p_agent.site.membership.members import Member

AGAIN_S = 1.0
DOWN_S = 3.0  # for a site to come up, as its `serve` may have just been started
SILENT_S = 30.0  # for one that is up to answer
CHECKING_S = 600.0  # for it to read its file
_LEAST_SITES = 3
_DECLINED = "It declined: "


@dataclass
class _Called:
    member: Member
    heard_at: float
    answer: Answer | None = None
    absent: str = ""
    received: int = 0  # bytes of reports

    @property
    def state(self) -> str:
        return self.answer.state if self.answer else ""


class Asking:
    def __init__(self, ask: messages.Ask, client: Channel, board: Switchboard) -> None:
        self._ask, self.client, self._board = ask, client, board
        self._began = board.now
        self._start: Start | None = None
        self.over = False
        self._call_all()

    def _holders(self) -> list[Member]:
        return [member for member in self._board.members.current.values() if member.data]

    def _call_all(self) -> None:
        self.id, self._sent_at = secrets.token_hex(6), -math.inf
        self._sites = {member.key: _Called(member, self._board.now) for member in self._holders()}
        self._call = Call(id=self.id, request=self._ask.request, sites=[*self._sites])

    def tick(self) -> None:
        self._decide()
        if self._board.now < self._sent_at + AGAIN_S or self.over:
            return
        self._sent_at, due = self._board.now, {k: s for k, s in self._sites.items() if not s.absent}
        self._board.send([key for key, site in due.items() if not site.answer], self._call)
        if self._start:
            self._board.send([k for k, site in due.items() if site.state == "ready"], self._start)
        for key, site in due.items():
            if site.state not in ("", "declined", "ended"):
                self._board.send([key], Receipt(id=self.id, offset=site.received))

    def on_answer(self, key: str, answer: Answer) -> None:
        site = self._sites.get(key)
        if site is None or site.absent or site.state in ("declined", "ended") or self.over:
            return self._board.send([key], End(id=self.id))
        site.heard_at = self._board.now
        if self._start is None and answer.state not in ("running", "ended"):
            if answer.state == "waiting" and site.state != "waiting":
                name, wait = site.member.name, f"Waiting up to {self._ask.wait_s:g} s for"
                self.client.send(News(text=f"{wait} {name}: {answer.reason}."))
            site.answer = answer
            self._decide()
        elif self._start and answer.state == "declined":
            self._take_reports(key, site, answer.changed(offset=site.received))
        elif self._start and answer.state in ("running", "ended"):
            self._take_reports(key, site, answer)
        return None

    def _take_reports(self, key: str, site: _Called, answer: Answer) -> None:
        if answer.offset == site.received and self.client.has_room:
            site.answer, last = answer, answer.state != "running"
            site.received += len(answer.data)
            agent = self._call.sites.index(key)
            told = messages.Reports(agent=agent, data=answer.data, last=last, reason=answer.reason)
            self.client.send(told)
        if site.state in ("declined", "ended"):
            self._board.send([key], End(id=self.id))
        elif answer.data:
            self._board.send([key], Receipt(id=self.id, offset=site.received))

    def _absence(self, key: str, site: _Called, wait_s: float = math.inf) -> str | None:
        """Why it takes no part, "" if it does, or None if that is still open."""
        now, waited_s = self._board.now, self._board.now - self._began
        if key not in self._board.members.current:
            return "It has been removed from the network."
        if site.answer and site.state == "declined":
            return f"{_DECLINED}{site.answer.reason}."
        if not site.answer and not self._board.is_up(key):
            return "It is down, or cannot be reached." if waited_s > DOWN_S else None
        if now > site.heard_at + SILENT_S:
            return f"It has not answered for {SILENT_S:g} s."
        if site.answer and site.state == "waiting" and waited_s >= min(wait_s, self._ask.wait_s):
            return f"It still waits: {site.answer.reason}."
        if site.state == "checking" and waited_s > self._ask.wait_s + CHECKING_S:
            return f"It was still reading its file after {waited_s:.0f} s."
        return "" if site.answer and site.answer.ticket else None

    def _decide(self) -> None:
        if self._start or self.over:
            return None
        if any(member.key not in self._sites for member in self._holders()):  # our list was old
            self._board.send(self._sites, End(id=self.id))
            return self._call_all()
        absences = {key: self._absence(key, site) for key, site in self._sites.items()}
        if sum(not why for why in absences.values()) < _LEAST_SITES:  # no approval would help
            absences = {key: self._absence(key, site, 0) for key, site in self._sites.items()}
        if None in absences.values():
            return None
        absent = {key: why[: messages.MAX_REASON] for key, why in absences.items() if why}
        ready = {k: s.answer for k, s in self._sites.items() if s.answer and k not in absent}
        while strict := [key for key, one in ready.items() if one.min_sites > len(ready)]:
            if max(ready[key].min_sites for key in strict) <= _LEAST_SITES:
                break
            least = ready.pop(key := max(strict, key=lambda key: ready[key].min_sites)).min_sites
            absent[key] = f"It declined: it takes part only among {least} sites or more."
        if len(ready) < _LEAST_SITES:
            return self._fail(absent, [self._sites[key].member.name for key in ready])
        if len(kinds := {one.settled for one in ready.values()}) > 1:
            return self._end(
                "the sites' outcomes suggest different families; name one with --family"
            )
        tickets = {key: str(one.ticket) for key, one in ready.items()}
        self._start = Start(id=self.id, tickets=tickets, absent=absent)
        self._board.send(tickets, self._start)
        self._board.send(absent, End(id=self.id))
        sites = []
        for key, site in self._sites.items():
            site.absent = absent.get(key, "")
            sites.append(
                messages.Site(name=site.member.name, key=link_key(key), absent=absent.get(key))
            )
        return self.client.send(Begun(id=self.id, sites=sites, settled=kinds.pop()))

    def _fail(self, absent: dict[str, str], ready: list[str]) -> None:
        """Sites with the same reason share a sentence."""
        text = f"an analysis takes {_LEAST_SITES} sites, and {len(ready)} can take part"
        text += f" ({in_words(ready)})." if ready else "."
        for why in Counter(absent.values()):
            names = [self._sites[key].member.name for key, own in absent.items() if own == why]
            text += f" {in_words(names)}: {why}"
            if len(names) == len(self._sites) and why.startswith(_DECLINED):
                text = f"every site declines: {why.removeprefix(_DECLINED)}"
        for key, trouble in self._board.troubles.items():
            text += f" Of {self._board.members.called(key)}: {trouble}."
        answers = [site.answer for site in self._sites.values() if site.answer]
        declined = [one.reason for one in answers if one.state == "declined"]
        of_input = bool({*declined} - {messages.KEPT})
        self._end(text + " See `p2p-site members`" * (not declined), of_input)

    def _end(self, why: str, of_input: bool = True) -> None:
        self.client.send(News(text=why, fatal=True, of_input=of_input))
        self.close()

    def close(self) -> None:
        """A site that misses this is told when it next answers."""
        self.over = True
        self._board.send(self._sites, End(id=self.id))
