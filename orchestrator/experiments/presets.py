"""Parameters for attacks and defences that are named by kind only, scaled to the problem."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from orchestrator.metrics import Evaluator
from orchestrator.topology.network import Network
from p2p_agent.algorithms.algorithm import RULES
from p2p_agent.attacks.oracle import Oracle
from p2p_agent.attacks.settings import ON_DATA
from p2p_agent.data.sparse import SparseRows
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
    model = reading = 1.0 if evaluator.optimum is None else _typical(evaluator.optimum)
    if evaluator.learning is not None:
        features = evaluator.learning.data.features
        sample = features[:: -(-len(features) // 1000)]
        reading = _typical(
            sample.mean_square() ** 0.5 if isinstance(sample, SparseRows) else sample
        )
    parameters = {
        "constant": {"value": _LOUD * gradient},
        "gaussian": {"std": _LOUD * gradient},
        "sign-flip": {"scale": _LOUD},
        "sensor-offset": {"value": reading},
        "decoy": {"point": -model, "scale": gradient / model},
        "inner-product": {"scale": _LOUD},
    }
    return {
        kind: {"kind": kind} | {k: float(f"{v:.2g}") for k, v in parameters.get(kind, {}).items()}
        for kind in KINDS
    }


def algorithm_presets(network: Network, evaluator: Evaluator) -> dict[str, dict[str, Any]]:
    """An `[algorithm]` table for each kind, with automatic schedules."""
    graph = network.graph
    share = len(evaluator.attacked) / len(graph) or ATTACKED_SHARE
    degree = sum(map(len, graph.values())) / len(graph)
    model = 1.0 if evaluator.optimum is None else _typical(np.linalg.norm(evaluator.optimum))
    parameters: dict[str, dict[str, Any]] = {
        "trimmed-mean": {"trim": max(1, math.ceil(share * degree))},
        "clipped-gossip": {"radius": float(f"{model / 100:.2g}")},
    }
    return {kind: {"kind": kind} | parameters.get(kind, {}) for kind in RULES}


def _first_gradients(network: Network) -> ArrayLike:
    agents = list(network.graph)
    agents = agents[:: -(-len(agents) // _SAMPLE)]
    oracle = Oracle(
        network.topology.problem, [], Block(network.graph, agents, network.topology.seed)
    )
    precision = network.topology.problem.precision
    x, gradients = np.zeros((2, len(agents), oracle.problem.width), precision)
    if oracle.problem.initial is not None:
        x[:] = oracle.problem.initial
    oracle.gradients(0, x, None, gradients)
    support = oracle.problem.support
    if (layers := oracle.problem.layers) and layers.channels:
        return gradients[:, : -2 * layers.channels]
    return gradients if support is None else gradients[support.mask > 0]


def _typical(entries: ArrayLike) -> float:
    """The root mean square, or 1 if that gives no scale."""
    with np.errstate(all="ignore"):
        size = float(np.sqrt(np.mean(np.square(entries))))
    return size if 0 < size < np.inf else 1.0
