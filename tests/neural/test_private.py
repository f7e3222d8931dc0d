"""PyTorch under masked sums, on real processes."""

import numpy as np
import pytest

import orchestrator
from tests.neural.training import NETS, content

pytest.importorskip("torch")
pytestmark = pytest.mark.torch


@pytest.fixture
def own_files(rows, tmp_path):
    with np.load(rows) as data:
        for agent in range(5):
            np.savez(
                tmp_path / f"{agent}.npz", x=data["x_train"][agent::5], y=data["y_train"][agent::5]
            )
    return {"data": tmp_path / "{agent}.npz", "partition": "files", "scaling": "standard"}


@pytest.mark.parametrize("attack", ["sign-flip", "label-flip"])
def test_it_learns_and_a_poisoned_site_leaves_itself_out(attack, rows, own_files, tmp_path):
    def accuracy(name, **changes):
        topology = content(None, {"kind": attack}, 300, options={"norm": True}) | changes
        topology["problem"] |= own_files
        result = orchestrator.run(topology | {"privacy": {}}, out=tmp_path / name, nodes=2)
        with np.load(rows) as data:
            return result, np.mean(result.model.predict(data["x_test"]) == data["y_test"])

    result, defended = accuracy("run")
    assert result.summary["suspects"] == [2] and defended > 0.97
    assert result.summary["model"]["accuracy"] > 0.95
    if attack == "sign-flip":
        loud = [{"kind": "constant", "value": 50, "agents": [2]}]
        assert accuracy("control", algorithm={"kind": "dsgd"}, attacks=loud)[1] < 0.8


def test_a_dataset_needs_no_agreement(tmp_path):
    topology = content(None, None, 30, model=f"{NETS}:Tied", dataset=f"{NETS}:tokens")
    result = orchestrator.run(topology | {"privacy": {}}, out=tmp_path / "run", nodes=2)
    assert result.status == "finished" and len(np.unique(result.x, axis=0)) == 1
