"""Modules that do what PyTorch allows, and few tutorials show."""

import json

import numpy as np
import pytest

import orchestrator
from tests.neural.training import NETS, score, train

pytestmark = pytest.mark.torch


@pytest.fixture(scope="module")
def separable(tmp_path_factory):
    x = np.random.default_rng(0).normal(size=(1129, 8))
    y, path = x[:, :4].argmax(axis=1), tmp_path_factory.mktemp("rows") / "rows.npz"
    np.savez(path, x_train=x[:1000], y_train=y[:1000], x_test=x[1000:], y_test=y[1000:])
    return path


def saved(engine, folder):
    engine.problem.blank.fitted(engine.x[0], "a test's iterate").save(folder)
    return orchestrator.load_model(folder)


@pytest.mark.parametrize(
    "habit", ["none", "rebound", "sparse", "expanded", "variance", "untracked", "autocast"]
)
def test_it_trains_and_its_saved_model_predicts(separable, habit, tmp_path):
    from safetensors import safe_open

    engine = train(separable, model=f"{NETS}:Odd", options={"habit": habit}, rounds=100, batch=64)
    model, rows = saved(engine, tmp_path), np.load(separable)
    assert score(engine) > 0.8 and (model.predict(rows["x_test"]) == rows["y_test"]).mean() > 0.8
    with safe_open(tmp_path / "model.safetensors", "np") as file:
        assert json.loads(file.metadata()["_extra_state"]) == model.module.note


@pytest.mark.parametrize("layer", ["fixed", "kept", "live"])
def test_an_attacker_cannot_move_a_frozen_norm(separable, layer, tmp_path):
    keys = {"model": f"{NETS}:normed_by", "options": {"layer": layer}, "rounds": 30}
    norm = saved(train(separable, {"kind": "constant", "value": 1}, **keys), tmp_path).module[0]
    still = not norm.running_mean.any() and (norm.running_var == 1).all()
    assert still == (layer != "live")
