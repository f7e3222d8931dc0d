"""The one interface of a kind of problem. Outside its folder, nothing asks which kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Protocol, Self

from p2p_agent.algorithms.settings import Descent
from p2p_agent.arrays import DOUBLE, Ints, Precision, Records
from p2p_agent.data.places import Places
from p2p_agent.data.settings import KNOWN_NAMES, OWN
from p2p_agent.errors import InputError
from p2p_agent.files.schema import Free, Schema, after
from p2p_agent.files.toml import beside_file, validate
from p2p_agent.graphs.distances import Drawn, Graph
from p2p_agent.problems.model import Model
from p2p_agent.problems.objective import Objective, Run
from p2p_agent.problems.oracle import Block, Problem, Texts
from p2p_agent.problems.sums import Asking

if TYPE_CHECKING:
    from p2p_agent.data.formats import Dialect
    from p2p_agent.problems.private.sums import MaskedSums

IdleKey = tuple[Schema, str, str, str]
"""A table, its name, one of its keys, and why that has no effect."""
CODE_KEYS = ("oracle", "model", "loss", "dataset", "test_dataset", "optimizer", "collate", "metric")


def _start_file(path: str, folder: Path) -> str:
    """A run's folder stands for its model, or for its last iterates if it has no model."""
    place = Path(beside_file(path, folder))
    if place.suffix == ".json" and place.with_suffix(".safetensors").exists():
        return str(place.with_suffix(".safetensors"))
    if not place.is_dir():
        return str(place)
    for name in ("model.safetensors", "model.json", "final.npz"):
        if (place / name).exists():
            return str(place / name)
    raise ValueError(f"{place} has neither a model.json nor a final.npz")


class Ground(Protocol):
    """The `[graph]` table."""

    @property
    def width(self) -> int | None:
        """If the agents stand on a grid."""

    def build(self, seed: int) -> Drawn: ...

    def survey(
        self, covariates: Sequence[str] | None, key: str, written: "Dialect"
    ) -> tuple[Places, Drawn] | None:
        """If it is a table of places: these, named by the column `key` unless it names another.

        `written` is how the problem's own files are.
        """


class Resolved(NamedTuple):
    problem: "Kind"
    names: Mapping[int, str]
    rounds: int


class Recorder(ABC):
    """Keeps in a folder what a problem makes as it runs: see `Problem.records`."""

    @abstractmethod
    def add(self, records: Records) -> None: ...

    @abstractmethod
    def add_sent(self, data: bytes, agents: Ints, theirs: Path) -> None:
        """Those of a node whose folder is `theirs`. `ValueError` gives the reason to drop them."""

    @abstractmethod
    def sync(self) -> None:
        """Make what has been added outlast a power cut."""

    @abstractmethod
    def lacks(self, problem: Problem) -> list[str]:
        """Warnings of what a problem that has resumed made earlier, and the folder has lost."""

    @abstractmethod
    def results(self, finished: bool) -> tuple[Model | None, dict[str, Any]]:
        """The model to save, and the keys that `summary.json` gains."""


class Kind(Schema):
    """A `[problem]` table. Its methods import what they need, so a node loads only its own kind."""

    precision: ClassVar[Precision] = DOUBLE  # of iterates and gradients, wherever they go
    open_ended: ClassVar[bool] = False  # `rounds` may be left out
    tamperable: ClassVar[bool] = True  # an attack can damage its data
    takes_triggers: ClassVar[bool] = False  # or plant a backdoor in them
    forgeable: ClassVar[bool] = True  # an attack can forge its messages
    comparable: ClassVar[bool] = True  # algorithms can be ranked by where they end
    learns: ClassVar[bool] = True  # or its rounds are idle, and all its work is in the finish
    steps_locally: ClassVar[bool] = False  # it takes `algorithm.local_steps`
    short_gradients: ClassVar[bool] = False  # they take no memory to speak of
    agreement_stages: ClassVar[int] = 1  # how often `profiles` and `agreed` take turns
    max_row_bytes: ClassVar[int] = 0  # for a collector that cannot know, if more than is usual
    libraries: ClassVar[tuple[str, ...]] = ()  # large ones, which nodes on one machine can share

    start: Free[Annotated[str, after(_start_file)] | None] = None

    # In a node.

    @abstractmethod
    def build(self, block: Block) -> Problem: ...

    def check_use(self, algorithm: Descent) -> None:
        """Raise `InputError` for what a stored run may hold, but no new one is to do."""

    def idle_keys(self) -> Iterator[IdleKey]:
        yield from ()

    def profiles(self, block: Block, unagreed: bool) -> Texts:
        """What these agents must tell all others before the rounds, if anything.

        `unagreed` is a run that has begun, and has kept no agreement.
        """
        return {}

    def agreed(
        self, told: Texts, own: Texts, block: Block, names: Mapping[int, str], forgers: int
    ) -> tuple[Self, list[str]]:
        """The table with all that follows from everyone's `profiles`, and any warnings."""
        return self, []

    @property
    def question(self) -> str:
        """What is asked of a site, for its log."""
        return f"a {self.model_dump()['kind']} model"

    @property
    def named_columns(self) -> Sequence[str | int]:
        """Those that it cannot do without."""
        return []

    def read_ahead(self) -> None:
        """Read a site's own file, if that is not lost work."""

    def unmaskable(self) -> str:
        """Why it cannot run under `[privacy]`, if so."""
        return (
            "masks cover studies, descriptions, linear models and PyTorch. This kind has no rows"
            " to hold against the thresholds, or its totals would show single agents' readings"
        )

    def agreed_privately(
        self, block: Block, sums: "MaskedSums", algorithm: Descent
    ) -> Asking[Self]:
        """As `agreed`, from totals alone. It sets `sums.cells` for a finish."""
        yield from ()
        return self

    def recorder(self, folder: Path, anew: bool) -> Recorder | None:
        return None

    # In the orchestrator.

    @abstractmethod
    def objective(self, run: Run, graph: Graph) -> Objective:
        """It loads the data and checks the problem, but never calls a user's oracle."""

    def remote_objective(self, run: Run, graph: Graph, say: Callable[[str], object]) -> Objective:
        """For a collector, which may be far from the data."""
        return self.objective(run, graph)

    def laid_out(self, ground: Ground, run: Run) -> tuple[Self, Drawn]:
        """The graph, and the table with what it takes from that."""
        return self, ground.build(run.seed)

    def resolved(self, run: Run, graph: Graph, names: Mapping[int, str]) -> Resolved:
        """With all spelt out that a node could not tell from its own files."""
        return Resolved(self, names, run.rounds)

    def adopted(self, blank: Model, seed: int) -> Model:
        """A blank model that a node has sent, made fit for use here."""
        return blank

    # What it needs of a machine.

    @property
    def needs_gpu(self) -> bool:
        return False

    @property
    def grows(self) -> bool:
        """Whether its files are still being written, so that a copy will not do."""
        return False

    @property
    def known_data(self) -> str:
        """The name of a data set that it finds by itself."""
        return data if (data := getattr(self, "data", "")) in KNOWN_NAMES else ""

    @property
    def paths(self) -> dict[str, str]:
        """Those of its data, by key. They may hold `{agent}`."""
        named = {key: getattr(self, key, None) or OWN for key in ("data", "test_data")}
        return {key: text for key, text in named.items() if text not in (OWN, *KNOWN_NAMES)}

    @property
    def code(self) -> dict[str, str]:
        """The references to the user's Python, by key."""
        return {key: text for key in CODE_KEYS if ":" in (text := getattr(self, key, None) or "")}

    def files(self, agents: Sequence[int]) -> list[Path]:
        """The user's data files and folders that a node hosting `agents` reads."""
        return []

    def with_data(self, data: Path) -> Self:
        keys = self.model_dump(exclude_unset=True)
        if "data" not in type(self).model_fields:
            raise InputError(f"--data: a {keys['kind']} problem reads no data")
        keys["data"] = str(
            data if str(data) in KNOWN_NAMES and not data.exists() else data.resolve()
        )
        return validate(type(self), keys, Path("--data"))

    # Reading what a run has left.

    @staticmethod
    def model_class() -> type[Model] | None:
        return None

    @staticmethod
    def recorded_model(folder: Path) -> Model | None:
        """The model so far, if the folder holds this kind's records."""
        return None

    @staticmethod
    def recorded_map(folder: Path) -> dict[str, Any] | None:
        """Likewise, all that `map.js` draws."""
        return None

    @staticmethod
    def findings(summary: Mapping[str, Any]) -> list[str]:
        """Lines for a person on what its model has `reported`. They come before all else."""
        return []

    @staticmethod
    def remarks(summary: Mapping[str, Any]) -> list[str]:
        """Lines for a person on what else it has added to a summary."""
        return []
