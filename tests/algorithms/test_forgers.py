"""CS+ and trimmed votes, against neighbors that send what they like."""

import numpy as np
import pytest

from benchmarks import forgers as benchmark
from orchestrator.metrics import Evaluator
from p2p_agent.algorithms import mixing
from p2p_agent.algorithms.neighborhood import Neighborhood
from p2p_agent.arrays import DOUBLE, SINGLE, is_sound, norms
from p2p_agent.node.engines import make_engine
from tests.harness import in_memory
from tests.networks import network, run_blocks

NINE = {"kind": "complete", "agents": 9}


@pytest.fixture(autouse=True)
def _overflow_is_input():
    with np.errstate(all="ignore"):
        yield


def anything(rng, honest):
    """A row that the wire accepts: of any size, a copy of an honest one, or close to one."""
    while True:
        near, noise = honest[rng.integers(len(honest))], rng.standard_normal(honest.shape[1])
        size = 10 ** rng.choice([rng.uniform(-300, 99), rng.uniform(-1, 1), rng.uniform(0, 19)])
        row = [size * noise, size * near, near, near + size * noise][rng.integers(4)]
        if is_sound(row := row.astype(honest.dtype)):
            return row


def heard(seed, precision=DOUBLE):
    """One agent's neighborhood, whose first rows are honest; how many those are, and b."""
    rng = np.random.default_rng(seed)
    b, dimension = rng.integers(1, 5), rng.choice([1, 2, 30])
    degree = rng.integers(2 * b, 4 * b + 3)
    graph = {0: [*range(1, degree + 1)]} | {j: [0] for j in range(1, degree + 1)}
    near, honest = Neighborhood(graph, [0], dimension, precision=precision), degree + 1 - b
    spreads = rng.lognormal(0, rng.choice([0, 2]), (honest, 1))
    near.values[:honest] = rng.normal(rng.choice([0, 9]), spreads, (honest, dimension))
    near.values[honest:] = [anything(rng, near.values[:honest]) for _ in range(b)]
    return near, honest, b


def within_the_proofs_bound(seed, precision=DOUBLE):
    """|mix - the honest neighbors' mix|^2 <= 2b w^2 sum |difference|^2, from which 4b follows."""
    near, honest, b = heard(seed, precision)
    z, w = near.values[:honest].astype(float), near.edge_weight
    mixing.clipped_sum(near, forgers=b)
    assert near.values.dtype == precision
    error = np.linalg.norm(near.own[0] - z[0] - w * (z - z[0]).sum(axis=0))
    rounding = 20 * np.finfo(precision).eps * norms(z).max()
    return error <= w * np.sqrt(2 * b * np.square(z - z[0]).sum()) + rounding


@pytest.mark.parametrize("precision", [DOUBLE, SINGLE])
def test_mixing_keeps_the_constant_of_the_proof(precision):
    assert all(within_the_proofs_bound(seed, precision) for seed in range(400))


def test_control_with_one_forger_too_many_it_does_not(monkeypatch):
    rule = mixing.clipped_sum
    monkeypatch.setattr(mixing, "clipped_sum", lambda near, forgers: rule(near, forgers=1))
    assert not all(within_the_proofs_bound(seed) for seed in range(400))


def stays_among_the_honest(seed, problem, forgers):
    """Agents 7 and 8 are played here. Each of the others is a node that hears its own lies."""
    made, rng = network(problem, {"forgers": forgers}, graph=NINE), np.random.default_rng(seed)
    engines = [make_engine(made.topology, made.graph, [agent]) for agent in range(7)]
    size = engines[0].dimension
    for t in range(40):
        for engine in engines:
            engine.step(t)
        sent = np.array([engine.neighborhood.own[0] for engine in engines])
        absent = frozenset(rng.choice(9, rng.integers(3), replace=False).tolist())
        for agent, engine in enumerate(engines):
            near = engine.neighborhood
            for j, row in near.row_of.items():
                near.values[row] = sent[j] if j < 7 else anything(rng, sent)
            engine.mix(absent - {agent})
            spread, votes = norms(sent[:, :size] - sent[agent, :size]).max(), near.own[0, size:]
            if not (
                np.linalg.norm(engine.x[0] - sent[agent, :size]) <= spread + 1e-12
                and (sent[:, size:].min(axis=0) - 1e-12 <= votes).all()
                and (votes <= sent[:, size:].max(axis=0) + 1e-12).all()
            ):
                return False
    return True


@pytest.mark.parametrize(("seed", "problem"), [*enumerate(["quadratic", "softmax", "python"])])
def test_iterates_and_votes_stay_within_the_honest_spread_whatever_is_sent(seed, problem):
    assert stays_among_the_honest(seed, problem, forgers=2)
    assert not stays_among_the_honest(seed, problem, forgers=0)


@pytest.mark.parametrize("problem", ["sensing", "softmax"])
def test_placement_and_a_restart_change_no_bit(problem):
    made = network(problem, {"forgers": 1}, rounds=40)
    whole = run_blocks(made).tobytes()
    assert run_blocks(made, [[0, 4], [1], [2, 3, 5]], restart_at=25).tobytes() == whole


def error_left(attack, algorithm, rounds=300):
    """As a share of the error at the start, and the engine."""
    forge = {"kind": "forge", "agents": [8]} | attack
    made = network(algorithm=algorithm, attacks=[forge], graph=NINE, rounds=rounds)
    engine, optimum = in_memory(made), Evaluator(made.topology, made.graph).optimum
    return norms(engine.x[:8] - optimum).max() / np.linalg.norm(optimum), engine


@pytest.mark.parametrize(
    "attack",
    [
        {"strategy": "huge"},
        {"strategy": "votes"},
        {"strategy": "votes", "votes": "high"},
        *({"strategy": strategy, "scale": 100} for strategy in benchmark.PUBLISHED),
    ],
    ids=lambda attack: "-".join(map(str, attack.values())),
)
def test_one_forger_among_nine_does_little_harm(attack):
    assert error_left(attack, {"forgers": 1})[0] < 0.1
    assert not error_left(attack, {}, rounds=100)[0] < 0.5


def test_a_forger_is_reported_while_it_forges():
    assert error_left({}, {"forgers": 1}, 150)[1].shortened == [(i, 8) for i in range(8)]
    assert error_left({"stop": 150}, {"forgers": 1})[1].shortened == []


def test_two_cliques_survive_nine_forgers_and_the_mean_does_not_survive_one():
    def worst(rule, forgers, scale):
        rule = benchmark.RULES[rule]
        return max(
            benchmark.averaging_error(rule, forgers, s, [scale], 7) for s in benchmark.PUBLISHED
        )

    assert max(worst("CS+", 9, scale) for scale in (0.3, 100)) < 1 < worst("mean", 1, 100)


def test_control_a_steady_pull_gets_through_unless_odd_lengths_are_dropped(monkeypatch):
    def shrunk_to():
        near = Neighborhood({i: [j for j in range(9) if j != i] for i in range(9)}, [0], 400)
        near.values[:] = 1 + 0.01 * np.random.default_rng(0).standard_normal((9, 400))
        near.values[8] = near.values[0] - 0.01  # nearer than any honest value
        mixing.clipped_sum(near, forgers=1)
        return near.kept[8]

    assert shrunk_to() == 0
    monkeypatch.setattr(mixing, "_ODD", np.inf)
    assert shrunk_to() == 1
