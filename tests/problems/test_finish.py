"""Linear models with no formula end at the exact minimizer, unless that would let poison in."""

import numpy as np
import pandas as pd
import pytest

import orchestrator
from orchestrator.metrics import Evaluator
from orchestrator.runs.outcome_text import describe
from orchestrator.topology.network import load_network
from p2p_agent.problems.glm import newton
from tests.algorithms.test_sites import network, table
from tests.harness import SCHEDULES, in_memory, read_json
from tests.networks import ATTACKS
from tests.processes.by_hand import write_peers

EVEN = [[60, 60]] * 5


def error(made):
    engine = in_memory(made)
    return np.abs(engine.x - Evaluator(made.topology, made.graph).optimum).max(), engine


def of_frame(frame, path, kind, **keys):
    frame.to_csv(path / "rows.csv", index=False)
    problem = {"kind": kind, "data": str(path / "rows.csv"), "label": "y", "scaling": "standard"}
    problem |= {"intercept": True, "partition": "column", "partition_column": "site", **keys}
    graph = {"kind": "complete", "agents": frame["site"].nunique()}
    return {"rounds": 600, "graph": graph, "problem": problem}


@pytest.mark.parametrize("keys", [{}, {"weighting": "equal"}, {"max_share": 0.25}, {"holdout": 0}])
@pytest.mark.parametrize("kind", ["softmax", "least-squares"])
def test_the_stated_objective_is_minimized(kind, keys, tmp_path):
    problem = table(tmp_path, kind) | keys
    assert (
        error(network(problem))[0] < 1e-5 < 1e-3 < error(network(problem | {"finish": "never"}))[0]
    )


def test_shared_and_sparse_rows(tmp_path):
    rng = np.random.default_rng(0)
    lines = [f"{i % 2} {1 + i % 7}:1 {8 + rng.integers(90) + i % 2 * 9}:2\n" for i in range(300)]
    (tmp_path / "rows.txt").write_text("".join(lines))
    problem = {"kind": "logistic", "data": str(tmp_path / "rows.txt"), "intercept": True}
    assert error(network(problem, rounds=50))[0] < 1e-5


@pytest.mark.parametrize("algorithm", [SCHEDULES, {"kind": "dsgd"}, {"step": 0.1}, {"forgers": 1}])
def test_written_schedules_and_other_rules_have_no_finish(algorithm, tmp_path):
    made = network(table(tmp_path), algorithm=algorithm, rounds=40)
    assert in_memory(made).x.tobytes() == in_memory(made, finish=False).x.tobytes()


def test_a_wide_model_has_no_finish_and_still_lists_its_sites(tmp_path, monkeypatch):
    monkeypatch.setattr(newton, "MAX_DIMENSION", 10)
    distance, engine = error(network(table(tmp_path)))
    assert distance > 1e-3 and [site.used for site in engine.problem.blank.sites] == [
        100,
        120,
        90,
        20,
        120,
    ]


@pytest.mark.parametrize("kind", ATTACKS)
def test_an_attack_in_the_last_round_does_no_harm(kind, tmp_path):
    problem = table(tmp_path, "logistic", EVEN, spread=2)
    made = network(problem, ATTACKS[kind] | {"start": 599})
    judge, ids = Evaluator(made.topology, made.graph), np.arange(5)
    assert judge(ids, in_memory(made).x).metrics["gap_mean"] < 0.005


def test_an_oracle_that_fails_only_in_the_finish_does_not_cost_the_model_its_class(tmp_path):
    problem = table(tmp_path, mixes=[[60, 60, 0]] * 4 + [[10, 10, 80]])
    gaps = []
    for finish in ("auto", "always"):
        made = network(problem | {"finish": finish}, {"kind": "sign-flip", "start": 599})
        engine = in_memory(made)
        assert engine.readings()["suspect"].tolist() == [0, 0, 0, 0, 1]
        gaps.append(
            Evaluator(made.topology, made.graph)(np.arange(5), engine.x).metrics["gap_mean"]
        )
    assert gaps[0] < 0.01 < 0.1 < gaps[1]


def test_rows_that_get_stuck_in_the_last_round_stay_out_though_few_sites_are_harmed(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("p2p_agent.problems.glm.finish._HARM", 10)
    made = network(table(tmp_path), {"kind": "stuck", "value": 1, "start": 599})
    assert "would serve agent 4" in in_memory(made).problem.blank.shortfall
    monkeypatch.setattr("p2p_agent.problems.glm.finish.FEW", 10**6)
    assert in_memory(made).problem.blank.shortfall is None


def test_features_that_an_oracle_shifts_are_named_in_the_rounds(tmp_path):
    problem, attack = table(tmp_path, "least-squares"), {"kind": "sensor-offset", "value": 0.2}
    for finish, named in [("auto", 1), ("never", 0)]:
        engine = in_memory(network(problem | {"finish": finish}, attack), finish=False)
        assert engine.readings()["suspect"].tolist() == [0, 0, 0, 0, named]


def test_control_the_exact_minimizer_would_take_in_flipped_labels(tmp_path):
    problem, attack = (
        table(tmp_path, "logistic", EVEN, spread=2),
        {"kind": "label-flip", "start": 599},
    )
    assert "would serve agent 4" in in_memory(network(problem, attack)).problem.blank.shortfall
    made = network(problem | {"finish": "always"}, attack)
    assert (
        Evaluator(made.topology, made.graph)(np.arange(5), in_memory(made).x).metrics["gap_mean"]
        > 0.05
    )


def test_a_large_honest_site_is_not_held_back(tmp_path):
    rng = np.random.default_rng(1)
    site = np.arange(300) % 6
    x = rng.uniform(2, 30, 300) * np.where(site == 5, 7, 1)
    frame = pd.DataFrame(
        {"site": site, "x": x, "y": rng.poisson(x * np.where(site == 5, 1.3, 0.8))}
    )
    content = of_frame(frame, tmp_path, "least-squares", outliers="keep")
    assert error(load_network(content, {}))[0] < 1e-4
    assert error(load_network(content, {"problem.finish": "never"}))[0] > 1


def test_a_site_of_one_row_is_not_named_for_its_long_gradient(tmp_path):
    rng = np.random.default_rng(1)
    site = np.repeat(np.arange(30), [1, 1, 2, *[40] * 27])
    frame = pd.DataFrame({"site": site, "centre": site, "y": rng.random(len(site)) < 0.35})
    content = of_frame(frame, tmp_path, "logistic", categorical=["centre"])
    for finish, innocent in [("auto", True), ("never", False)]:
        since = in_memory(load_network(content, {"problem.finish": finish})).readings()["since"]
        assert (not since.any()) == innocent


def test_gaps_are_counted_and_columns_that_differ_are_named(tmp_path):
    site = np.arange(200) % 4
    sex = np.where(
        site == 2,
        np.where(np.arange(200) % 3, "Male", "Female"),
        np.where(np.arange(200) % 3, "M", "F"),
    )
    age = np.where(site == 1, np.nan, np.arange(200) % 37 + 40) * np.where(site == 3, 0.05, 1)
    frame = pd.DataFrame({"site": site, "sex": sex, "age": age, "y": np.arange(200) % 5 < 2})
    content = of_frame(frame, tmp_path, "logistic", categorical=["sex"], missing="mean")
    result = orchestrator.run(content | {"rounds": 20}, out=tmp_path / "run", nodes=1)
    assert [row["gaps"] for row in result.summary["rows"]] == [{}, {"age": 50}, {}, {}]
    said = "\n".join(result.summary["warnings"])
    assert "site '1': column 'age' is empty in every row" in said
    assert "site '2': no category of column 'sex' occurs at another site" in said
    assert 'if they are right, set outliers = "keep"' in said
    assert "with a penalty, its coefficients are not the pooled estimates" in describe(result)


def test_every_owner_learns_whose_rows_are_in_the_model(spawn):
    rng = np.random.default_rng(0)
    for site in range(4):
        x = rng.standard_normal(200)
        label = (rng.logistic(size=200) < 3 * x) ^ (site == 2)
        pd.DataFrame({"x": x, "label": label}).to_csv(spawn.folder / f"{site}.csv", index=False)
    content = {
        "rounds": 300,
        "graph": {"kind": "ring", "agents": 4},
        "problem": {"kind": "quadratic"},
    }
    write_peers(spawn, content, problem={"kind": "logistic", "intercept": True})
    for site, node in enumerate([spawn.agent(i, "--data", f"{i}.csv") for i in range(4)]):
        assert "Left out: agent 2, with 200 rows" in node.finish() and "dropped" not in node.output
        summary, model = (
            read_json(spawn.folder / f"out{site}/{n}.json") for n in ("summary", "model")
        )
        assert [own["used"] for own in model["sites"]] == [200, 200, 0, 200]
        assert summary["suspects"] == [2] and summary["rows"][0]["used"] == 200 * (site != 2)
