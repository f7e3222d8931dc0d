"""Holds a topology against the assumptions of Theorem 1 in Yu and Kar, arXiv:2210.15821."""

import math
from dataclasses import dataclass
from typing import Literal

import networkx as nx
import numpy as np
from scipy.sparse import csr_array

from orchestrator.metrics import Evaluator
from orchestrator.topology.network import Network
from p2p_agent.algorithms.breakdown import proved_forgers
from p2p_agent.algorithms.neighborhood import metropolis
from p2p_agent.algorithms.settings import AnyAlgorithm, ClipVrgSettings, Schedule
from p2p_agent.attacks.messages import forges
from p2p_agent.graphs.distances import Graph
from p2p_agent.graphs.spectra import Estimate, connectivity, lanczos
from p2p_agent.problems.objective import SHARED, Condition, Conditioning

_ROUNDING = 1e-3  # so that 0.667 stands for 2/3


@dataclass(frozen=True)
class Findings:
    """The fields are the keys of `check --json`."""

    verdict: Literal["inside", "outside", "unknown"]
    conditions: dict[str, Condition]
    agents: int
    edges: int
    dimension: int
    spectral_gap: float
    spectral_gap_settled: bool  # if not, the true gap is smaller
    cut_agents: list[int]
    attacked: list[int]
    attacked_share: float
    tolerated_share: float | None
    tolerated_share_summed: float | None
    kappa: float | None
    kappa_summed: float | None
    smoothness: float | None
    strong_convexity: float | None
    connectivity: float  # the second eigenvalue of the graph's Laplacian
    proved_forgers: int


def examine(network: Network) -> Findings:
    topology, graph = network.topology, network.graph
    evaluator = Evaluator(topology, graph)
    attacked, objective = evaluator.attacked, evaluator.objective
    idle = objective.problem.left_out if objective.problem else {}
    curves = Conditioning(
        {"convexity": Condition(False, "No agent is honest."), "minimizer": SHARED}
    )
    if honest := sorted(set(graph).difference(attacked, idle)):
        curves = objective.conditioning(honest)
    conditions = {
        "algorithm": _algorithm(topology.algorithm),
        "schedules": _schedules(topology.algorithm),
        "graph": Condition(True, "It is connected, with symmetric, doubly stochastic weights."),
        **curves.conditions,
        "share": _share(len(attacked), len(graph), curves.kappa),
    }
    if forges(topology.attacks):
        conditions["share"] = Condition(False, "The theorem tolerates no forged message.")
    holds = [condition.holds for condition in conditions.values()]
    gap = spectral_gap(mixing_matrix(graph))
    return Findings(
        verdict="outside" if False in holds else "unknown" if None in holds else "inside",
        conditions=conditions,
        agents=len(graph),
        edges=sum(map(len, graph.values())) // 2,
        dimension=evaluator.dimension or 0,
        spectral_gap=gap.value,
        spectral_gap_settled=gap.settled,
        cut_agents=sorted(nx.articulation_points(nx.from_dict_of_lists(dict(graph)))),
        attacked=attacked,
        attacked_share=len(attacked) / len(graph),
        tolerated_share=_bound(curves.kappa),
        tolerated_share_summed=_bound(curves.kappa_summed),
        kappa=curves.kappa,
        kappa_summed=curves.kappa_summed,
        smoothness=curves.smoothness,
        strong_convexity=curves.convexity,
        connectivity=(second := connectivity(graph)),
        proved_forgers=proved_forgers(second),
    )


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _bound(kappa: float | None) -> float | None:
    return None if kappa is None else 1 / (1 + kappa)


def _algorithm(settings: AnyAlgorithm) -> Condition:
    if not isinstance(settings, ClipVrgSettings):
        return Condition(False, f"The theorem is about clip-vrg, not {settings.kind}.")
    if settings.forgers:
        return Condition(False, "With algorithm.forgers, mixing is not the theorem's fixed mean.")
    if settings.local_steps > 1 or settings.bits:
        return Condition(False, "Local steps and quantized messages are measured, not proved.")
    if settings.quarantines:
        return Condition(False, "Quarantine is measured, not proved.")
    return Condition(True, "It is CLIP-VRG.")


def _schedules(settings: AnyAlgorithm) -> Condition:
    if not isinstance(settings, ClipVrgSettings):
        return Condition(None, "Only CLIP-VRG's schedules have conditions.")
    named = {"step": settings.step, "clip": settings.clip, "averaging": settings.averaging}
    written = {name: s for name, s in named.items() if isinstance(s, Schedule)}
    if automatic := [name for name in named if name not in written]:
        return Condition(
            False,
            f"Automatic schedules ({', '.join(automatic)}) are measured, not proved. For the "
            "guarantee, write all three, with decays such as 0.82, 0.17 and 0.66.",
        )
    step, clip, averaging = (schedule.decay for schedule in written.values())
    due = 2 * (step + clip) / 3
    needs = {
        "clip.decay should be above 0": clip > 0,
        f"step.decay should be above 2 clip.decay = {2 * clip:.4g}": step - 2 * clip > 1e-12,
        f"step.decay should be below 1 - clip.decay = {1 - clip:.4g}": 1 - clip - step > 1e-12,
        f"averaging.decay should be 2 (step.decay + clip.decay) / 3 = {due:.4g}": (
            abs(averaging - due) <= _ROUNDING
        ),
    }
    if unmet := [words for words, met in needs.items() if not met]:
        return Condition(False, "; ".join(unmet) + ".")
    rate = min(clip, (step - 2 * clip) / 3)
    words = f"The decays fit; the proved rate is just short of t^-{rate:.3g}."
    if large := [name for name, s in written.items() if s.at(0, settings.offset) > 1]:
        words += f" Unlike in the proof, some schedules start above 1: {', '.join(large)}."
    return Condition(True, words)


def _share(attacked: int, agents: int, kappa: float | None) -> Condition:
    words = f"{attacked:,} of {agents:,} agents ({percent(attacked / agents)}) are attacked"
    if kappa is None:
        holds = False if 2 * attacked >= agents else None if attacked else True
        return Condition(holds, f"{words}. The bound is 1 / (1 + L/mu), and never above half.")
    if math.isinf(kappa):
        return Condition(not attacked, f"{words}; without strong convexity none is tolerated.")
    most = max(0, math.ceil(agents / (1 + kappa) - 1e-9) - 1)
    return Condition(
        attacked <= most,
        f"{words}; the theorem tolerates less than {percent(1 / (1 + kappa))}, that is {most:,}.",
    )


def mixing_matrix(graph: Graph) -> csr_array:
    place = {agent: index for index, agent in enumerate(graph)}
    rows = [metropolis(graph, agent) for agent in graph]
    weights = np.array([weight for row in rows for weight in row.values()], np.float64)
    columns = np.array([place[agent] for row in rows for agent in row])
    return csr_array((weights, columns, np.cumsum([0, *map(len, rows)])), shape=(len(rows),) * 2)


def spectral_gap(mixing: csr_array) -> Estimate:
    """1 - |lambda_2|: the share of the agents' disagreement that each round is sure to remove."""
    size = mixing.shape[0]
    return lanczos(
        lambda x: mixing @ x - x.mean(),
        size,
        mixing.nnz + 8 * size,
        lambda lowest, highest: 1 - max(-lowest, highest),
    )
