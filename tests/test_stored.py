"""Files as a release wrote them. Never write these anew: add a folder for a new format."""

import shutil

import numpy as np
import pandas as pd
import pytest

import orchestrator
from p2p_agent.transport.keys import read_key
from tests.harness import ROOT, events, final

STORED = ROOT / "tests" / "stored"


@pytest.fixture
def stored():
    """By 11b0e93."""
    return STORED / "format-1"


@pytest.fixture
def later(tmp_path):
    """A project of 8d57c7a at round 215, and what that release made of it by round 270."""
    shutil.copytree(STORED / "8d57c7a", tmp_path, dirs_exist_ok=True)
    return dict(np.load(tmp_path / "expected.npz"))


def test_a_stored_run_opens_and_goes_on_as_its_topology_would(stored, spawn, tmp_path):
    old = shutil.copytree(stored / "run", tmp_path / "old")
    assert orchestrator.load(old).status == "finished"
    spawn.orchestrator("report", old, "--out", "report.html").finish()
    spawn.orchestrator("resume", old, "--rounds", 60).finish()
    assert "resumed at round 40" in (old / "logs" / "agent-0.log").read_text()

    topology, then = stored / "topology.toml", ["--set", "algorithm.sites=alike"]
    spawn.orchestrator(
        "run", topology, "--rounds", 60, "--nodes", 1, "--out", "new", *then
    ).finish()
    np.testing.assert_allclose(final(old), final(tmp_path / "new"), rtol=0, atol=1e-9)


def test_a_stored_key_opens(stored):
    assert read_key(stored / "unused.key").public == (stored / "unused.pub").read_text().strip()


def test_a_stored_run_that_was_cut_short_ends_as_its_release_would_have_ended_it(stored, tmp_path):
    project = shutil.copytree(stored / "cut-short", tmp_path / "project")
    assert orchestrator.load(project / "run").status == "interrupted"
    result = orchestrator.resume(project / "run")
    assert result.status == "finished" and events(result.folder, "resumed")
    np.testing.assert_allclose(result.x, np.load(project / "unbroken.npz")["x"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["classes", "numbers", "field"])
def test_models_predict_and_runs_go_on_as_in_their_release(name, later, tmp_path):
    model = orchestrator.load_model(tmp_path / name / "model.json")
    predict = model.predict_proba if name == "classes" else model.predict
    predictions = predict(tmp_path / ("places.csv" if name == "field" else "rows.csv"))
    np.testing.assert_allclose(predictions, later[f"{name}-predictions"], rtol=0, atol=1e-9)

    result = orchestrator.resume(tmp_path / name, rounds=270)
    assert result.status == "finished" and events(result.folder, "resumed")
    np.testing.assert_allclose(result.x, later[name], rtol=0, atol=1e-9)


def test_owners_go_on_with_what_their_release_had_agreed(later, spawn, tmp_path):
    nodes = [spawn.agent(i, "--data", f"site-{i}.csv", "--resume") for i in range(3)]
    for output in [node.finish() for node in nodes]:
        assert "resumed at round 215" in output and "to agree on the data" not in output
    x = np.concatenate([final(tmp_path / f"out{i}") for i in range(3)])
    np.testing.assert_allclose(x, later["owners"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["11b0e93-attack", "8d57c7a-attack", "8d57c7a-cells"])
def test_runs_whose_keys_or_cells_are_now_read_otherwise_go_on_as_they_would_have(name, tmp_path):
    project = shutil.copytree(STORED / name, tmp_path / "project")
    result = orchestrator.resume(project / "run", rounds=30)
    assert events(result.folder, "resumed")
    np.testing.assert_allclose(result.x, np.load(project / "unbroken.npz")["x"], rtol=0, atol=1e-9)


def test_a_private_run_goes_on_and_asks_nothing_again_that_its_record_has(tmp_path):
    project = shutil.copytree(STORED / "private-1", tmp_path / "project")
    result = orchestrator.resume(project / "run", rounds=40)
    log = (result.folder / "nodes/agent-0/privacy.log").read_text()
    assert "in each round from 31 to 40" in log
    assert "Sent under masks, " not in log.partition("to compare them")[0].replace(
        "masks, for a", ""
    )
    tables = (
        pd.read_csv(path) for path in (result.folder / "coefficients.csv", project / "expected.csv")
    )
    pd.testing.assert_frame_equal(*tables, rtol=1e-7)
