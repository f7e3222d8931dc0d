"""A family of linear model is one class: all here follows from `families.Poisson`."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

import orchestrator
from orchestrator.topology.network import load_network
from p2p_agent.errors import InputError
from tests.harness import in_memory
from tests.networks import run_blocks

FEATURES = ["age", "dose"]


def visits(path, usual=3.0, seed=0, **changes):
    """Five clinics, whose patients differ in age."""
    rng, clinic = np.random.default_rng(seed), np.arange(1000) % 5
    age, dose = rng.normal(40 + 5 * clinic, 10), rng.random(1000)
    counts = rng.poisson(usual * np.exp(0.03 * (age - 50) - 0.8 * dose))
    frame = pd.DataFrame({"clinic": clinic, "age": age, "dose": dose, "visits": counts})
    frame.to_csv(path := path / "visits.csv", index=False)
    problem = {"kind": "poisson", "data": str(path), "label": "visits", "regularization": 1e-6}
    problem |= {"scaling": "standard", "intercept": True}
    problem |= {"partition": "column", "partition_column": "clinic"}
    graph = {"kind": "ring", "agents": 5, "reach": 2}
    return frame, {"rounds": 1500, "graph": graph, "problem": problem} | changes


def pooled(frame):
    rival = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10)
    return rival.fit(frame[FEATURES], frame["visits"]).predict


def test_a_run_predicts_and_scores_as_scikit_learn_does(tmp_path):
    frame, content = visits(tmp_path)
    result = orchestrator.run(content, out=tmp_path / "run", nodes=2)
    means, said = result.model.predict(frame), result.summary["model"]
    np.testing.assert_allclose(means, pooled(frame)(frame[FEATURES]), rtol=0.03)
    np.testing.assert_allclose(result.model.to_sklearn().predict(frame), means, rtol=1e-9)
    assert said["loss"] == pytest.approx(mean_poisson_deviance(frame["visits"], means) / 2, 1e-4)
    assert said["rmse"] == pytest.approx(np.sqrt(np.mean((frame["visits"] - means) ** 2)))
    assert result.model.coefficients["age"] == pytest.approx(0.03, abs=0.004)
    assert said["converged"] and not result.summary["suspects"] and not result.summary["advice"]


@pytest.mark.parametrize(
    ("usual", "attack"),
    [*product([0.1, 40, 5000], [None, "sign-flip"]), *product([2, 40, 5000], ["label-flip"])],
)
def test_counts_of_any_size_need_no_tuning(usual, attack, tmp_path):
    attacks = [{"kind": attack, "agents": [3]}] if attack else []
    frame, content = visits(tmp_path, usual, seed=1, attacks=attacks)
    engine = in_memory(load_network(content, {}), finish=False)
    assert np.flatnonzero(engine.readings()["suspect"]).tolist() == [3] * len(attacks)
    honest = frame[frame["clinic"] != 3] if attack else frame
    means = engine.problem.blank.fitted(engine.x[0], "a test's iterate").predict(honest)
    best, ours = (
        mean_poisson_deviance(honest["visits"], m)
        for m in (pooled(honest)(honest[FEATURES]), means)
    )
    assert ours < 1.03 * best


def test_placement_and_resuming_change_no_bit(tmp_path):
    made = load_network(visits(tmp_path, rounds=150)[1], {})
    assert np.array_equal(run_blocks(made, [[0], [1, 3], [2, 4]], 121), run_blocks(made))


def test_a_negative_count_is_refused_with_its_place(tmp_path):
    frame, content = visits(tmp_path)
    frame.loc[6, "visits"] = -1
    frame.to_csv(tmp_path / "visits.csv", index=False)
    with pytest.raises(InputError, match=r"visits.csv, row 8, column 'visits': -1 is below 0"):
        in_memory(load_network(content, {}))
