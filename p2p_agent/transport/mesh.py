"""A node's sockets to its neighbors."""

from collections.abc import Sequence

from p2p_agent.errors import InputError
from p2p_agent.protocol.links import Link
from p2p_agent.settings.address import is_local, parse_address
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.inlet import Inlet
from p2p_agent.transport.keys import Key
from p2p_agent.transport.outlet import Outlet
from p2p_agent.transport.sockets import Context, queue_length

_SLACK_BYTES = 65_536


def check_listen(listen: str, protected: bool) -> None:
    try:
        parse_address(listen)
    except ValueError as error:
        raise InputError(f"--listen: {error}") from None
    if not (protected or is_local(listen)):
        raise InputError(
            f"--listen {listen}: other machines could reach it, and the peers file has no keys. "
            "Make them with `p2p-orchestrator key`, or set insecure = true at the file's top"
        )


class Mesh:
    def __init__(
        self,
        context: Context,
        peers: Peers,
        agents: Sequence[int],
        links: Sequence[Link],
        width: int,
        key: Key | None,
        listen: str | None,
    ) -> None:
        stations = {link.local for link in links} or {agents[0]}
        if listen is not None:
            check_listen(listen, peers.keyed or peers.insecure)
            if len(stations) > 1:
                raise InputError("--listen: these agents have several addresses in the peers file")
        rows = max((max(len(link.receives), len(link.sends)) for link in links), default=0)
        message_bytes = 8 * rows * width + _SLACK_BYTES
        queued = queue_length(message_bytes)
        self.inlet = Inlet(
            context,
            {station: listen or peers.by_id[station].address for station in stations},
            key,
            {link.key for link in links},
            message_bytes,
            queued,
            wait_s=min(0.1, peers.network.silence_timeout_s / 100),
        )
        self.outlets = {
            link: Outlet(context, link.address, key, link.key, queued) for link in links
        }
        self.sent_messages = self.sent_bytes = 0
        self._patience_s = max(1.0, peers.network.silence_timeout_s / 3)

    def send(self, outbox: list[tuple[Sequence[Link], bytes]]) -> None:
        """Empty the outbox. What cannot be sent is lost, and the barrier asks for it again."""
        outlets = self.outlets
        for links, data in outbox:
            sent = 0
            for link in links:
                sent += outlets[link].send(data)
            self.sent_messages += sent
            self.sent_bytes += sent * len(data)
        outbox.clear()

    def tend(self, now: float) -> None:
        for link, outlet in self.outlets.items():
            outlet.tend(now, link.alive_at, self._patience_s)

    def close(self) -> None:
        for link, outlet in self.outlets.items():
            outlet.close(linger_s=0 if link.lost or not link.met else 1)
        self.inlet.close()
