"""What a kind offers a node: gradients for a block of agents, and the parts to follow them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from p2p_agent.algorithms.algorithm import Parts
from p2p_agent.algorithms.judges.size import Size
from p2p_agent.algorithms.judges.suspects import Judge, Suspects
from p2p_agent.algorithms.local.outer import Outer
from p2p_agent.algorithms.optimizer import Optimizer
from p2p_agent.algorithms.schedules.automatic import Schedules, Tuner
from p2p_agent.algorithms.schedules.staged import Covering
from p2p_agent.algorithms.settings import Descent
from p2p_agent.algorithms.setup import Setup
from p2p_agent.arrays import Floats, Ints, Records
from p2p_agent.errors import InputError
from p2p_agent.graphs.distances import Graph
from p2p_agent.limits import MAX_BLOCK_ENTRIES
from p2p_agent.problems.marks import Examiner
from p2p_agent.problems.model import Model
from p2p_agent.problems.sums import Asking, Sums
from p2p_agent.problems.sums import Texts as Texts
from p2p_agent.streams import Purpose, Stream

if TYPE_CHECKING:
    from p2p_agent.data.dataset import Dataset


class Block(NamedTuple):
    """The agents of a network that one process computes for."""

    graph: Graph
    agents: Sequence[int]
    seed: int
    secret_seed: int | None = None  # with it, no other site can tell which rows are in a batch

    def streams(self, purpose: int = Purpose.ORACLE) -> dict[int, Stream]:
        return {
            agent: Stream(self.secret_seed or self.seed, purpose, agent) for agent in self.agents
        }

    def check_size(self, dimension: int) -> None:
        if len(self.agents) * dimension > MAX_BLOCK_ENTRIES:
            raise InputError(
                f"problem: {len(self.agents):,} agents x {dimension:,} entries is over the limit "
                f"of {MAX_BLOCK_ENTRIES:,} numbers in one process"
            )


class Trigger(NamedTuple):
    """A backdoor: a `share` of the rows get a patch, and the class `target`."""

    share: float = 0.1
    target: int = 0
    size: int = 4
    value: float | None = None  # or one that suits the rows


class Tampering(NamedTuple):
    """Damage to an agent's data: readings become `gain * reading + shift`, labels may flip."""

    gain: float = 1.0
    shift: float = 0.0
    flip: bool = False
    trigger: Trigger | None = None


class Support(NamedTuple):
    """The few coordinates that each agent's gradient touches.

    Rows are padded on the left, to one width for the whole network, by repeating their first
    column; `mask` is 0 on the padding.
    """

    columns: Ints
    mask: Floats


INTACT = Tampering()

Conclusion = Asking[None]


class Closing(NamedTuple):
    """What the rounds have left of the hosted agents. A finish may change `x`, and name more."""

    x: Floats
    named: dict[int, str]  # the evidence against each suspect
    all_rows: Callable[[], list[Any]]  # `Problem.all_rows`, as the agents' oracles have them
    # Given points and the gradients of those rows, it makes them the ones that the oracles return.
    deliver: Callable[[Floats, Floats], dict[int, str]]
    algorithm: Descent
    names: Mapping[int, str]
    sums: Sums
    rounds: int


class Problem(ABC):
    """With a `support`, iterates and gradients hold those coordinates alone; else all of them."""

    dimension: int
    support: Support | None = None
    data: "Dataset | None" = None  # if it learns from rows
    initial: Floats | None = None  # where agents start, if not at 0
    unasked: Collection[int] = ()  # rows whose answers are thrown away; a costly problem skips them
    left_out: Mapping[int, str] = {}  # why an agent has no rows to learn from
    without_rows: Collection[int] = ()  # agents that have none that can be used
    recipe = ""  # a digest of anything else that all agents must have in common
    fingerprint = 0  # of its data, if it can tell
    records: Records | None = None  # what the last round has made for the kind's `Recorder`
    pause_s = 0.0  # before the next round

    def __init__(self, settings: Any, block: Block, tampering: Tampering) -> None:
        self.settings, self.block, self.tampering = settings, block, tampering
        self.failures: dict[int, str] = {}  # by row: why the last call gave it no gradient

    @property
    def width(self) -> int:
        return self.dimension if self.support is None else self.support.columns.shape[1]

    def restrict(self, vector: Floats) -> Floats:
        """A full vector as the agents see it; the result broadcasts against their iterates."""
        return vector if self.support is None else vector[self.support.columns]

    @abstractmethod
    def gradients(self, t: int, x: Floats, out: Floats) -> None:
        """Write round t's gradient at each row of `x` to the same row of `out`."""

    def losses(self, t: int, x: Floats) -> Floats:
        """Those whose gradients `gradients` gives."""
        raise NotImplementedError("none of its parts asks for them")

    def predictions(self, t: int, x: Floats) -> tuple[Floats, Floats]:
        """On round t's rows: the outputs (agents, outputs, rows), and the labels (agents, rows)."""
        raise NotImplementedError("none of its parts asks for them")

    def input_ranges(self, t: int) -> Floats:
        """Of each agent's rows in round t: a low entry, a high one, and whether all are the same.

        The first two are NaN unless a row is many readings of one kind, as a picture is.
        """
        raise NotImplementedError("none of its parts asks for them")

    def all_rows(self) -> list[Any]:
        """For each agent, what its finish works on."""
        raise NotImplementedError("it has no finish")

    def slopes(self, gradients: Floats) -> Floats:
        """The entries that are slopes of the loss, for their usual size."""
        return gradients if self.support is None else gradients[self.support.mask > 0]

    def enlarged(self) -> "Problem":
        """The same with dozens of rows in each sample, if it learns from rows."""
        return self

    def of(self, agents: Sequence[int], tampering: Tampering = INTACT) -> "Problem":
        """The same for some of its agents, whose data may be damaged."""
        return type(self)(self.settings, self.block._replace(agents=agents), tampering)

    def optimizer(self, algorithm: Descent) -> Optimizer | None:
        """The one whose change over a round's local steps is to stand in for the gradient."""
        return None

    def parts(self, setup: Setup) -> Parts:
        """Judges declare their votes before schedules do. Checkpoints keep that order."""
        settings, suspects = setup.settings, None
        if settings.clips:
            judges = [Size(setup)] if settings.sites == "alike" else self.judges(setup)
            suspects = Suspects(setup.state, judges)
        if setup.optimizer:
            return Parts(Outer(setup, self.weights(settings)), suspects)
        if "auto" in settings.schedules:
            return Parts(self.tuner(setup), suspects)
        return Parts(Schedules(setup, self.weights(settings)), suspects)

    def judges(self, setup: Setup) -> list[Judge]:
        return [Size(setup)]

    def tuner(self, setup: Setup) -> Schedules:
        """The schedules, if some are automatic."""
        if setup.settings.sites == "differ" and setup.settings.schedules.clip == "auto":
            return Covering(setup, self.dimension)
        return Tuner(setup, coverage=self.width / self.dimension)

    def weights(self, algorithm: Descent) -> Floats | None:
        """Each hosted agent's share of the objective times the number of agents, unless all 1."""
        return None

    def conclude(self, closing: Closing) -> Conclusion:
        """After the rounds: yield a new topic and each hosted agent's bytes, and get everyone's."""
        yield from ()

    def warnings(self, algorithm: Descent, names: Mapping[int, str]) -> list[str]:
        return []

    @property
    def blank(self) -> Model | None:
        """The model that an iterate stands for, as yet with no parameters."""
        return None

    def examiner(self) -> Examiner | None:
        """With one, the best iterate is kept, and the last is held against it."""
        return None

    def scores(self, x: Floats, rounds: int) -> dict[str, Any]:
        """How well one iterate fits the `training` and `test` rows here, and each of `agents`.

        Where that is costly, a sample is scored, in proportion to the `rounds` of training.
        """
        return {}
