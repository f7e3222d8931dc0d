"""`check`, against dense linear algebra and cases that can be worked out by hand."""

import json
import math
import re
import tracemalloc
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from orchestrator.experiments.theorem import examine, mixing_matrix
from p2p_agent.graphs import spectra
from p2p_agent.graphs.spectra import laplacian
from p2p_agent.problems.oracle import Block
from tests.harness import SCHEDULES, write_toml
from tests.networks import PROBLEMS, content, network

ONE = [{"kind": "non-finite", "agents": [1]}]
BIPARTITE = {"kind": "edges", "edges": [[i, j] for i in range(6) for j in range(6, 12)]}


def unmet(found):
    return [name for name, condition in found.conditions.items() if condition.holds is False]


@pytest.mark.parametrize(
    "graph",
    [
        {"kind": "complete", "agents": 1},
        {"kind": "complete", "agents": 9},
        {"kind": "star", "agents": 30},
        {"kind": "path", "agents": 200},
        {"kind": "small-world", "agents": 200},
        {"kind": "random-regular", "agents": 200, "degree": 3},
        BIPARTITE,  # its most negative eigenvalue decides
    ],
    ids=lambda graph: graph["kind"],
)
def test_the_spectral_gap_is_the_dense_matrixs(graph):
    made = network(graph=graph)
    dense = mixing_matrix(made.graph).toarray()
    gap = 1 - np.abs(np.linalg.eigvalsh(dense - 1 / len(dense))).max()
    assert examine(made).spectral_gap == pytest.approx(gap, rel=1e-4)


def test_a_gap_that_does_not_settle_is_given_as_a_bound(cli, monkeypatch):
    monkeypatch.setattr(spectra, "_WORK", 0)
    write_toml(Path("t.toml"), content(graph={"kind": "ring", "agents": 500}))
    found = json.loads(cli("check t.toml --json"))
    assert not found["spectral_gap_settled"]
    assert found["spectral_gap"] > 2 / 3 * (1 - math.cos(2 * math.pi / 500))
    assert "Below" in cli("check t.toml")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("graph", "gap"),
    [
        ({"kind": "ring", "agents": 10_000}, 2 / 3 * (1 - math.cos(2 * math.pi / 10_000))),
        ({"kind": "grid", "rows": 100, "columns": 100}, 2 / 5 * (1 - math.cos(math.pi / 100))),
        ({"kind": "random-regular", "agents": 10_000, "degree": 4}, (4 - 2 * math.sqrt(3)) / 5),
    ],
    ids=["ring", "grid", "random-regular"],
)
def test_ten_thousand_agents_need_no_square_matrix(graph, gap):
    made = network({"kind": "sensing"}, graph=graph)
    tracemalloc.start()
    try:
        found = examine(made)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.spectral_gap == pytest.approx(gap, rel=0.02)
    assert peak_bytes < 10_000**2


def assert_curvatures(found, hessians):
    lowest, *_, highest = np.linalg.eigvalsh(np.mean(hessians, axis=0))
    largest = max(np.linalg.eigvalsh(hessian)[-1] for hessian in hessians)
    expected = largest / lowest, highest / lowest, 1 / (1 + largest / lowest)
    assert (found.kappa, found.kappa_summed, found.tolerated_share) == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize(
    "graph", [{"kind": "grid", "rows": 4, "columns": 7}, {"kind": "small-world", "agents": 300}]
)
def test_sensings_condition_numbers_are_those_of_the_oracles_supports(graph):
    made = network({"kind": "sensing", "radius": 2.3}, attacks=ONE, graph=graph)
    honest = [agent for agent in made.graph if agent != 1]
    support = made.topology.problem.build(Block(made.graph, honest, 0)).support
    readers = np.bincount(support.columns[support.mask > 0])
    found = examine(made)
    assert found.kappa == pytest.approx(len(honest) / readers.min())
    assert found.kappa_summed == pytest.approx(readers.max() / readers.min())


@pytest.mark.parametrize("partition", ["shared", "dirichlet"])
@pytest.mark.parametrize("shape", [(60, 5), (900, 70)])
@pytest.mark.parametrize("weighting", ["equal", "rows"])
def test_least_squares_condition_numbers_are_the_dense_hessians(
    weighting, partition, shape, tmp_path
):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "rows.npz", x=rng.normal(0.3, 1, shape), y=rng.random(shape[0]))
    table = {"kind": "least-squares", "data": str(tmp_path / "rows.npz"), "partition": partition}
    made = network(table | {"regularization": 0, "weighting": weighting}, attacks=ONE)
    data = made.topology.problem.build(Block(made.graph, range(6), 0)).data
    held = [data.features[data.shards[i] if data.shards else ...] for i in (0, 2, 3, 4, 5)]
    found = examine(made)
    mean = np.mean([*map(len, held)]) if weighting == "rows" else None
    assert_curvatures(found, [rows.T @ rows / (mean or len(rows)) for rows in held])
    assert ("minimizer" in unmet(found)) == (partition == "dirichlet")


def test_logistic_regression_is_steepest_at_zero_and_flattest_far_away():
    made = network(PROBLEMS["logistic"] | {"regularization": 0.1})
    rows = made.topology.problem.build(Block(made.graph, [0], 0)).data.features
    steepest = np.linalg.eigvalsh(rows.T @ rows / len(rows))[-1] / 4 + 0.1
    assert examine(made).kappa == pytest.approx(steepest / 0.1)


@pytest.mark.parametrize(
    "problem",
    [
        PROBLEMS["logistic"] | {"regularization": 0},
        {"kind": "sensing", "radius": 0},
        PROBLEMS["least-squares"]  # the categories add up to the intercept
        | {"ignore": ["serial", "failed"], "categorical": ["model"], "regularization": 0},
    ],
)
def test_without_strong_convexity_nothing_is_tolerated(cli, problem):
    write_toml(Path("t.toml"), content(problem, attacks=ONE))
    found = json.loads(cli("check t.toml --json"))
    assert (found["kappa"], found["tolerated_share"], found["verdict"]) == (None, 0, "outside")
    assert "NO  convexity" in cli("check t.toml")


@pytest.mark.parametrize(
    ("count", "broken"), [(0, []), (2, []), (3, ["share"]), (6, ["convexity", "share"])]
)
def test_the_bound_on_the_share_is_strict(count, broken):
    found = examine(network(attacks=[{"kind": "stealth", "count": count}]))
    assert unmet(found) == broken
    assert found.verdict == ("outside" if broken else "inside")


@pytest.mark.parametrize(
    ("decays", "words"),
    [
        ((0.82, 0.17, 0.66), "fit"),
        ((0.7, 0.1, 0.533), "fit"),
        ((5 / 6, 1 / 6, 2 / 3), "below 1 - clip.decay"),
        ((0.4, 0.2, 0.4), "above 2 clip.decay"),
        ((0.9, 0, 0.6), "above 0"),
        ((0.82, 0.17, 0.5), "/ 3 = 0.66"),
    ],
)
def test_the_conditions_on_the_decays(decays, words):
    table = {name: {"scale": 1, "decay": d} for name, d in zip(SCHEDULES, decays, strict=True)}
    condition = examine(network(algorithm=table)).conditions["schedules"]
    assert words in condition.words
    assert condition.holds == (words == "fit")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ("", "The theorem covers it"),
        ("", "not a node that forges"),
        ("--set algorithm.clip=auto", "(clip) are measured, not proved"),
        ("--set algorithm.quarantine=true", "Quarantine is measured"),
        ("--set algorithm.kind=median", "about clip-vrg, not median"),
        ("--set algorithm.forgers=1", "not the theorem's fixed mean"),
        ('''--set "attacks=[{kind='forge',count=1}]"''', "tolerates no forged message"),
        ("--set graph.rows=1", "Losing agent 1 would split"),
    ],
)
def test_plain_words(cli, changes, words):
    write_toml(Path("t.toml"), content())
    assert words in " ".join(cli(f"check t.toml {changes}").split())


def test_cut_agents_have_their_names(cli):
    Path("towns.txt").write_text("Bern Oslo\nOslo Rome\n")
    write_toml(Path("t.toml"), content(graph={"kind": "file", "path": "towns.txt"}))
    assert "agent 1 (Oslo)" in cli("check t.toml")


def test_a_python_oracle_is_unknown_and_is_not_run(cli):
    Path("boom.py").write_text("open('ran', 'w')")
    write_toml(Path("t.toml"), content(PROBLEMS["python"] | {"oracle": "boom.py:f"}, attacks=ONE))
    found = json.loads(cli("check t.toml --json"))
    assert (found["verdict"], found["kappa"]) == ("unknown", None)
    assert "Unknown for a Python oracle" in cli("check t.toml")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("rounds=0", "rounds"),
        ("problem.label=nothing", "nothing"),
        ("attacks=[{kind='decoy',point=[1],count=1}]", "t.toml: attacks[0].point"),
        ("graph={kind='edges',edges=[[0,1],[2,3]]}", "disconnected"),
    ],
)
def test_bad_input_exits_with_2(cli, change, words):
    write_toml(Path("t.toml"), content("logistic"))
    assert words in cli(f'check t.toml --set "{change}"', code=2)


@pytest.mark.parametrize(
    ("graph", "proved"),
    [
        ({"kind": "complete", "agents": 1}, 0),
        ({"kind": "complete", "agents": 10}, 1),
        ({"kind": "complete", "agents": 11}, 2),
        ({"kind": "ring", "agents": 15, "reach": 4}, 0),
        ({"kind": "ring", "agents": 15, "reach": 5}, 1),
        ({"kind": "ring", "agents": 16, "reach": 6}, 2),
        (BIPARTITE, 1),
    ],
)
def test_the_honest_graph_meets_the_proofs_condition_whoever_forges(graph, proved):
    made = network(graph=graph)
    assert examine(made).proved_forgers == proved
    for honest in combinations(made.graph, len(made.graph) - proved) if proved else ():
        assert np.linalg.eigvalsh(laplacian(made.graph, honest).toarray())[1] > 4 * proved


@pytest.mark.parametrize(("agents", "forgers"), [(6, 1), (15, 1), (16, 2), (200, 1), (300, 3)])
def test_the_denser_graphs_that_are_suggested_would_do(cli, agents, forgers):
    graph = {"kind": "ring", "agents": agents}
    write_toml(Path("t.toml"), content(algorithm={"forgers": forgers}, graph=graph))
    said = " ".join(cli("check t.toml").split())
    assert "proved to withstand 0" in said
    suggested = {*re.findall(r'kind = "([a-z-]+)"(?: with (\w+) = (\d+))?', said)}
    assert suggested
    for kind, key, number in suggested:
        denser = graph | {"kind": kind} | ({key: int(number)} if key else {})
        assert not network(algorithm={"forgers": forgers}, graph=denser).warnings
