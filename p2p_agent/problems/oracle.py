"""What every problem offers: stochastic gradients for a block of agents."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from p2p_agent.arrays import Floats, Ints, Layers
from p2p_agent.errors import InputError
from p2p_agent.graphs.distances import Graph
from p2p_agent.limits import MAX_BLOCK_ENTRIES
from p2p_agent.problems.model import Model
from p2p_agent.problems.streams import Purpose, Stream

if TYPE_CHECKING:
    from p2p_agent.data.dataset import Dataset


class Block(NamedTuple):
    """The agents of a network that one process computes for."""

    graph: Graph
    agents: Sequence[int]
    seed: int

    def streams(self, purpose: int = Purpose.ORACLE) -> list[Stream]:
        return [Stream(self.seed, purpose, agent) for agent in self.agents]

    def check_size(self, dimension: int) -> None:
        if len(self.agents) * dimension > MAX_BLOCK_ENTRIES:
            raise InputError(
                f"problem: {len(self.agents):,} agents x {dimension:,} entries is over the limit "
                f"of {MAX_BLOCK_ENTRIES:,} numbers in one process"
            )


class Tampering(NamedTuple):
    """Damage to an agent's data: readings become `gain * reading + shift`, labels may flip."""

    gain: float = 1.0
    shift: float = 0.0
    flip: bool = False


class Support(NamedTuple):
    """The few coordinates that each agent's gradient touches.

    Rows are padded on the left, to one width for the whole network, by repeating their first
    column; `mask` is 0 on the padding.
    """

    columns: Ints
    mask: Floats


class Problem(ABC):
    """With a `support`, iterates and gradients hold those coordinates alone; else all of them."""

    dimension: int
    support: Support | None = None
    data: "Dataset | None" = None  # if it learns from rows
    counts: Mapping[int, int] | None = None  # the rows of every site of the network
    layers: Layers | None = None  # of a neural network
    initial: Floats | None = None  # where agents start, if the problem sees to that itself
    unasked: Collection[int] = ()  # rows whose answers are thrown away; a costly problem skips them
    convex = False  # and curved: a gradient changes when the iterate does
    regularization = 0.0
    recipe = ""  # a digest of anything else that all agents must have in common

    def __init__(self) -> None:
        self.failures: dict[int, str] = {}  # by row: why the last call gave it no gradient

    @property
    def width(self) -> int:
        return self.dimension if self.support is None else self.support.columns.shape[1]

    @property
    def classes(self) -> Sequence[str]:
        return self.data.classes if self.data else ()

    def rows_of(self, agents: Sequence[int]) -> Floats | None:
        """How many each hosted agent draws from, if `predictions` can be asked for."""
        if (data := self.data) is None:
            return None
        return np.array(
            [len(data.shards[i] if data.shards else data.targets) for i in agents], float
        )

    @property
    def left_out(self) -> Mapping[int, str]:
        """Why an agent has no rows to learn from."""
        return self.data.left_out if self.data else {}

    @property
    def blank(self) -> Model | None:
        """The model that an iterate stands for, as yet with no parameters."""
        return None

    def scores(self, x: Floats, rounds: int) -> dict[str, Any]:
        """How well one iterate fits the `training` and `test` rows here, and each of `agents`.

        Where that is costly, a sample is scored, in proportion to the `rounds` of training.
        """
        return {}

    @abstractmethod
    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        """Write round t's gradient at each row of `x` to the same row of `out`."""

    def enlarged(self) -> "Problem":
        """The same with dozens of rows in each sample, if it learns from rows."""
        return self

    def predictions(self, t: int, x: Floats) -> tuple[Floats, Floats]:
        """On round t's rows: the outputs (agents, outputs, rows), and the labels (agents, rows)."""
        raise NotImplementedError("only a problem with `data` is asked")

    def losses(self, t: int, x: Floats) -> Floats:
        """The losses whose gradients `gradients` gives."""
        raise NotImplementedError("only a problem with `layers` or `data` is asked")

    def restrict(self, vector: Floats) -> Floats:
        """A full vector as the agents see it; the result broadcasts against their iterates."""
        return vector if self.support is None else vector[self.support.columns]
