"""Neither placement nor a restart changes a bit, for any attack, defence or problem."""

from itertools import product

import numpy as np
import pytest

import orchestrator
from orchestrator.experiments.presets import ON_DATA
from orchestrator.topology.network import load_network
from p2p_agent.algorithms.algorithm import RULES
from tests.networks import ALGORITHMS, ATTACKS, PROBLEMS, content, network, run_blocks

SINGLES = [[agent] for agent in range(6)]
UNEVEN = [[0, 4, 5], [1, 2], [3]]


def attacks_on(problem):
    return [kind for kind in ATTACKS if problem != "python" or kind not in ON_DATA]


def assert_same_bits(made, restart_at=5):
    whole = run_blocks(made)
    assert whole.any() and np.isfinite(whole).all()
    for groups in (SINGLES, UNEVEN):
        assert np.array_equal(run_blocks(made, groups, restart_at), whole)


def test_no_rule_is_left_out():
    assert set(ALGORITHMS) == set(RULES)


def combinations():
    """All of them; the quick ones hold every pair of attack, defence and problem."""
    for (p, problem), (a, algorithm) in product(enumerate(PROBLEMS), enumerate(ALGORITHMS)):
        for k, attack in enumerate(attacks_on(problem)):
            if (algorithm, attack) == ("dsgd", "non-finite"):  # all is NaN, whatever the bits
                continue
            slow = (p + a + k) % len(ALGORITHMS) != 0
            yield pytest.param(problem, algorithm, attack, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(("problem", "algorithm", "attack"), list(combinations()))
def test_in_blocks_and_across_a_snapshot(problem, algorithm, attack):
    assert_same_bits(network(problem, algorithm, [ATTACKS[attack] | {"agents": [1, 4]}]))


def everything(problem):
    """Each attack in turn on two agents, so that some start before the restart, and some after."""
    return [
        ATTACKS[kind] | {"agents": [index % 2, 4], "start": index, "period": 3}
        for index, kind in enumerate(reversed(attacks_on(problem)))
        if kind != "non-finite"
    ]


@pytest.mark.parametrize("problem", PROBLEMS)
def test_with_many_timed_attacks_at_once(problem):
    assert_same_bits(network(problem, "clip-vrg", everything(problem), rounds=16), restart_at=2)


@pytest.mark.parametrize("kind", ["trimmed-mean", "median", "clipped-gossip"])
def test_with_an_automatic_step(kind):
    made = network("logistic", {"kind": kind}, everything("logistic"), rounds=80)
    assert_same_bits(made, restart_at=60)


def test_another_seed_gives_other_bits():
    assert (run_blocks(network(seed=1)) != run_blocks(network(seed=2))).all()


@pytest.mark.parametrize(
    ("problem", "algorithm", "nodes"),
    [
        ("softmax", "clipped-gossip", 2),
        pytest.param("least-squares", "trimmed-mean", 6, marks=pytest.mark.slow),
        pytest.param("sensing", "median", 3, marks=pytest.mark.slow),
        pytest.param("python", "clip-vrg", 2, marks=pytest.mark.slow),
        pytest.param("logistic", "dsgd", 1, marks=pytest.mark.slow),
    ],
)
def test_on_real_processes_and_across_resume(problem, algorithm, nodes, tmp_path):
    topology = content(problem, algorithm, everything(problem), rounds=20)
    topology["network"] = {"silence_timeout_s": 120, "startup_timeout_s": 120}
    orchestrator.run(topology, out=tmp_path, nodes=nodes)
    result = orchestrator.resume(tmp_path, rounds=40)
    assert result.status == "finished"
    assert result.x.tobytes() == run_blocks(load_network(topology, {"rounds": 40})).tobytes()
