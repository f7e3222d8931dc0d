"""Automatic schedules, on the engine alone."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from p2p_agent.algorithms import gossip
from p2p_agent.algorithms.algorithm import RULES
from p2p_agent.algorithms.schedules import automatic
from p2p_agent.files.toml import validate
from p2p_agent.node.engines import make_engine
from p2p_agent.settings.run import RunSettings


def adjacency(graph):
    graph = nx.convert_node_labels_to_integers(graph, ordering="sorted")
    return {agent: sorted(graph[agent]) for agent in sorted(graph)}


RING = adjacency(nx.circulant_graph(10, [1, 2]))
GRID = adjacency(nx.strong_product(nx.path_graph(4), nx.path_graph(4)))
EXACT = {"kind": "quadratic"}
NOISY = EXACT | {"noise_variance": 1}
SENSING = {"kind": "sensing", "columns": 4, "radius": 2}
WRITTEN = {
    "step": {"scale": 2, "decay": 0.82},
    "clip": {"scale": 3, "decay": 0.17},
    "averaging": {"scale": 2, "decay": 0.66},
}
OPTIONS = {"constant": {"value": -200}, "sign-flip": {"scale": 100}, "decoy": {"point": 50}}


def attack(kind, agents=(1, 6), **options):
    return {"kind": kind, "agents": list(agents)} | OPTIONS.get(kind, {}) | options


def build(problem=NOISY, attacks=(), graph=RING, agents=None, seed=0, **algorithm):
    table = {"rounds": 1, "seed": seed, "problem": problem, "algorithm": algorithm}
    settings = validate(RunSettings, table | {"attacks": list(attacks)}, Path("test.toml"))
    return make_engine(settings, graph, agents or list(graph))


def advance(engine, stop, start=0):
    with np.errstate(all="ignore"):
        for t in range(start, stop):
            engine.step(t)
            engine.mix()
    return engine


def error(engine, truth=None):
    """The largest distance to the optimum, as a share of the distance at the start."""
    truth = engine.problem.truth if truth is None else truth
    return np.linalg.norm(engine.x - truth, axis=1).max() / (np.linalg.norm(truth) or 1)


def make(agent, rng, loss, optimum):
    own = np.random.default_rng(agent)
    gradient = {
        "square": lambda offset: offset,
        "absolute": np.sign,
        "huge and saturating": lambda offset: 1e6 * np.tanh(offset),
        "wavy": lambda offset: offset + 0.9 * np.sin(3 * offset),
        "single precision": lambda offset: np.float32(offset + 1) - 1,
        "own generator": lambda offset: offset + 0.1 * own.standard_normal(3),
        "mostly relays": lambda offset: offset * (agent % 4 == 0),
        "one is steep": lambda offset: offset * (100 if agent == 3 else 1),
    }[loss]
    return lambda x: gradient(x - optimum)


def users(loss="square", optimum=1.0):
    oracle = {"kind": "python", "oracle": f"{__name__}:make", "dimension": 3}
    return oracle | {"options": {"loss": loss, "optimum": optimum}}


@pytest.mark.parametrize("kind", ["constant", "sign-flip", "decoy", "stealth", "non-finite"])
@pytest.mark.parametrize(("problem", "graph"), [(NOISY, RING), (SENSING, GRID)])
def test_a_short_run_withstands_an_attack_with_no_settings(problem, graph, kind):
    assert error(advance(build(problem, [attack(kind)], graph, quarantine=False), 300)) < 0.1


def test_control_dsgd_does_not():
    assert error(advance(build(NOISY, [attack("constant")], kind="dsgd"), 300)) > 1


@pytest.mark.parametrize("kind", RULES)
def test_every_rule_finds_its_step(kind):
    assert error(advance(build(kind=kind), 300)) < 0.1
    assert error(advance(build(EXACT, kind=kind), 300)) < 1e-3


def test_a_lone_agent_converges():
    assert error(advance(build(EXACT, graph={0: []}), 150)) < 1e-6


@pytest.mark.parametrize("written", ["step", "clip", "averaging", "step clip", "clip averaging"])
def test_each_schedule_can_be_written_while_the_others_are_chosen(written):
    chosen = {name: WRITTEN[name] for name in written.split()}
    engine = advance(build(attacks=[attack("constant")], **chosen), 400)
    assert error(engine) < 0.3
    for name, reading, value in (
        ("step", "step", 2 / 400**0.82),
        ("clip", "threshold", 3 / 400**0.17),
    ):
        assert np.allclose(engine.readings()[reading], value) == (name in chosen)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_scale_of_the_gradients_does_not_matter(scale):
    flips = [attack("sign-flip", RING, scale=size) for size in (1, scale)]
    assert error(advance(build(attacks=[*flips, attack("stealth")]), 200)) < 0.1
    assert error(advance(build(attacks=flips, kind="dsgd", step=WRITTEN["step"]), 20)) > 0.9


def test_huge_gradients_are_found_in_time_also_when_the_loss_saturates():
    engine = advance(build(users("huge and saturating"), [attack("stealth")]), gossip.WARM_UP + 1)
    np.testing.assert_allclose(np.log10(engine.readings()["step"]), -6, atol=0.7)


@pytest.mark.parametrize("optimum", [0.0, 1e-8, 1e8])
def test_nor_does_the_distance_to_the_optimum(optimum):
    engine = build(users(optimum=optimum), [attack("constant", value=1e9)], quarantine=False)
    assert error(advance(engine, 150), np.full(3, optimum)) < 0.01


@pytest.mark.parametrize(
    "loss",
    ["absolute", "wavy", "single precision", "own generator", "mostly relays", "one is steep"],
)
def test_awkward_oracles_converge(loss):
    assert error(advance(build(users(loss)), 120), np.ones(3)) < 0.05


def test_a_liars_size_has_no_influence_on_the_schedules():
    small, large = (
        advance(build(attacks=[attack("constant", value=value)]), 100) for value in (1e20, 1e150)
    )
    for name in "threshold", "step":
        np.testing.assert_allclose(small.readings()[name], large.readings()[name], rtol=1e-6)


def test_liars_on_a_star_cannot_raise_their_own_threshold(monkeypatch):
    def run():
        star, liars = adjacency(nx.star_graph(19)), [attack("constant", [1, 2, 3, 4])]
        return error(advance(build(NOISY, liars, star, quarantine=False), 300))

    assert run() < 0.3
    monkeypatch.setattr(gossip.Gossip, "mix", lambda _, near, rule: rule(near))
    assert run() > 1


@pytest.mark.parametrize("kind", ["constant", "stealth"])
def test_two_liars_at_the_end_of_a_path(kind):
    engine = build(NOISY, [attack(kind, [8, 9])], adjacency(nx.path_graph(10)))
    assert error(advance(engine, 400)) < 0.3


def test_a_burst_of_lies_is_forgotten(monkeypatch):
    def longest():
        burst = attack("constant", value=1e150, start=101, stop=103)
        return advance(build(attacks=[burst]), 120).readings()["norm"].max()

    assert longest() < 3
    monkeypatch.setattr(automatic, "_STALE", np.inf)
    assert longest() > 1e100


@pytest.mark.parametrize(("algorithm", "most"), [({}, 1.08), (WRITTEN, 1)])
def test_the_oracle_is_seldom_asked_twice(algorithm, most):
    engine, asked = build(**algorithm), []
    gradients = engine._oracle.gradients
    engine._oracle.gradients = lambda t, *rest: asked.append(t) or gradients(t, *rest)
    advance(engine, 2000)
    assert 2000 <= len(asked) <= 2000 * most


@pytest.mark.parametrize("algorithm", [{}, WRITTEN, {"clip": WRITTEN["clip"]}, {"kind": "dsgd"}])
@pytest.mark.parametrize(("problem", "graph"), [(NOISY, RING), (SENSING, GRID)])
def test_the_bits_depend_neither_on_placement_nor_on_resuming(problem, graph, algorithm):
    attacks = [attack("constant", [1], stop=60), attack("little-is-enough", [6])]

    def blocks():
        groups = [[0], [1], [2, 6], [agent for agent in graph if agent not in (0, 1, 2, 6)]]
        return [build(problem, attacks, graph, group, **algorithm) for group in groups]

    whole, parts = advance(build(problem, attacks, graph, **algorithm), 180), blocks()
    for t in range(180):
        if t in (7, 41, 145):
            stopped, parts = parts, blocks()
            for old, new in zip(stopped, parts, strict=True):
                new.restore(old.snapshot())
        sent = {}
        for part in parts:
            with np.errstate(all="ignore"):
                part.step(t)
            sent |= zip(part.agents, part.neighborhood.own.copy(), strict=True)
        for part in parts:
            part.neighborhood.values[:] = [sent[agent] for agent in part.neighborhood.row_of]
            part.mix()
    for part in parts:
        assert part.neighborhood.own.tobytes() == whole.neighborhood.own[part.agents].tobytes()
        for name, values in part.readings().items():
            assert values.tobytes() == whole.readings()[name][part.agents].tobytes(), name


def test_agents_that_lost_their_state_carry_on_at_a_late_round():
    old, new = advance(build(), 300), build()
    new.neighborhood.own[:] = old.neighborhood.own
    assert error(advance(new, 1200, start=1001)) < 0.1
    assert not new.readings()["suspect"].any()


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("algorithm", [{}, WRITTEN])
def test_a_million_rounds_at_the_optimum_stay_quiet(algorithm):
    engine = advance(build(EXACT, **algorithm), 1_000_000)
    assert error(engine) < 1e-12
    assert not engine.readings()["since"].any()
    for name, array in engine.snapshot().items():
        assert not ((array != 0) & (np.abs(array) < 1e-300)).any(), name


def own_coordinate(agent, rng):
    truth = np.geomspace(1, 100, 10)
    return lambda x: (x - truth) * (np.arange(10) == agent)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        ({"kind": "sensing", "radius": 0, "noise_variance": 0}, None),
        (
            {"kind": "python", "oracle": f"{__name__}:own_coordinate", "dimension": 10},
            np.geomspace(1, 100, 10),
        ),
    ],
)
def test_no_stall_where_each_coordinate_is_known_to_one_agent(problem, truth):
    graph = adjacency(nx.cycle_graph(problem.get("dimension", 24)))
    assert error(advance(build(problem, graph=graph), 1200), truth) < 0.02
    assert error(advance(build(problem, graph=graph, sites="alike"), 1200), truth) > 0.1
