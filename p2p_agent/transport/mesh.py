"""A node's sockets to its neighbors."""

import math
from collections.abc import Callable, Sequence

from p2p_agent.errors import InputError
from p2p_agent.protocol.links import Link, plan_links
from p2p_agent.protocol.neighbors import Neighbors
from p2p_agent.protocol.wire import PIECE_BYTES, Arrival
from p2p_agent.settings.address import is_local, parse_address
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.inlet import Inlet, await_address
from p2p_agent.transport.keys import Key
from p2p_agent.transport.meter import Meter
from p2p_agent.transport.outlet import Outlet
from p2p_agent.transport.sockets import Context, check_file_limit, queue_length

_SLACK_BYTES = 65_536
_METERED_QUEUE = 32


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


def files_needed(peers: Peers, agents: Sequence[int]) -> int:
    """A link takes three descriptors, and two more while it is dialed anew."""
    links = plan_links(peers, agents)
    return 24 + 4 * len({link.local for link in links} or {0}) + 5 * len(links)


def check_host(
    peers: Peers, agents: Sequence[int], listen: str | None, tell: Callable[[str], object]
) -> None:
    """Return once this machine can give a node its sockets."""
    check_file_limit(files_needed(peers, agents), "this node")
    if listen is not None:
        check_listen(listen, peers.keyed or (peers.insecure and not peers.privacy))
    for address in {listen or peers.by_id[agent].address for agent in agents}:
        await_address(address, peers.network.startup_timeout_s, tell)


class Mesh:
    """If it opens before the size of the values is known, call `widen` once it is."""

    def __init__(
        self, context: Context, neighbors: Neighbors, key: Key | None, listen: str | None
    ) -> None:
        self._neighbors, peers, links = neighbors, neighbors.peers, neighbors.links
        stations = {link.local for link in links} or {neighbors.agents[0]}
        if listen is not None and len(stations) > 1:
            raise InputError("--listen: these agents have several addresses in the peers file")
        addresses = {station: listen or peers.by_id[station].address for station in stations}
        rows = max((max(len(link.receives), len(link.sends)) for link in links), default=0)
        self._rows, longest = rows, rows * neighbors.agent_bytes or PIECE_BYTES
        if all(parse_address(peers.by_id[station].address) for station in stations):
            longest = min(longest, PIECE_BYTES)
        if not neighbors.in_pieces:  # of a very short row, the difference is the longer form
            longest = max([longest, *(link.coded_bytes for link in links)])
        longest += _SLACK_BYTES
        queued, meter = queue_length(longest), None
        if peers.algorithm.forgers:
            queued = min(queued, _METERED_QUEUE)
            meter = Meter((queued + 2) * longest, 2 * len(links) + 8)
        self.inlet = Inlet(
            context,
            addresses,
            key,
            {link.key for link in links},
            longest,
            queued,
            wait_s=min(0.1, peers.network.silence_timeout_s / 100),
            meter=meter,
        )
        self.outlets = {link: Outlet(context, link.address, key, link.key, 0) for link in links}
        self.widen()
        self.sent_messages = self.sent_bytes = 0
        self._patience_s = max(1.0, peers.network.silence_timeout_s / 3)

    def widen(self) -> None:
        """Make room in the queues for the values of rounds."""
        size, neighbors = self._rows * self._neighbors.agent_bytes, self._neighbors
        pieces = max(1, math.ceil(size / neighbors.piece_bytes) * neighbors.in_pieces)
        for outlet in self.outlets.values():
            outlet.lengthen(pieces * queue_length(size + _SLACK_BYTES))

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

    def receive(self, wait_s: float, most: int) -> list[Arrival]:
        """For a node of one station."""
        [(station, pull)] = self.inlet.sockets.items()
        if wait_s > 0:
            pull.poll(1 + int(1000 * wait_s))
        return self.inlet.drain(station, most)

    @property
    def refused(self) -> int:
        return self.inlet.connections["refused"]

    def tend(self, now: float) -> None:
        for link, outlet in self.outlets.items():
            outlet.tend(now, link.alive_at, self._patience_s)

    def close(self) -> None:
        for link, outlet in self.outlets.items():
            outlet.close(linger_s=0 if link.lost or not link.met else 1)
        self.inlet.close()
