"""Sites with one link each, on loopback."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing

from benchmarks.network.relay import Lane, Relay
from orchestrator.launchers.local import reserve_port

HOME_RATE = 20e6 / 8  # bytes a second, each way
DELAY_S = 0.05
UNLIMITED = math.inf


class Links(ExitStack):
    """Each site listens on its port. With no `rates`, the others reach it there directly."""

    def __init__(self, sites: int, rates: Sequence[float] = (), delay_s: float = DELAY_S) -> None:
        super().__init__()
        self.ports = [reserve_port(self, "127.0.0.1") for _ in range(sites)]
        self._up, self._down = [*map(Lane, rates)], [*map(Lane, rates)]
        self._delay_s = delay_s

    def port(self, source: int, target: int) -> int:
        """Open the way from one site to another."""
        if source == target or not self._up:
            return self.ports[target]
        forth, back = (self._up[source], self._down[target]), (self._up[target], self._down[source])
        relay = Relay(self.ports[target], self._delay_s, forth=forth, back=back)
        return self.enter_context(closing(relay)).port

    @property
    def carried(self) -> int:
        return sum(lane.carried for lane in self._up)
