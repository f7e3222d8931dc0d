"""Sparse rows stay sparse, and give what their dense copy gives."""

from pathlib import Path

import numpy as np
import pytest

from orchestrator.experiments.presets import attack_presets
from orchestrator.metrics import Evaluator
from orchestrator.topology.network import load_network
from p2p_agent.data import sparse
from p2p_agent.data.prepare import sparse_recipe
from p2p_agent.errors import InputError
from tests.harness import in_memory


def network(width, count, attacks=(), **keys):
    rng, lines = np.random.default_rng(0), []
    for row in range(count):
        columns = sorted({1 + row % 3, *rng.integers(4, width, 3), *[width] * (row == 0)})
        values = [*(rng.random(len(columns) - 1) + 1), np.nan if row == 5 else 1.0]
        lines.append(" ".join([str(row % 3), *map("{}:{}".format, columns, values)]))
    Path("rows.svm").write_text("\n".join(lines))
    content = {
        "rounds": 10,
        "graph": {"kind": "ring", "agents": 3},
        "problem": {"kind": "softmax", "data": "rows.svm", "partition": "iid", "missing": "zero"},
        "algorithm": {"kind": "dsgd", "step": {"scale": 0.05, "decay": 0}},
        "attacks": [*attacks],
    }
    return load_network(content, {f"problem.{key}": value for key, value in keys.items()})


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"scaling": "standard", "intercept": True, "missing": "mean", "holdout": 0.2},
        {"scaling": "unit-norm", "kind": "least-squares", "missing": "drop"},
        {"scaling": "pixels", "attacks": [{"kind": "sensor-offset", "value": 2, "count": 1}]},
        {"scaling": "standard", "attacks": [{"kind": "label-flip", "count": 1}]},
    ],
)
def test_sparse_rows_give_what_dense_ones_do(keys, monkeypatch):
    monkeypatch.setattr(sparse_recipe, "_SMALL_CELLS", 0)
    found = []
    for wanted in (True, False):
        net = network(70, 60, sparse=wanted, **keys)
        engine, evaluator = in_memory(net), Evaluator(net.topology, net.graph)
        assert isinstance(engine.problem.data.features, sparse.SparseRows) == wanted
        offset = attack_presets(net, evaluator)["sensor-offset"]["value"]
        own = engine.problem.scores(engine.x[0], 1)["training"]["loss"]
        found.append([*engine.x.ravel(), evaluator.objective.at_optimum["loss"], offset, own])
    np.testing.assert_allclose(*found, rtol=1e-8, atol=1e-12)


def test_rows_that_would_not_fit_as_a_dense_matrix():
    features = in_memory(network(100_000, 6000, scaling="standard")).problem.data.features
    assert features.shape == (6000, 100_000) and features.size < 6000 * 5
    with pytest.raises(InputError, match=r"values .* more than the limit"):
        in_memory(network(100_000, 6000, sparse=False))


@pytest.mark.parametrize("scaling", ["none", "standard", "unit-norm", "pixels"])
@pytest.mark.parametrize("missing", ["mean", "zero", "drop"])
def test_many_categories_take_an_entry_a_cell_and_give_what_dense_ones_do(
    scaling, missing, monkeypatch
):
    monkeypatch.setattr(sparse_recipe, "_SMALL_CELLS", 0)
    rows = [
        f"t{n % 90}" * (n % 7 > 0) + f",{n % 11 or ''},{'ab'[n % 2]},{n % 3}" for n in range(300)
    ]
    Path("rows.csv").write_text("\n".join(["town,x,c,label", *rows]))
    keys = {"data": "rows.csv", "categorical": ["town", "c"], "intercept": True, "holdout": 0.2}
    attacks = [{"kind": "sensor-offset", "value": 2, "count": 1}]
    keys |= {"scaling": scaling, "missing": missing}
    ours, theirs = (in_memory(network(9, 1, attacks, sparse=s, **keys)) for s in (True, False))
    rows, dense = ours.problem.data.features, theirs.problem.data.features
    assert rows.size <= 4 * len(rows) and dense.shape[1] > 80
    np.testing.assert_allclose(sparse.dense(rows), dense, atol=1e-12)
    np.testing.assert_allclose(rows @ dense.T @ rows, dense @ dense.T @ dense, atol=1e-7)
    assert rows.mean_square() == pytest.approx(np.mean(dense**2))
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-10)
