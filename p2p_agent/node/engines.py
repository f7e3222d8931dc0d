"""From a run's settings to an engine. Only this knows of both the attacks and the defence."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from p2p_agent.attacks.messages import Forgery, ForgingEngine, forges, misplaced
from p2p_agent.attacks.oracle import Attacked
from p2p_agent.engine import Engine, Oracle
from p2p_agent.errors import InputError
from p2p_agent.graphs.distances import Graph
from p2p_agent.machine import installed_bytes
from p2p_agent.problems.oracle import Block
from p2p_agent.settings.run import RunSettings


def make_engine(
    settings: RunSettings,
    graph: Graph,
    agents: Sequence[int],
    apart: bool | None = None,
    secret_seed: int | None = None,
) -> Engine:
    """`apart` says of a node whether each agent of the network has a node of its own."""
    attacks, algorithm = settings.attacks, settings.algorithm
    problem = settings.problem.build(Block(graph, agents, settings.seed, secret_seed))
    oracle = Attacked(problem, attacks, algorithm.local_steps) if attacks else Oracle(problem)
    check_memory(settings, graph, [agents], problem.dimension)
    forgery = Forgery(attacks, problem.block, problem.dimension) if forges(attacks) else None
    if not (forgery and forgery.edges):
        return Engine(oracle, algorithm)
    partial = apart is not None and len(agents) < len(graph)
    if partial and (why := misplaced(attacks, algorithm.forgers, bool(apart))):
        raise InputError(why)
    return ForgingEngine(oracle, algorithm, forgery)


def conclude_alone(engine: Engine, rounds: int, names: Mapping[int, str]) -> None:
    """What follows the rounds, for an engine that hosts all: a gather returns its own texts."""
    conclusion = engine.conclude(rounds - 1, names)
    with suppress(StopIteration):
        _, texts = next(conclusion)
        while True:
            _, texts = conclusion.send(texts)


def check_memory(
    settings: RunSettings, graph: Graph, nodes: Sequence[Sequence[int]], dimension: int
) -> None:
    """Count only the vectors that these nodes are sure to hold at once.

    Each agent and each neighbor elsewhere has its values, and in a block their mix. An agent also
    has a gradient and the rule's memory, and with `bits` a public copy and a residual. Without
    `bits`, a node with neighbors keeps the messages of two rounds.
    """
    bits, vectors = bool(settings.algorithm.bits), 0
    own = 2 * (not settings.problem.short_gradients) + 2 * bits
    for agents in nodes:
        rows = len({*agents}.union(*(graph[i] for i in agents)))
        vectors += min(2, len(agents)) * rows + own * len(agents)
        vectors += 2 * (rows > len(agents) and not bits)
    needed = vectors * dimension * settings.problem.precision.itemsize
    if needed > (installed := installed_bytes()):
        raise InputError(
            f"problem: {sum(map(len, nodes)):,} agents with {dimension:,} entries each need at "
            f"least {needed / 1e9:,.1f} GB, and this machine has {installed / 1e9:,.1f} GB; "
            "use fewer agents on it, or a smaller model"
        )
