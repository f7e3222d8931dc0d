"""Who is named, who is not, and what quarantine does."""

import networkx as nx
import numpy as np
import pytest

from p2p_agent.algorithms.judges import size
from tests.algorithms.test_auto import (
    EXACT,
    GRID,
    NOISY,
    RING,
    SENSING,
    WRITTEN,
    adjacency,
    advance,
    attack,
    build,
    error,
)
from tests.harness import SHARED, needs_shared


def named(engine):
    return np.flatnonzero(engine.readings()["suspect"]).tolist()


def ever_named(engine):
    return set(np.flatnonzero(engine.readings()["since"]).tolist())


@pytest.mark.parametrize("algorithm", [{}, WRITTEN])
@pytest.mark.parametrize("start", [0, 300])
@pytest.mark.parametrize("kind", ["constant", "sign-flip", "non-finite"])
def test_loud_attackers_are_named_within_200_rounds(kind, start, algorithm):
    engine = advance(build(attacks=[attack(kind, start=start)], **algorithm), start + 200)
    readings = engine.readings()
    assert named(engine) == [1, 6] and ever_named(engine) == {1, 6}
    assert readings["since"][[1, 6]].min() > start
    assert readings["score"][[1, 6]].min() > 0.5 and readings["score"].max() <= 1
    assert readings["quarantined"].sum() == (0 if algorithm else 2)


def test_the_evidence_gives_the_numbers():
    engine = advance(build(attacks=[attack("constant", [1]), attack("non-finite", [6])]), 200)
    assert (
        "in 100% of recent rounds; the latest has length 632 against"
        in engine.algorithm.evidence(1)
    )
    assert "is unusable" in engine.algorithm.evidence(6)
    assert "in 0% of recent rounds" in engine.algorithm.evidence(0)


def test_a_sensor_that_breaks_during_the_run_is_named():
    broken = attack("sensor-offset", [5], value=100, start=150)
    assert named(advance(build(SENSING, [broken], GRID), 300)) == [5]


@pytest.mark.parametrize("kind", ["constant", "decoy", "stealth", "inner-product"])
@pytest.mark.parametrize("problem", [EXACT, NOISY])
@pytest.mark.parametrize("graph", [RING, adjacency(nx.star_graph(9)), adjacency(nx.path_graph(20))])
def test_honest_agents_are_not_named(graph, problem, kind):
    assert ever_named(advance(build(problem, [attack(kind, [1, 2])], graph), 250)) <= {1, 2}


def test_nobody_is_named_when_all_gradients_jump():
    jump = attack("sensor-offset", RING, value=1000, start=400)
    assert not ever_named(advance(build(attacks=[jump]), 600))


def test_control_two_agents_with_the_same_jump_are():
    jump = attack("sensor-offset", value=1000, start=400)
    assert named(advance(build(attacks=[jump]), 600)) == [1, 6]


@needs_shared
def test_agents_with_unusual_data_are_not_named(monkeypatch):
    def run():
        problem = {"kind": "logistic", "data": str(SHARED / "a9a.gz")}
        skewed = problem | {"partition": "dirichlet", "concentration": 0.1}
        ring = adjacency(nx.circulant_graph(15, [1, 2, 3, 4]))
        return [ever_named(advance(build(skewed, graph=ring, seed=seed), 400)) for seed in range(3)]

    assert not any(run())
    monkeypatch.setattr(size, "_ERRATIC", 0)
    monkeypatch.setattr(size, "_BEYOND", 0)
    assert any(run())


def test_quarantine_removes_the_pull_and_keeps_the_relay():
    path, liar = adjacency(nx.path_graph(5)), [attack("constant", [2])]
    plain, guarded = (
        advance(build(EXACT, liar, path, **WRITTEN, quarantine=on), 600) for on in (False, True)
    )
    assert named(plain) == named(guarded) == [2]
    assert error(guarded) < 0.01 < 0.05 < error(plain)


@pytest.mark.parametrize("algorithm", [{}, WRITTEN | {"quarantine": True}])
def test_an_agent_is_released_when_its_oracle_recovers(algorithm):
    engine = advance(build(attacks=[attack("constant", value=1e150, stop=200)], **algorithm), 200)
    assert engine.readings()["quarantined"].sum() == 2
    readings = advance(engine, 400, start=200).readings()
    assert not readings["quarantined"].any() and readings["since"][1] > 200
    assert readings["norm"].max() < 3 and error(engine) < 0.1
