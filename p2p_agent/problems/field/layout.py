"""What the nodes of a field are told beforehand: the places, and how long the readings last."""

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING

from p2p_agent.data.formats import Dialect
from p2p_agent.data.settings import AGENT, SENSOR
from p2p_agent.errors import InputError
from p2p_agent.graphs.distances import Drawn, Graph
from p2p_agent.limits import MAX_ROUNDS
from p2p_agent.problems.field.clock import period_of, periods_for
from p2p_agent.problems.field.readings.series import Series
from p2p_agent.problems.field.readings.source import Source
from p2p_agent.problems.kind import Ground
from p2p_agent.quoting import listing

if TYPE_CHECKING:
    from p2p_agent.problems.field.kind import FieldKind

log = logging.getLogger(__name__)

_SLOPES_FROM = 9  # sensors; with fewer, a faulty one could tilt the field
_SENSORS_EACH = 10  # for a covariate, by the rule of thumb for regressions


def lay_out(problem: "FieldKind", ground: Ground) -> tuple["FieldKind", Drawn]:
    if (found := ground.survey(problem.covariates, problem.sensor, Dialect.of(problem))) is None:
        raise InputError('graph.kind: a field needs "positions", with a table of its places')
    places, drawn = found
    places = places.changed(slopes=len(places.names) >= _SLOPES_FROM)
    count = len(places.covariates)
    if problem.covariates is None and count > max(1, len(places.names) // _SENSORS_EACH):
        log.warning(
            "graph.path: %s all count as covariates, which is many for %d sensors; list those that "
            "bear on the readings in problem.covariates",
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
    return problem, drawn


def _found(paths: list[Path]) -> int:
    return sum(map(os.path.exists, paths))


def with_rounds(problem: "FieldKind", rounds: int, graph: Graph) -> tuple["FieldKind", int]:
    """Readings that stay with their sensors cannot be counted, so `rounds` must then be given."""
    given = rounds < MAX_ROUNDS
    if problem.follow or (given and not _found(problem.files(list(graph)))):
        return problem, rounds
    source, series = Source(problem, list(graph)), Series(len(graph))
    series.add(source.read())
    needed = period_of(graph) * periods_for(series)
    if rounds < needed:
        log.warning(
            "rounds = %d ends before the readings do; they take %d, which is the default",
            rounds,
            needed,
        )
    return problem.changed(day_first=source.calendar.day_first), rounds if given else needed
