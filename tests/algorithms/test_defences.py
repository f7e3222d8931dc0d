"""The screening rules against naive versions, and what each defence does and does not survive."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from orchestrator.experiments.simulation import simulate
from orchestrator.metrics import Evaluator
from orchestrator.topology.network import load_network
from p2p_agent.attacks.oracle import Attacked
from p2p_agent.node.engines import make_engine
from p2p_agent.problems.oracle import Block
from tests.harness import ROOT, SHARED, needs_shared
from tests.networks import ALGORITHMS, ATTACKS, STEP, network, run_blocks

GRAPHS = {
    "uneven": {"kind": "erdos-renyi", "agents": 12, "probability": 0.4},
    "dense": {"kind": "complete", "agents": 22},
    "star": {"kind": "star", "agents": 5},
    "alone": {"kind": "complete", "agents": 1},
}
RING = {"kind": "ring", "agents": 10, "reach": 3}


def naive_mix(rule, graph, z, i):
    others = z[list(graph[i])]
    if rule.kind == "median":
        return np.median([z[i], *others], axis=0)
    if rule.kind == "trimmed-mean":
        b = min(rule.trim, len(others) // 2)
        return np.mean([z[i], *np.sort(others, axis=0)[b : len(others) - b]], axis=0)
    pulls = [
        (z[j] - z[i])
        * min(1, rule.radius / np.linalg.norm(z[j] - z[i]))
        / (1 + max(len(graph[i]), len(graph[j])))
        for j in graph[i]
    ]
    return z[i] + sum(pulls)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize(
    "algorithm",
    [
        *(ALGORITHMS["trimmed-mean"] | {"trim": trim} for trim in (1, 2, 9)),
        ALGORITHMS["median"],
        ALGORITHMS["clipped-gossip"],
        ALGORITHMS["clipped-gossip"] | {"momentum": 0, "radius": 1},
    ],
    ids=lambda table: table["kind"],
)
def test_a_rule_equals_its_naive_version(algorithm, graph):
    problem = {"kind": "quadratic", "dimension": 700, "noise_variance": 0.01}  # several passes
    attacks = [ATTACKS["gaussian"] | {"agents": [0]}]
    made = network(problem, algorithm, attacks, graph=GRAPHS[graph], rounds=4)
    topology, graph, rule = made.topology, made.graph, made.topology.algorithm
    oracle = Attacked(topology.problem.build(Block(graph, list(graph), 0)), topology.attacks)
    x, gradients, momentum = np.zeros((3, len(graph), 700))
    keep = getattr(rule, "momentum", 0)
    for t in range(4):
        oracle.gradients(t, x, None, gradients)
        momentum = keep * momentum + (1 - keep) * gradients
        z = x - STEP["scale"] * (t + 1) ** -STEP["decay"] * momentum
        x = np.array([naive_mix(rule, graph, z, i) for i in graph])
    assert_allclose(run_blocks(made), x, atol=1e-12)


@pytest.mark.parametrize("kind", ["trimmed-mean", "median", "clipped-gossip"])
def test_an_absent_neighbors_stale_values_are_not_used(kind):
    made = network("quadratic", kind)
    mixed = []
    for stale in (0, 99):
        engine = make_engine(made.topology, made.graph, [1])
        values = engine.neighborhood.values
        values[:] = np.random.default_rng(0).standard_normal(values.shape)
        values[engine.neighborhood.row_of[2]] = stale
        engine.mix(frozenset([2]))
        mixed.append(engine.x.tobytes())
    assert mixed[0] == mixed[1]


def test_clipped_gossips_radius_leaves_the_automatic_steps_votes_alone():
    made = network("quadratic", {"kind": "clipped-gossip", "radius": 1e-9})
    engine = make_engine(made.topology, made.graph, list(made.graph))
    engine.neighborhood.own[0] = 6
    engine.mix()
    neighbor = engine.neighborhood.own[1]
    assert_allclose(neighbor[: engine.dimension], 0, atol=1e-9)
    assert_allclose(neighbor[engine.dimension :], 1)


def outcome(made):
    return simulate(made, Evaluator(made.topology, made.graph))


@pytest.mark.parametrize("kind", ALGORITHMS)
@pytest.mark.parametrize("attack", [{"kind": "constant", "value": 1e4}, {"kind": "non-finite"}])
def test_every_defence_holds_where_dsgd_fails(kind, attack):
    algorithm = ALGORITHMS[kind] | ({"radius": 0.02} if kind == "clipped-gossip" else {})
    result = outcome(
        network("quadratic", algorithm, [attack | {"count": 1}], graph=RING, rounds=300)
    )
    if kind == "dsgd":
        assert result.status == "diverged" or result.final["error_max_honest"] > 100
    else:
        assert result.final["error_max_honest"] < 0.25 * result.start["error_max"]


def test_only_clip_vrg_also_saves_the_attacked_agent():
    attacks = [{"kind": "constant", "value": 1e4, "count": 1}]
    errors = {
        kind: outcome(network("quadratic", kind, attacks, graph=RING, rounds=300)).final
        for kind in ("clip-vrg", "trimmed-mean")
    }
    assert errors["clip-vrg"]["error_max"] < 0.5 < 20 < errors["trimmed-mean"]["error_max"]


@pytest.mark.parametrize(("fraction", "converges"), [(0.45, True), (0.55, False)])
def test_the_decoy_wins_from_half_of_the_agents(fraction, converges):
    made = load_network(ROOT / "examples" / "decoy.toml", {"attacks.0.fraction": fraction})
    target = Evaluator(made.topology, made.graph).optimum if converges else 3
    assert np.linalg.norm(run_blocks(made) - target, axis=1).max() < 0.2


@needs_shared
@pytest.mark.slow
def test_a9a_keeps_its_accuracy_with_3_of_15_attacked():
    def accuracy(algorithm):
        files = {"data": str(SHARED / "a9a.gz"), "test_data": str(SHARED / "a9a.t.gz")}
        attacks = [{"kind": "constant", "value": 1, "count": 3}]
        ring = {"kind": "ring", "agents": 15, "reach": 4}
        made = network({"kind": "logistic"} | files, algorithm, attacks, graph=ring, rounds=2000)
        return outcome(made).final["accuracy_mean"]

    schedules = {
        "step": {"scale": 100, "decay": 0.82},
        "clip": {"scale": 0.03, "decay": 0.17},
        "averaging": {"scale": 1, "decay": 0.66},
    }
    assert accuracy(schedules) >= 0.845
    assert accuracy({"kind": "dsgd", "step": {"scale": 10, "decay": 1}, "offset": 10}) < 0.8
