"""What the kinds share that take each site's table as it is written: studies and descriptions."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

from pydantic import model_validator

from p2p_agent import input_warnings
from p2p_agent.algorithms.settings import Descent
from p2p_agent.arrays import Ints
from p2p_agent.data import cache
from p2p_agent.data.settings import FileSettings
from p2p_agent.data.sources import identity, sources_of
from p2p_agent.errors import InputError
from p2p_agent.files.schema import Free, Own
from p2p_agent.graphs.distances import Graph
from p2p_agent.limits import MAX_SITES
from p2p_agent.problems.kind import IdleKey, Kind, Resolved
from p2p_agent.problems.objective import Objective, Run
from p2p_agent.problems.oracle import Block
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.data.formats.typed import Typed

# Reading is slow, and several steps need the same cells. `cached` lets go of them.
_read: dict[str, tuple["Typed", list[str]]] = {}


class Part(NamedTuple):
    """One site's rows of a table."""

    table: "Typed"
    rows: Ints
    value: str  # of the partition column


class TableKind(FileSettings, Kind):
    forgeable: ClassVar[bool] = False
    comparable: ClassVar[bool] = False

    partition: Literal["column", "files"] = "files"
    partition_column: Own[str | int | None] = None
    start: Free[None] = None

    @model_validator(mode="before")
    @classmethod
    def _by_column(cls, keys: object) -> object:
        if isinstance(keys, dict) and keys.get("partition_column") is not None:
            return {"partition": "column"} | keys
        return keys

    @property
    @abstractmethod
    def columns(self) -> Sequence[str] | None:
        """Those that it reads, or None for all."""

    @property
    def codes(self) -> Sequence[str]:
        """Those of them whose cells are names, even if they look like numbers."""
        return []

    def idle_keys(self) -> Iterator[IdleKey]:
        if self.partition == "files":
            yield self, "problem", "partition_column", 'with partition = "files"'

    def check_use(self, algorithm: Descent) -> None:
        if algorithm.forgers:
            raise InputError(
                "algorithm.forgers: this result rests on exact sums over the sites, and one forged"
                " term makes a sum what it likes; remove the key"
            )

    def _key(self, path: Path) -> str:
        dialect = self.model_dump(include=FileSettings.model_fields.keys() - {"data"})
        return repr([identity(path), self.columns, self.codes, dialect])

    def table(self, path: Path) -> "Typed":
        from p2p_agent.data.formats import typed

        if (key := self._key(path)) not in _read:
            with input_warnings.held_back() as warnings:
                _read[key] = typed.read(path, self.columns, self.codes, self), warnings
        input_warnings.say(_read[key][1])
        return _read[key][0]

    def read_ahead(self) -> None:
        self.table(Path(self.data))

    def share_table(self) -> None:
        """Where private nodes all read one file, let one process parse it for all."""
        from p2p_agent.data.formats.typed import Typed

        def build() -> cache.Prepared:
            with input_warnings.held_back() as warnings:
                arrays, notes = self.table(path).flat()
            return cache.Prepared(arrays, notes | {"warnings": warnings})

        if self.partition == "column":
            key = self._key(path := sources_of(self, [0])[0])
            arrays, notes = cache.cached(["cells", key], build)
            _read[key] = Typed.of(arrays, notes), notes["warnings"]

    def site_values(self) -> list[str]:
        """Of the partition column, in the order of the agents."""
        with input_warnings.held_back():  # loading says them
            sites = [*self.table(sources_of(self, [0])[0]).sites]
        if len(sites) > MAX_SITES:
            raise InputError(
                f"{self.data}: column {self.partition_column!r} has {len(sites):,} distinct values,"
                f" more than the limit of {MAX_SITES:,} sites"
            )
        return sites

    def parts(self, block: Block) -> dict[int, Part]:
        """Those that can be read here: the hosted agents' files, or all sites of the one file."""
        tables = [*map(self.table, sources_of(self, block.agents))]
        if self.partition == "files":
            return {a: Part(t, t.sites[""], "") for a, t in zip(block.agents, tables, strict=True)}
        if len(sites := tables[0].sites) != len(block.graph):
            raise InputError(
                f"{self.data}: column {self.partition_column!r} has {len(sites)} distinct values,"
                f" and each needs an agent of its own; use a graph of {len(sites)}"
            )
        pairs = zip(block.graph, sites.items(), strict=True)
        return {agent: Part(tables[0], rows, value) for agent, (value, rows) in pairs}

    def cached(
        self, block: Block, build: Callable[[], cache.Prepared], *more: object
    ) -> cache.Prepared:
        """What `build` makes of the `parts`, with its warnings in the notes."""

        def built() -> cache.Prepared:
            with input_warnings.held_back() as warnings:
                arrays, notes = build()
            return cache.Prepared(arrays, notes | {"warnings": warnings})

        hosted = block.agents if self.partition == "files" else None
        files = [*map(identity, sources_of(self, block.agents))]
        try:
            entry = cache.cached([self.model_dump(), files, [*block.graph], hosted, *more], built)
        finally:
            _read.clear()
        input_warnings.say(entry.notes["warnings"])
        return entry

    def resolved(self, run: Run, graph: Graph, names: Mapping[int, str]) -> Resolved:
        if len(graph) > MAX_SITES:
            raise InputError(f"graph: over the limit of {MAX_SITES:,} sites")
        if self.partition == "column" and all(path.exists() for path in self.files([0])):
            values = self.site_values()
            if run.privacy:
                self.share_table()
                _read.clear()
            if names and [*map(names.get, graph)] != values:
                raise InputError(
                    f"graph: its agents get the sites of column {self.partition_column!r} in order,"
                    f" so name them {listing(values)}, or leave them with no names"
                )
            prefix = "site " * all(value.isdecimal() for value in values)  # not to be taken for ids
            names = {agent: prefix + value for agent, value in zip(graph, values, strict=False)}
        return Resolved(self, names, run.rounds)

    def objective(self, run: Run, graph: Graph) -> Objective:
        problem = self.build(Block(graph, list(graph), run.seed))
        objective = Objective(problem.dimension)
        objective.problem = problem
        return objective

    def remote_objective(self, run: Run, graph: Graph, say: Callable[[str], object]) -> Objective:
        """The nodes tell the collector all that it needs."""
        return Objective()
