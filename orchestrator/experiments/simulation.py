"""A whole network in one process with no sockets. It gives the bits of a real run."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from orchestrator.metrics import Evaluator
from orchestrator.topology.network import Network
from p2p_agent.arrays import is_sound
from p2p_agent.node.engines import conclude_alone, make_engine

Status = Literal["finished", "diverged", "failed"]


@dataclass(frozen=True)
class CellResult:
    status: Status
    final: dict[str, float] = field(default_factory=dict)
    start: dict[str, float] = field(default_factory=dict)  # the same metrics before any round
    note: str = ""  # why it failed, or the first error in a user's function


def simulate(network: Network, evaluator: Evaluator) -> CellResult:
    engine = make_engine(network.topology, network.graph, list(network.graph))
    start = evaluator(np.array([-1]), engine.x[:1]).metrics  # no attack has agent -1
    note = ""
    with np.errstate(all="ignore"):
        for t in range(network.topology.rounds):
            engine.step(t)
            for row, why in engine.faults.items():
                if not note and not why.startswith("NaN"):
                    note = f"agent {engine.agents[row]} got no gradient in round {t}: {why}"
            if not is_sound(engine.neighborhood.own.ravel()):
                return CellResult("diverged", start=start, note=note)
            engine.mix()
        conclude_alone(engine, network.topology.rounds, network.names)
    final = evaluator(np.array(engine.agents), engine.x).metrics
    status: Status = "diverged" if evaluator.blew_up(final, engine.x) else "finished"
    return CellResult(status, final, start, note)
