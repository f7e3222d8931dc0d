"""Parameters for attacks and defences that are named by kind only, scaled to the problem."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orchestrator.metrics import Evaluator
from orchestrator.topology.file import BUDGET
from orchestrator.topology.network import Network
from p2p_agent.algorithms.algorithm import RULES
from p2p_agent.attacks.settings import ON_DATA
from p2p_agent.problems.oracle import Block

KINDS = (
    "constant",
    "gaussian",
    "sign-flip",
    *ON_DATA,
    "decoy",
    "stealth",
    "non-finite",
    "inner-product",
    "little-is-enough",
)
ATTACKED_SHARE = 0.2  # when the file has no attack
_LOUD = 10.0
_SAMPLE = 32


def attack_presets(network: Network, evaluator: Evaluator) -> dict[str, dict[str, Any]]:
    """An `[[attacks]]` table for each kind, without its agents."""
    gradient = _typical(_first_gradients(network))
    model = 1.0 if evaluator.optimum is None else _typical(evaluator.optimum)
    parameters = {
        "constant": {"value": _LOUD * gradient},
        "gaussian": {"std": _LOUD * gradient},
        "sign-flip": {"scale": _LOUD},
        "sensor-offset": {"value": _typical(evaluator.objective.reading)},
        "decoy": {"point": -model, "scale": gradient / model},
        "inner-product": {"scale": _LOUD},
    }
    return {
        kind: {"kind": kind} | {k: float(f"{v:.2g}") for k, v in parameters.get(kind, {}).items()}
        for kind in KINDS
    }


def algorithm_presets(network: Network, evaluator: Evaluator) -> dict[str, dict[str, Any]]:
    """An `[algorithm]` table for each kind, with the file's local steps and bits."""
    graph = network.graph
    share = len(evaluator.attacked) / len(graph) or ATTACKED_SHARE
    degree = sum(map(len, graph.values())) / len(graph)
    model = 1.0 if evaluator.optimum is None else _typical(np.linalg.norm(evaluator.optimum))
    parameters: dict[str, dict[str, Any]] = {
        "trimmed-mean": {"trim": max(1, math.ceil(share * degree))},
        "clipped-gossip": {"radius": float(f"{model / 100:.2g}")},
    }
    budget = network.topology.algorithm.model_dump(include=BUDGET)
    return {kind: {"kind": kind} | budget | parameters.get(kind, {}) for kind in RULES}


def _first_gradients(network: Network) -> ArrayLike:
    agents = list(network.graph)
    agents = agents[:: -(-len(agents) // _SAMPLE)]
    problem = network.topology.problem.build(Block(network.graph, agents, network.topology.seed))
    x, gradients = np.zeros((2, len(agents), problem.width), network.topology.problem.precision)
    if problem.initial is not None:
        x[:] = problem.initial
    problem.gradients(0, x, gradients)
    return problem.slopes(gradients)


def _typical(entries: ArrayLike) -> float:
    """The root mean square, or 1 if that gives no scale."""
    with np.errstate(all="ignore"):
        size = float(np.sqrt(np.mean(np.square(entries))))
    return size if 0 < size < np.inf else 1.0
