"""An engine that costs next to nothing, as the protocol never looks at the mathematics."""

from types import SimpleNamespace

import numpy as np

from p2p_agent.algorithms.neighborhood import metropolis


class Toy:
    """Each entry is a running mean of made-up readings. A wrong, missed or repeated round shows."""

    dimension = width = 2
    recipe, copies = "", None
    problem = SimpleNamespace(fingerprint=0, data=None)

    def __init__(self, settings, graph, agents):
        self.agents, self.faults, self._graph = agents, {}, graph
        others = sorted({j for i in agents for j in graph[i]}.difference(agents))
        row_of = {agent: row for row, agent in enumerate([*agents, *others])}
        values = np.zeros((len(row_of), self.width))
        self.x = values[: len(agents)]
        self.neighborhood = SimpleNamespace(
            row_of=row_of, values=values, own=self.x, row=lambda _, j: row_of[j]
        )
        self._weights = {}

    def step(self, t):
        self.x[:] = [
            (a + ((i + 1) * t * 0.618 % 1 - a) / (t + 2), b + ((i + t) % 7 / 7 - b) / (t + 2))
            for i, (a, b) in zip(self.agents, self.x.tolist(), strict=True)
        ]

    def mix(self, absent=frozenset()):
        if absent not in self._weights:
            row_of = self.neighborhood.row_of
            self._weights[absent] = [
                [(row_of[j], w) for j, w in metropolis(self._graph, i, absent).items()]
                for i in self.agents
            ]
        z, mixed = self.neighborhood.values.tolist(), []
        for weights in self._weights[absent]:
            a = b = 0.0
            for row, w in weights:
                a, b = a + w * z[row][0], b + w * z[row][1]
            mixed.append((a, b))
        self.x[:] = mixed

    def conclude(self, t, names):
        yield from ()

    def snapshot(self):
        return {"values": self.x}

    def restore(self, snapshot):
        self.x[:] = snapshot["values"]
