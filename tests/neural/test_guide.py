"""The guide's walk for networks, cut short."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import orchestrator
from tests.experiments.test_guide import SECTIONS, blocks

safetensors = pytest.importorskip("safetensors.torch")
pytestmark = pytest.mark.torch


@pytest.mark.skipif(
    not Path("/usr/share/datasets/fashion-mnist").is_dir(),
    reason="needs Debian's dataset-fashion-mnist",
)
def test_your_own_pytorch_model(tmp_path):
    init, run = (line.split()[1:] for line in "".join(blocks(SECTIONS[1], "sh")).splitlines())
    for arguments in init, [*run, "--rounds", "150", "--nodes", "1"]:
        subprocess.run([sys.executable, "-m", "orchestrator", *arguments], cwd=tmp_path, check=True)
    summary = orchestrator.load(folder := tmp_path / "runs/cnn").summary
    assert summary["model"]["accuracy"] > 0.6
    assert summary["suspects"] == summary["attacked"] != []
    module = runpy.run_path(str(tmp_path / "networks.py"))["cnn"]()
    module.load_state_dict(safetensors.load_file(folder / "model.safetensors"))
