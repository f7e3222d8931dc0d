"""The `[graph]` table, and the graph that each kind stands for."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from pathlib import Path
from statistics import fmean
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from p2p_agent.data.formats.dialect import Dialect
from p2p_agent.data.places import Places
from p2p_agent.data.settings import _encoding
from p2p_agent.errors import InputError
from p2p_agent.files.schema import AgentId, Count, Positive, Schema, after
from p2p_agent.files.toml import beside_file
from p2p_agent.graphs.distances import Drawn, Graph
from p2p_agent.limits import MAX_AGENTS, MAX_EDGES

if TYPE_CHECKING:
    from networkx import Graph as Sketch

Agents = Annotated[int, Field(ge=1, le=MAX_AGENTS)]
Probability = Annotated[float, Field(ge=0, le=1)]

_DRAWS = 20


def _within_limits(agents: int, edges: float) -> None:
    if agents > MAX_AGENTS:
        raise InputError(f"graph: {agents:,} agents are over the limit of {MAX_AGENTS:,}")
    if edges > MAX_EDGES:
        raise InputError(f"graph: about {edges:,.0f} edges are over the limit of {MAX_EDGES:,}")


def _joined(agents: Iterable[int], edges: Iterable[Iterable[int]]) -> Graph:
    near: dict[int, set[int]] = {agent: set() for agent in agents}
    for one, other in edges:
        near.setdefault(one, set()).add(other)
        near.setdefault(other, set()).add(one)
    return {agent: sorted(near[agent]) for agent in sorted(near)}


def _from_networkx(sketch: "Sketch[int]") -> Drawn:
    return Drawn(_joined(sketch, sketch.edges()), {i: sketch.nodes[i] for i in sketch})


def _connected(draw: Callable[[ModuleType, int], "Sketch[int]"], seed: int, remedy: str) -> Drawn:
    import networkx as nx  # slow to import, and the regular graphs do without it

    for attempt in range(_DRAWS):
        if nx.is_connected(sketch := draw(nx, seed * _DRAWS + attempt)):
            return _from_networkx(sketch)
    raise InputError(f"graph: disconnected in each of {_DRAWS} draws; raise {remedy}")


class Weighted(Schema):
    weights: Literal["metropolis"] = "metropolis"

    @property
    def width(self) -> int | None:
        return None

    def survey(
        self, covariates: Sequence[str] | None, key: str, written: Dialect
    ) -> tuple[Places, Drawn] | None:
        return None


class Ring(Weighted):
    kind: Literal["ring"]
    agents: Agents
    reach: Count = 1

    def build(self, seed: int) -> Drawn:
        n, reach = self.agents, min(self.reach, self.agents // 2)
        _within_limits(n, n * reach)
        edges = ((i, (i + hops) % n) for i in range(n) for hops in range(1, reach + 1))
        return Drawn(_joined(range(n), edges), {})


class Grid(Weighted):
    kind: Literal["grid"]
    rows: Agents
    columns: Agents
    diagonals: bool = False

    @property
    def width(self) -> int:
        return self.columns

    def build(self, seed: int) -> Drawn:
        _within_limits(self.rows * self.columns, 0)
        places = {i: divmod(i, self.columns) for i in range(self.rows * self.columns)}
        edges = (
            (agent, agent + down * self.columns + right)
            for agent, (row, column) in places.items()
            for down, right in [(0, 1), (1, 0), (1, 1), (1, -1)][: 4 if self.diagonals else 2]
            if row + down < self.rows and 0 <= column + right < self.columns
        )
        return Drawn(_joined(places, edges), {i: {"pos": at[::-1]} for i, at in places.items()})


class Plain(Weighted):
    kind: Literal["complete", "star", "path"]
    agents: Agents

    def build(self, seed: int) -> Drawn:
        agents = range(self.agents)
        if self.kind == "complete":
            _within_limits(self.agents, math.comb(self.agents, 2))
            return Drawn(_joined(agents, combinations(agents, 2)), {})
        edges = pairwise(agents) if self.kind == "path" else ((0, i) for i in agents[1:])
        return Drawn(_joined(agents, edges), {})


class Geometric(Weighted):
    kind: Literal["geometric"]
    agents: Agents
    radius: Positive

    def build(self, seed: int) -> Drawn:
        n = self.agents
        _within_limits(n, math.comb(n, 2) * min(1, math.pi * min(1, self.radius) ** 2))
        return _connected(
            lambda nx, seed: nx.random_geometric_graph(n, self.radius, seed=seed), seed, "radius"
        )


class RandomRegular(Weighted):
    kind: Literal["random-regular"]
    agents: Agents
    degree: Count

    def build(self, seed: int) -> Drawn:
        n, degree = self.agents, self.degree
        _within_limits(n, n * degree / 2)
        if degree >= n or n * degree % 2:
            raise InputError("graph.degree: should be below agents, and their product even")
        return _connected(lambda nx, seed: nx.random_regular_graph(degree, n, seed), seed, "degree")


class ErdosRenyi(Weighted):
    kind: Literal["erdos-renyi"]
    agents: Agents
    probability: Probability

    def build(self, seed: int) -> Drawn:
        n, p = self.agents, self.probability
        _within_limits(n, math.comb(n, 2) * p)
        return _connected(
            lambda nx, seed: nx.fast_gnp_random_graph(n, p, seed), seed, "probability"
        )


class SmallWorld(Weighted):
    kind: Literal["small-world"]
    agents: Agents
    reach: Count = 2
    probability: Probability = 0.1

    def build(self, seed: int) -> Drawn:
        n, degree = self.agents, min(2 * self.reach, self.agents)
        _within_limits(n, n * degree / 2)
        return _connected(
            lambda nx, seed: nx.watts_strogatz_graph(n, degree, self.probability, seed),
            seed,
            "reach",
        )


class Edges(Weighted):
    kind: Literal["edges"]
    edges: list[Annotated[list[AgentId], Field(min_length=2, max_length=2)]]
    agents: Agents | None = None  # agents 0 to agents - 1 exist, whether or not an edge names them

    def build(self, seed: int) -> Drawn:
        for index, (one, other) in enumerate(self.edges):
            if one == other:
                raise InputError(f"graph.edges[{index}]: joins agent {one} to itself")
            if self.agents and max(one, other) >= self.agents:
                raise InputError(f"graph.edges[{index}]: there is no agent {max(one, other)}")
        graph = _joined(range(self.agents or int(not self.edges)), self.edges)
        _within_limits(len(graph), sum(map(len, graph.values())) / 2)
        return Drawn(graph, {})


class File(Weighted):
    kind: Literal["file"]
    path: Annotated[str, after(beside_file)]

    def build(self, seed: int) -> Drawn:
        from orchestrator.topology.graph_files import read_graph

        return _from_networkx(read_graph(Path(self.path)))


class Positions(Weighted):
    kind: Literal["positions"]
    path: Annotated[str, after(beside_file)]
    id: str | None = None
    neighbors: Count | None = None
    radius: Positive | None = None  # in kilometers, for places in degrees
    decimal: Literal[".", ","] | None = None
    encoding: Annotated[str, after(_encoding)] | None = None
    sheet: str | None = None

    def check(self) -> None:
        if self.neighbors and self.radius:
            raise ValueError("give neighbors or radius, not both")

    def build(self, seed: int) -> Drawn:
        return self.survey([], "", Dialect())[1]

    def survey(
        self, covariates: Sequence[str] | None, key: str, written: Dialect
    ) -> tuple[Places, Drawn]:
        from orchestrator.topology.positions import edges, read_places

        dialect = Dialect.of(self.changed(encoding=self.encoding or written.encoding))
        dialect = replace(dialect, missing_values=written.missing_values)
        places = read_places(Path(self.path), self.id, dialect, covariates, [key] * bool(key))
        _within_limits(len(places.names), 0)
        spots = enumerate(zip(places.names, places.x, places.y, strict=True))
        squeeze = math.cos(math.radians(fmean(places.y))) if places.degrees else 1
        # The views draw downward, and north is to be at the top.
        labels = {agent: {"name": name, "pos": (squeeze * x, -y)} for agent, (name, x, y) in spots}
        pairs = edges(places, self.neighbors, self.radius).tolist()
        return places, Drawn(_joined(labels, pairs), labels)


AnyGraph = (
    Ring
    | Grid
    | Plain
    | Geometric
    | RandomRegular
    | ErdosRenyi
    | SmallWorld
    | Edges
    | File
    | Positions
)


_MAX_COMPLETE = 16  # agents; more get a graph of half that degree


def graph_for(sites: int) -> dict[str, Any]:
    """The `[graph]` table for a user who has not asked for one."""
    if sites <= _MAX_COMPLETE:
        return {"kind": "complete", "agents": sites}
    return {"kind": "random-regular", "agents": sites, "degree": _MAX_COMPLETE // 2}
