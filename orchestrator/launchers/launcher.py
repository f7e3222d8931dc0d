"""What `run` needs from a way of starting nodes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from p2p_agent.settings.peers import Peers
from p2p_agent.transport.keys import Key


class Addresses(NamedTuple):
    nodes: list[str]
    collector: str
    keyed: bool


class Exit(NamedTuple):
    code: int  # negative for a signal
    message: str  # the node's last words


class Launcher(ABC):
    """A context manager: once it exits, none of its nodes is left. Nodes are named by station."""

    failure = ""  # why it has lost hold of all its nodes

    def __enter__(self) -> Self:
        return self

    @abstractmethod
    def __exit__(self, *_: object) -> None: ...

    @abstractmethod
    def default_nodes(self, agents: int) -> int: ...

    @abstractmethod
    def reserve(self, groups: Sequence[Sequence[int]], gpu: bool = False) -> Addresses:
        """Find a place for each group of agents, and for the collector in this process."""

    @abstractmethod
    def start(self, folder: Path, peers: Peers, keys: Mapping[int, Key]) -> None:
        """Start each node, from its checkpoints if it has any."""

    @abstractmethod
    def exits(self) -> Mapping[int, Exit]:
        """The nodes that have ended and will not be started again. It does not block."""

    @abstractmethod
    def interrupt(self) -> None:
        """Ask all nodes to checkpoint and stop. It does not wait for them."""
