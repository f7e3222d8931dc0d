"""From a run's settings to an engine. Only this knows of both the attacks and the defence."""

from collections.abc import Sequence

from p2p_agent.attacks.engine import ForgingEngine
from p2p_agent.attacks.messages import Forgery, forges, misplaced
from p2p_agent.attacks.oracle import Attacked
from p2p_agent.engine import Engine, Oracle
from p2p_agent.errors import InputError
from p2p_agent.graphs.distances import Graph
from p2p_agent.node.memory import check_memory
from p2p_agent.problems.oracle import Block
from p2p_agent.settings.run import RunSettings


def make_engine(
    settings: RunSettings, graph: Graph, agents: Sequence[int], apart: bool | None = None
) -> Engine:
    """`apart` says of a node whether each agent of the network has a node of its own."""
    attacks, algorithm = settings.attacks, settings.algorithm
    problem = settings.problem.build(Block(graph, agents, settings.seed))
    oracle = Attacked(problem, attacks) if attacks else Oracle(problem)
    check_memory(settings, graph, [agents], problem.dimension)
    forgery = Forgery(attacks, problem.block, problem.dimension) if forges(attacks) else None
    if not (forgery and forgery.edges):
        return Engine(oracle, algorithm)
    partial = apart is not None and len(agents) < len(graph)
    if partial and (why := misplaced(attacks, algorithm.forgers, bool(apart))):
        raise InputError(why)
    return ForgingEngine(oracle, algorithm, forgery)
