"""The product as a user gets it: installed, away from the checkout."""

import subprocess
import sys

import pytest

from tests.harness import ROOT, read_json


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.long
def test_init_then_run(tmp_path, source):
    def call(*command):
        subprocess.run(command, cwd=tmp_path, check=True)

    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
        (package,) = (tmp_path / "dist").glob("*.whl")
    call(sys.executable, "-m", "venv", "env")
    call("env/bin/pip", "install", "--quiet", package)
    call("env/bin/p2p-orchestrator", "init")
    call("env/bin/p2p-orchestrator", "run", "topology.toml", "--out", "run", "--nodes", "2")
    call("env/bin/p2p-orchestrator", "report", "run")
    call("env/bin/p2p-orchestrator", "init", "sites", "--out", "example.toml")
    table = "--data", "plants.csv", "--site", "plant"
    call("env/bin/p2p-orchestrator", "init", *table, "--out", "plants.toml")
    call("env/bin/p2p-orchestrator", "run", "plants.toml", "--out", "plants", "--nodes", "1")
    call("env/bin/p2p-orchestrator", "predict", "plants", "new-pumps.csv", "--out", "out.csv")
    assert (tmp_path / "out.csv").read_text().count("\n") == 4
    assert read_json(tmp_path / "run" / "summary.json")["status"] == "finished"
