"""All the analyses that a site has asked for or takes part in, and their limits."""

from collections import Counter
from collections.abc import Iterator

from p2p_agent.site.analyses.asking import Asking
from p2p_agent.site.analyses.hosting import Hosting
from p2p_agent.site.analyses.process import prune
from p2p_agent.site.home import Home
from p2p_agent.site.links import messages
from p2p_agent.site.links.channel import Channel
from p2p_agent.site.links.messages import Answer, Call, End, News
from p2p_agent.site.links.switchboard import Switchboard
from p2p_agent.site.log import Log

MAX_ASKED = 4  # at once, by one member
MAX_HOSTED = 16  # at once
MAX_CALLS_AN_HOUR = 2000  # from one member
_REMEMBERED = 1000


class Desk:
    def __init__(self, home: Home, board: Switchboard, log: Log) -> None:
        self._home, self._board, self._log = home, board, log
        self._asked: list[Asking] = []
        self._hosted: dict[str, Hosting] = {}
        self._past: dict[str, str] = {}  # why each has ended. A copy of its call may come late
        self._calls, self._hour_ends = Counter[str](), 0.0

    @property
    def idle(self) -> bool:
        return not self._hosted

    def workers(self) -> Iterator[tuple[Channel, Hosting]]:
        for hosting in self._hosted.values():
            if hosting.worker and not hosting.worker.channel.closed:
                yield hosting.worker.channel, hosting

    def ask(self, ask: messages.Ask, client: Channel) -> None:
        if sum(not one.over for one in self._asked) >= MAX_ASKED:
            text = f"this site has {MAX_ASKED} analyses under way, which is the limit; let one end"
            return client.send(News(text=text, fatal=True))
        asking = Asking(ask, client, self._board)
        self._asked.append(asking)
        self._log.note(f"[{asking.id}] Asked the network: {ask.request}")
        return asking.tick()

    def hang_up(self, client: Channel) -> None:
        for asking in [one for one in self._asked if one.client is client]:
            self._asked.remove(asking)
            asking.close()

    def on_letter(self, sender: str, letter: messages.Letter) -> None:
        match letter:
            case Answer(id=id_) if asking := next((a for a in self._asked if a.id == id_), None):
                asking.on_answer(sender, letter)
            case Answer(id=id_):
                self._board.send([sender], End(id=id_))
            case Call(id=id_) if id_ not in self._hosted:
                self._on_call(sender, letter)
            case messages.Join() | messages.Welcome():
                pass
            case _ if letter.id in self._hosted:
                self._hosted[letter.id].on_letter(sender, letter)
            case messages.Receipt(id=id_):
                reason = (
                    f"it has left the analysis, {self._past.get(id_, 'as its serve was restarted')}"
                )
                self._board.send([sender], Answer(id=id_, state="declined", reason=reason))

    def _on_call(self, asker: str, call: Call) -> None:
        """One that names a member whom this site has yet to hear of will come again."""
        members, sites = self._board.members, {*call.sites}
        known = all(key in members.current or members.is_removed(key) for key in sites)
        sound = self._home.identity.key in sites and len(sites) == len(call.sites)
        if call.id in self._past or not (known and sound):
            return None
        self._calls[asker] += 1
        theirs = [one for one in self._hosted.values() if one.asker == asker and not one.over]
        if self._calls[asker] > MAX_CALLS_AN_HOUR or len(theirs) >= 2 * MAX_ASKED:
            self._log.refuse(f"requests from {members.called(asker)}, as they are too many")
            return self._board.send(
                [asker],
                Answer(
                    id=call.id,
                    state="declined",
                    reason="it has had too many requests from this member",
                ),
            )
        busy = f"it is busy with {MAX_HOSTED} analyses" * (len([*self.workers()]) >= MAX_HOSTED)
        self._hosted[call.id] = Hosting(call, asker, self._home, self._board, self._log, busy)
        return None

    def tick(self) -> None:
        if (now := self._board.now) >= self._hour_ends:
            self._calls, self._hour_ends = Counter(), now + 3600
        for asking in self._asked:
            asking.tick()
        for id_, hosting in [*self._hosted.items()]:
            if not hosting.over:
                hosting.tick()
            elif hosting.is_done():
                del self._hosted[id_]
                self._past = dict([*self._past.items(), (id_, hosting.over)][-_REMEMBERED:])
                for name in prune(self._home, self._home.policy()) if hosting.worker else ():
                    self._log.note(f"Removed the result {name}, as the policy keeps no more.")

    def close(self) -> None:
        for asking in self._asked:
            asking.close()
        for hosting in self._hosted.values():
            hosting.end("as this site's serve is stopping")
        self._asked = []
