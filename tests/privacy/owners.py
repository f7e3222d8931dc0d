"""Owners with a file each, who start their nodes by hand; and all that reaches them on the wire."""

import msgpack
import pandas as pd

from p2p_agent.protocol import wire
from tests.harness import wait_for, write_toml
from tests.processes.proxy import recording_proxy

NETWORK = {"silence_timeout_s": 3, "startup_timeout_s": 60}


class Owners:
    """With `tapped`, every address is a proxy that records. There are no keys, so all is plain."""

    def __init__(self, spawn, frames, problem, tapped=False, ring=False, **top):
        self.spawn, self.count, self.taps = spawn, len(frames), []
        self.ports = [spawn.port() for _ in range(self.count + 1)]
        if tapped:
            self.taps = [spawn.enter_context(recording_proxy(port)) for port in self.ports]
        told = [tap.server_address[1] for tap in self.taps] or self.ports
        peers = []
        for agent, frame in enumerate(frames):
            frame.to_csv(spawn.folder / f"rows-of-{agent}.csv", index=False)
            near = {(agent + hop) % self.count for hop in ([1, -1] if ring else range(self.count))}
            address = f"tcp://127.0.0.1:{told[agent]}"
            peers.append({"id": agent, "address": address, "neighbors": [*near - {agent}]})
        self.content = {"rounds": 150, "problem": problem, "privacy": {}, "network": NETWORK} | top
        self.content |= {"peers": peers, "collector": f"tcp://127.0.0.1:{told[-1]}"}
        self.content = {key: value for key, value in self.content.items() if value is not None}
        write_toml(spawn.folder / "peers.toml", self.content)
        self.collector = self.collect()

    def collect(self, *more):
        listen = f"tcp://127.0.0.1:{self.ports[-1]}"
        return self.spawn.orchestrator(
            "collect", "peers.toml", "--out", "run", "--listen", listen, *more
        )

    def start(self, agent, *more, **own):
        """`own` are changes to this owner's copy of the peers file."""
        content = {key: value for key, value in (self.content | own).items() if value is not None}
        peers = write_toml(self.spawn.folder / f"peers-{agent}.toml", content)
        listen = f"tcp://127.0.0.1:{self.ports[agent]}"
        arguments = "--data", f"rows-of-{agent}.csv", "--listen", listen, *more
        return self.spawn.agent(agent, *arguments, peers=peers.name)

    def start_all(self, *more):
        return [self.start(agent, *more) for agent in range(self.count)]

    def wait_for_round(self, agent, t):
        checkpoints = self.spawn.folder / f"out{agent}/checkpoints"
        wait_for(lambda: any(int(path.stem[6:]) >= t for path in checkpoints.glob("round-*.ckpt")))

    def table(self, agent):
        path = self.spawn.folder / f"out{agent}/coefficients.csv"
        return pd.read_csv(path, index_col="term", float_precision="round_trip")

    def log(self, agent):
        return (self.spawn.folder / f"out{agent}/privacy.log").read_text()

    def frames(self):
        return [frame for tap in self.taps for stream in tap.streams for frame in _frames(stream)]

    def texts(self, member):
        """What a member has said at each step, as the others got it."""
        pieces = {}
        for part in map(wire.decode, self.frames()):
            if isinstance(part, wire.Part) and part.member == member:
                pieces.setdefault((part.label, part.step, part.size), {})[part.offset] = part.data
        whole = {key: b"".join(own[at] for at in sorted(own)) for key, own in pieces.items()}
        return [msgpack.unpackb(text) for (*_, size), text in whole.items() if len(text) == size]


def _frames(stream):
    """ZMTP 3: a greeting, then frames, of which commands are passed over."""
    at = 64
    while at + 9 <= len(stream):
        width = 8 if stream[at] & 2 else 1
        start = at + 1 + width
        end = start + int.from_bytes(stream[at + 1 : start])
        if not stream[at] & 4 and end <= len(stream):
            yield bytes(stream[start:end])
        at = end
