"""What local steps ask of a problem."""

from typing import Protocol

from p2p_agent.arrays import Floats, Snapshot


class Optimizer(Protocol):
    """One for each agent of a block. Their state stays at the node."""

    stepped: int  # the first so many entries are theirs; `Parts.prepare` moves the others
    bounded: bool  # no gradient can make a step much longer than usual

    def start(self, x: Floats, m: Floats) -> Floats:
        """Return copies of these iterates, for `step` to move along what m then holds."""

    def step(self, row: int, step: int) -> None: ...

    def finish(self) -> None:
        """Let go of the copies."""

    def forget(self, row: int) -> None:
        """Drop what it has learned from this agent's gradients."""

    def snapshot(self) -> dict[str, Floats]: ...

    def restore(self, snapshot: Snapshot) -> None: ...
