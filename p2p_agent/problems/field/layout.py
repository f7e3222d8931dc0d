"""What the nodes of a field are told beforehand: the places, and how long the readings last."""

import logging
import os
from pathlib import Path

from orchestrator.topology.file import Topology
from orchestrator.topology.graphs import Drawn, Positions
from orchestrator.topology.positions import read_places
from p2p_agent.data.formats import Dialect
from p2p_agent.data.settings import AGENT
from p2p_agent.errors import InputError
from p2p_agent.graphs.distances import Graph
from p2p_agent.limits import MAX_ROUNDS
from p2p_agent.problems.field.clock import period_of, periods_for
from p2p_agent.problems.field.kind import SENSOR, FieldSettings
from p2p_agent.problems.field.readings.series import Series
from p2p_agent.problems.field.readings.source import Source
from p2p_agent.problems.field.tracking import check_tracks
from p2p_agent.quoting import listing

log = logging.getLogger(__name__)

_SENSORS_EACH = 10  # for a covariate, by the rule of thumb for regressions


def lay_out(topology: Topology, problem: FieldSettings) -> tuple[Topology, Drawn]:
    graph = topology.graph
    if not isinstance(graph, Positions):
        raise InputError('graph.kind: a field needs "positions", with a table of its places')
    check_tracks(topology.algorithm)
    dialect = Dialect.of(graph.changed(encoding=graph.encoding or problem.encoding))
    places = read_places(Path(graph.path), graph.id, dialect, problem.covariates, [problem.sensor])
    count = len(places.covariates)
    if problem.covariates is None and count > max(1, len(places.names) // _SENSORS_EACH):
        log.warning(
            "%s: %s all count as covariates, which is many for %d sensors; list those that bear "
            "on the readings in problem.covariates",
            graph.path,
            listing([*places.covariates]),
            len(places.names),
        )
    problem, agents = problem.changed(places=places), range(len(places.names))
    named = problem.changed(data=problem.data.replace(AGENT, SENSOR))
    if _found(named.files(agents)) > _found(problem.files(agents)):
        problem = named
    try:
        problem.check()
    except ValueError as error:
        raise InputError(f"problem.data: {error}") from None
    drawn = graph.build(topology.seed, places)
    return _with_rounds(topology.changed(problem=problem), problem, drawn.graph), drawn


def _found(paths: list[Path]) -> int:
    return sum(map(os.path.exists, paths))


def _with_rounds(topology: Topology, problem: FieldSettings, graph: Graph) -> Topology:
    """Readings that stay with their sensors cannot be counted, so `rounds` must then be given."""
    given = topology.rounds < MAX_ROUNDS
    if problem.follow or (given and not _found(problem.files(list(graph)))):
        return topology
    source, series = Source(problem, list(graph)), Series(len(graph))
    series.add(source.read())
    needed = period_of(graph) * periods_for(series)
    if topology.rounds < needed:
        log.warning(
            "rounds = %d ends before the readings do; they take %d, which is the default",
            topology.rounds,
            needed,
        )
    return topology.changed(
        rounds=topology.rounds if given else needed,
        problem=problem.changed(day_first=source.calendar.day_first),
    )
