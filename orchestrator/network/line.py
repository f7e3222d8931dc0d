"""The asker's line to its own `serve`. It is also the collector's source of reports."""

from collections import deque
from collections.abc import Callable

import msgpack

from p2p_agent.errors import InputError, RunError
from p2p_agent.protocol.wire import Arrival
from p2p_agent.quoting import printable
from p2p_agent.site.home import Home
from p2p_agent.site.links import messages
from p2p_agent.site.links.channel import Channel

_SERVE_S = 3.0  # for one that has just been started
_MAX_REPORT_BYTES = 2**30


class Line:
    """Closing it ends the analysis everywhere."""

    refused = 0

    def __init__(self, home: Home, request: str, wait_s: float) -> None:
        self._command = f"`{home.command('serve')}`"
        if (channel := Channel.dial(home.socket, _SERVE_S)) is None:
            raise InputError(f"{self._command} is not running; start it, and ask again")
        self._channel, self._later = channel, deque[messages.Local]()
        self._streams: dict[int, msgpack.Unpacker] = {}
        self._keys: list[str] = []
        self.ended: dict[int, str] = {}  # once its last reports are taken; why, if it broke off
        channel.send(messages.Ask(request=request, wait_s=wait_s), wait=True)

    def _more(self, wait_s: float) -> bool:
        try:
            self._later.extend(() if self._later else self._channel.receive(wait_s))
        except messages.Unreadable as fault:
            raise RunError(f"{self._command}: {fault}; start it again") from None
        return bool(self._later)

    @property
    def failure(self) -> str:
        return f"{self._command} has stopped" * (self._channel.closed and not self._later)

    def await_start(self, say: Callable[[str], object]) -> messages.Begun:
        """`serve` limits this wait."""
        while not self.failure:
            match self._later.popleft() if self._more(1) else None:
                case messages.Begun() as begun:
                    self._keys = [site.key for site in begun.sites]
                    return begun
                case messages.News(fatal=True) as news:
                    raise (InputError if news.of_input else RunError)(news.text)
                case messages.News(text=text):
                    say(printable(text))
        raise RunError(self.failure)

    def take(self, most: int) -> list[Arrival]:
        taken: list[Arrival] = []
        while len(taken) < most and self._more(0):
            if isinstance(told := self._later.popleft(), messages.Reports):
                taken += [(self._keys[told.agent], report) for report in self._whole(told)]
        return taken

    def _whole(self, told: messages.Reports) -> list[bytes]:
        """The reports that this piece completes. A site that sends anything else has ended."""
        if told.agent in self.ended:
            return []
        if told.agent not in self._streams:
            self._streams[told.agent] = msgpack.Unpacker(
                max_array_len=0, max_map_len=0, max_buffer_size=_MAX_REPORT_BYTES
            )
        self.ended |= {told.agent: told.reason} if told.last else {}
        try:
            self._streams[told.agent].feed(told.data)
            return [report for report in self._streams[told.agent] if isinstance(report, bytes)]
        except (ValueError, msgpack.UnpackException):
            self.ended[told.agent] = "its reports cannot be read"
            return []

    def close(self) -> None:
        self._channel.close()
