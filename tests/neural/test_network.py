"""PyTorch on a standing network, with each owner's own copy of the module."""

import shutil

import numpy as np
import pytest

import orchestrator
from benchmarks.network.sites import Sites
from tests.harness import write_toml
from tests.neural.training import NETS
from tests.site.asking import ask, standings

pytest.importorskip("torch")
pytestmark = pytest.mark.torch


def test_a_module_runs_only_where_its_owner_has_listed_it(rows, tmp_path):
    data = dict(np.load(rows))
    with Sites(tmp_path) as sites:
        sites.add("hub", listens=True)
        for at, name in enumerate("abcd"):
            np.savez(tmp_path / f"{name}.npz", x=data["x_train"][at::4], y=data["y_train"][at::4])
            sites.site("join", name, sites.invite(name), "--data", f"{name}.npz")
            shutil.copy(NETS, tmp_path / name / "nets.py")
            sites.set_policy(name, modules=["nets.py:mlp"] * (name != "d"))
            sites.serve(name)
        sites.settle()
        problem = {"kind": "torch", "model": f"{NETS}:mlp", "options": {"norm": True}}
        write_toml(tmp_path / "net.toml", {"rounds": 200, "problem": problem})
        out = ask(sites, "hub", "run", "net.toml", "--on", "network").out
    assert "has not listed under modules" in standings(out)["d"]["evidence"]
    assert "Refused the request" in sites.log("d") and str(NETS) not in sites.log("a")
    [kept] = sites.home("b").results.iterdir()
    for model in map(orchestrator.load_model, (out, kept)):
        assert np.mean(model.predict(data["x_test"]) == data["y_test"]) > 0.95
