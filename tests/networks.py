"""Small networks of every kind, and a way to run them in blocks with no sockets."""

import numpy as np

from orchestrator.topology.network import load_network
from p2p_agent.node.engines import make_engine
from tests.harness import ROOT, SCHEDULES

PUMPS = {"data": str(ROOT / "examples" / "pumps.csv"), "scaling": "standard", "batch": 8}
MINE = ROOT / "examples" / "mine.py"
STEP = {"scale": 0.3, "decay": 0.6}

PROBLEMS = {
    "quadratic": {"kind": "quadratic", "dimension": 5, "noise_variance": 1},
    "sensing": {"kind": "sensing", "radius": 1.5, "low": -2, "high": 2},
    "logistic": PUMPS | {"kind": "logistic", "label": "failed", "ignore": ["serial", "model"]},
    "softmax": PUMPS
    | {"kind": "softmax", "label": "model", "ignore": ["serial", "failed"], "partition": "iid"},
    "least-squares": PUMPS
    | {
        "kind": "least-squares",
        "label": "pressure",
        "ignore": ["serial", "model", "failed"],
        "intercept": True,
        "partition": "dirichlet",
    },
    "python": {
        "kind": "python",
        "oracle": f"{MINE}:make_oracle",
        "dimension": 3,
        "options": {"noise": 0.5},
    },
}
ALGORITHMS = {
    "clip-vrg": {"kind": "clip-vrg"} | SCHEDULES,
    "dsgd": {"kind": "dsgd", "step": STEP},
    "trimmed-mean": {"kind": "trimmed-mean", "step": STEP},
    "median": {"kind": "median", "step": STEP},
    "clipped-gossip": {"kind": "clipped-gossip", "step": STEP, "radius": 0.2},
}
ATTACKS = {
    kind: {"kind": kind} | parameters
    for kind, parameters in {
        "constant": {"value": 7},
        "gaussian": {"std": 3},
        "sign-flip": {"scale": 2},
        "label-flip": {},
        "sensor-offset": {"value": 2},
        "stuck": {"value": 1},
        "decoy": {"point": 4},
        "stealth": {},
        "non-finite": {},
        "inner-product": {"scale": 2},
        "little-is-enough": {"deviations": 1.5},
        "python": {"attack": f"{MINE}:make_attack", "options": {"strength": 5}},
    }.items()
}


def content(problem="quadratic", algorithm="clip-vrg", attacks=(), **changes):
    """Six agents of degrees 3 and 5. A problem or an algorithm is a name, or its table."""
    return {
        "rounds": 12,
        "graph": {"kind": "grid", "rows": 2, "columns": 3, "diagonals": True},
        "problem": PROBLEMS[problem] if isinstance(problem, str) else problem,
        "algorithm": ALGORITHMS[algorithm] if isinstance(algorithm, str) else algorithm,
        "attacks": list(attacks),
    } | changes


def network(*arguments, **changes):
    return load_network(content(*arguments, **changes), {})


def run_blocks(network, groups=None, restart_at=None):
    """The final iterates, with an engine for each group, all rebuilt from snapshots once."""
    groups = groups or [list(network.graph)]

    def build():
        return [make_engine(network.topology, network.graph, group) for group in groups]

    engines = build()
    with np.errstate(all="ignore"):
        for t in range(network.topology.rounds):
            if t == restart_at:
                stopped, engines = engines, build()
                for old, new in zip(stopped, engines, strict=True):
                    new.restore(old.snapshot())
            sent = {}
            for engine in engines:
                engine.step(t)
                rows = engine.neighborhood.own.copy()
                if copies := engine.copies:
                    rows = copies.advance(copies.public.copy(), copies.differences)
                sent |= zip(engine.agents, rows, strict=True)
            for engine in engines:
                for agent, row in engine.neighborhood.row_of.items():
                    if agent not in engine.agents:
                        engine.neighborhood.values[row] = sent[agent]
                engine.mix()
    x = {i: row for engine in engines for i, row in zip(engine.agents, engine.x, strict=True)}
    return np.array([x[agent] for agent in network.graph])
