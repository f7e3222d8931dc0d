"""A neighbor that holds a place in the graph, and says whatever suits it."""

import math

import numpy as np

from p2p_agent.files.schema import digest
from p2p_agent.node.identity import terms
from p2p_agent.protocol import wire
from p2p_agent.protocol.links import plan_links
from p2p_agent.protocol.meeting import NEWEST, SETTLED
from tests.protocol.world import Node

LIES = [
    "diverged",
    "stopped",
    "finished",
    "ahead",
    "behind",
    "other-checkpoints",
    "never-settled",
    "just-in-time",
    "no-values",
    "non-finite",
    "endless-pieces",
    "never-done",
    "anything",
]


class Script:
    """What agent `agent` says to a neighbor that is at round t. It needs no network."""

    def __init__(self, peers, engine, agent, lie, rng):
        self.lie, self._rng, self._rounds = lie, rng, peers.rounds
        self._terms, self._width = terms(peers, engine), engine.width
        self._run, self._agent = int(digest(self._terms), 16), agent
        self._due = {}  # by neighbor: a round, and when to send it
        self._delay_s = 0.9 * peers.network.silence_timeout_s

    def messages(self, neighbor, t, now):
        rng, rounds = self._rng, self._rounds
        lie = rng.choice(LIES[:-1]) if self.lie == "anything" else self.lie
        t, fields = min(t, rounds - 1), {}
        values = wire.Values(self._run, self._agent, t, np.full(self._width, 0.5).tobytes())
        match lie:
            case "diverged" | "stopped" | "finished":
                fields, values = {"outcome": lie}, None
            case "ahead":
                later = rng.randint(t, rounds - 1)
                fields = {"oldest": later, "newest": later, "starts": ()}
                huge = np.full(self._width, 1e6).tobytes()
                values = values._replace(round=later, rows=huge) if later > t else None
            case "behind":
                fields, values = {"newest": 0, "needs": t, "echo": math.inf}, None
            case "other-checkpoints":
                fields = {"starts": (0,), "checkpoint": 0}
            case "never-settled":
                fields = {"depth": 0}
            case "just-in-time":
                if neighbor not in self._due:
                    self._due[neighbor] = t, now + self._delay_s
                due = now >= self._due[neighbor][1]
                values = values._replace(round=self._due.pop(neighbor)[0]) if due else None
            case "no-values":
                values = None
            case "non-finite":
                values = values._replace(rows=np.full(self._width, np.nan).tobytes())
            case "endless-pieces":
                values = wire.Piece(self._run, self._agent, t + rng.randrange(4), now, 0, bytes(8))
        status = wire.Status(
            self._run, self._agent, neighbor, self._terms, True, 0, t, -1, (NEWEST,), 0, SETTLED,
            "", 0, now, 0.0,
        )  # fmt: skip
        return [status._replace(**fields), *[values] * (values is not None)]


class Liar(Node):
    """It sees its neighbors' rounds, and goes on for as long as one of them does."""

    def __init__(self, world, agent, lie):
        super().__init__(world, [agent])
        engine = world.engine(world.peers, world.peers.graph, [agent])
        self._script = Script(world.peers, engine, agent, lie, world.rng)
        self._links = plan_links(world.peers, [agent])

    def speak(self):
        world = self.world
        for link in self._links:
            victim = world.host[link.remote]
            if victim.down:
                continue
            for message in self._script.messages(link.remote, victim.core.barrier.round, world.now):
                if isinstance(message, wire.Values):
                    row = np.frombuffer(message.rows).tolist()
                    world.posted[self.agents[0], message.round].append(row)
                world.send(self, link, wire.encode(message))
        if world.rebooting or not all(node.core and node.down for node in world.nodes):
            world.at(world.now + 0.5 * world.rng.random(), self.speak)
