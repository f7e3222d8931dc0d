"""On real processes, from a user's files to a model that plain PyTorch loads."""

import csv
import shutil
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import orchestrator
from orchestrator.commands import predict
from orchestrator.experiments.theorem import examine
from orchestrator.launchers.user_files import UserFiles
from p2p_agent.errors import InputError
from p2p_agent.node.checkpoints import decode
from tests.harness import ROOT
from tests.networks import run_blocks
from tests.neural.training import NETS, content, network, score, train

torch = pytest.importorskip("torch")
safetensors = pytest.importorskip("safetensors.torch")
pytestmark = pytest.mark.torch

OPTIONS = {"norm": True, "dropout": 0.1}
FLIP = {"kind": "sign-flip"}


@pytest.fixture(scope="module")
def result(rows, tmp_path_factory):
    """Two nodes that stop and go on. The model's file is then taken away."""
    folder = tmp_path_factory.mktemp("project")
    script = shutil.copy(NETS, folder / "net.py")
    topology = content(rows, FLIP, 50, model=f"{script}:mlp", options=OPTIONS)
    orchestrator.run(topology, out=folder / "run", nodes=2)
    finished = orchestrator.resume(folder / "run", rounds=150)
    script.unlink()
    return finished


def test_a_resumed_run_has_the_bits_of_one_engine(rows, result):
    expected = run_blocks(network(rows, FLIP, 150, options=OPTIONS))
    assert np.array_equal(np.load(result.folder / "final.npz")["x"], expected)
    assert (result.status, result.summary["suspects"]) == ("finished", [2])


def test_vectors_take_four_bytes_in_results_checkpoints_and_messages(result):
    x = np.load(result.folder / "final.npz")["x"]
    snapshot = decode(max(result.folder.glob("checkpoints/*/*.ckpt")).read_bytes()).snapshot
    vectors = {name: a.dtype for name, a in snapshot.items() if a.shape[-1] >= x.shape[1]}
    assert {"values", "rule.estimator", "sent0"} <= {*vectors}  # the last is a message's bytes
    assert {x.dtype, *vectors.values()} == {np.dtype("float32")}


def test_plain_pytorch_and_predict_agree_with_the_summary(rows, result):
    from tests.neural.nets import mlp

    module, data = mlp(**OPTIONS).eval(), np.load(rows)
    module.load_state_dict(safetensors.load_file(result.folder / "model.safetensors"))
    chosen = module(torch.tensor(data["x_test"]).float()).argmax(1).numpy()
    accuracy = (chosen == data["y_test"]).mean()
    assert accuracy == pytest.approx(result.summary["model"]["accuracy"])
    assert accuracy > 0.9
    assert np.array_equal(result.model.predict(data["x_test"]), chosen)
    assert torch.equal(result.model.module[1].weight, module[1].weight)
    written = CliRunner().invoke(predict.command, [str(result.folder), str(rows)]).stdout
    assert [int(row["prediction"]) for row in csv.DictReader(written.splitlines())] == [*chosen]


def test_a_start_sets_frozen_parameters_too(rows, result):
    keys = {"rounds": 1, "options": OPTIONS | {"frozen": True}}
    assert score(train(rows, start=str(result.folder), **keys)) > 0.9
    assert score(train(rows, **keys)) < 0.6
    with pytest.raises(InputError, match=r"problem\.start: .* has no place in the model for"):
        train(rows, start=str(result.folder / "model.json"))


def test_sites_with_their_own_datasets(tmp_path):
    from tests.neural.nets import Tied

    keys = {"model": f"{NETS}:Tied", "dataset": f"{NETS}:tokens", "test_dataset": f"{NETS}:tokens"}
    result = orchestrator.run(content(None, rounds=80, **keys), out=tmp_path / "run", nodes=1)
    assert result.summary["model"]["accuracy"] == 1
    assert result.model.predict([[4, 4, 4], [1, 1, 1]]).tolist() == [4, 1]
    (module := Tied()).load_state_dict(safetensors.load_file(result.folder / "model.safetensors"))
    assert module.calls == 0

    topology = network(None, **keys).topology
    moved = UserFiles(topology, [0]).relocate(topology).problem
    assert {*moved.code.values()} == {"files/nets.py:Tied", "files/nets.py:tokens"}


def test_a_node_of_another_kind_never_imports_pytorch():
    code = "from tests.networks import *; run_blocks(network('softmax')); import sys; "
    code += "import p2p_agent.node.assembly; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_the_theorem_is_not_claimed(rows):
    assert examine(network(rows)).conditions["convexity"].holds is False


def test_a_dataset_run_that_was_stored_without_cell_rules_resumes(tmp_path):
    topology = content(None, rounds=10, model=f"{NETS}:Tied", dataset=f"{NETS}:tokens")
    folder = orchestrator.run(topology, out=tmp_path / "run", nodes=1).folder
    shutil.rmtree(folder / "checkpoints")  # these name the rules, as an earlier release's do not
    (peers := folder / "peers.toml").write_text(peers.read_text().replace("cell_rules = 2", ""))
    assert orchestrator.resume(folder, rounds=20).status == "finished"
