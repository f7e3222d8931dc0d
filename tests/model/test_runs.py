"""The model that real processes leave, and what the run says of it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import orchestrator
from orchestrator.collector.reports import Reports
from orchestrator.collector.verdict import judge
from orchestrator.metrics import Evaluator
from orchestrator.runs.outcome_text import describe
from orchestrator.topology.network import load_network
from tests.harness import read_json, wait_for, write_toml
from tests.model.tables import learning, shops
from tests.processes.by_hand import write_peers


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shops(300).to_csv("shops.csv", index=False)


def test_a_run_and_its_nodes_leave_models_and_a_later_run_starts_from_one():
    first = orchestrator.run(learning("shops.csv", rounds=300), out="first", nodes=2)
    frame, said = shops(300), first.summary["model"]
    assert (first.model.predict(frame) == frame["open"]).mean() == pytest.approx(said["accuracy"])
    assert said["accuracy"] > 0.9
    assert said["origin"] == "the exact minimizer for agents 0-2 after 300 rounds"
    assert "on the training rows" in describe(first) and "Warning" not in describe(first)
    own = orchestrator.load_model("first/nodes/agent-0")
    np.testing.assert_allclose(own.weights, first.model.weights, atol=1e-9)

    content = learning("shops.csv", rounds=10, start="first", holdout=0.2)
    second = orchestrator.run(content, out="second", nodes=1)
    assert second.summary["model"]["accuracy"] > 0.85
    assert "on rows that no agent trained on" in describe(second)
    shutil.rmtree("first")
    assert "after 20 rounds" in orchestrator.resume("second", rounds=20).model.origin


def test_a_run_that_has_not_converged_says_what_to_set():
    content = learning("shops.csv", rounds=300, scaling="none", intercept=False, finish="never")
    result = orchestrator.run(content, nodes=1)
    assert result.summary["model"]["converged"] is False
    assert 'set scaling = "standard" and intercept = true' in describe(result)


def test_a_run_is_judged_without_the_rows_of_a_quarantined_site():
    frame = shops(600).assign(site=np.arange(600) % 5)
    frame.assign(open=frame["open"] ^ (frame["site"] == 2)).to_csv("shops.csv", index=False)
    content = learning("shops.csv", rounds=1500, regularization=0.01)
    content["problem"] |= {"partition": "column", "partition_column": "site"}
    content["graph"]["agents"] = 5
    summary = orchestrator.run(content, nodes=1).summary
    assert summary["suspects"] == [2]
    assert summary["model"]["loss"] > 1.2 * summary["optimum"]["loss"]  # on all rows
    assert summary["model"]["converged"] and not summary["advice"]


def test_a_run_that_converges_but_lacks_an_intercept_says_so():
    result = orchestrator.run(learning("shops.csv", "least-squares", 300, intercept=False), nodes=1)
    assert "off on average; set intercept = true" in describe(result)


def test_a_run_that_ends_worse_than_it_began_says_so():
    attack = {"kind": "label-flip", "count": 3}
    result = orchestrator.run(learning("shops.csv") | {"attacks": [attack]}, nodes=1)
    assert "ended with a higher loss than it began with" in describe(result)


def test_a_run_that_diverged_has_no_model():
    algorithm = {"kind": "dsgd", "step": {"scale": 100, "decay": 0}}
    content = learning("shops.csv", "least-squares") | {"algorithm": algorithm}
    with pytest.raises(orchestrator.InputError, match="status is 'diverged'"):
        _ = orchestrator.run(content, nodes=1).model


@pytest.mark.parametrize(
    ("trouble", "value", "whose"),
    [
        ("lost", 1.0, "0-2,6"),
        ("suspect", 1.0, "0-2,6"),
        ("split", 1.0, "0-2,6"),
        (None, 2.0, "0-6"),
    ],
)
def test_only_sound_agents_make_the_model(trouble, value, whose, tmp_path):
    """Agents 3 to 5 hold another point. It is too near, with no trouble, to be left out."""
    network = load_network(learning("shops.csv") | {"graph": {"kind": "ring", "agents": 7}}, {})
    peers = network.peers([[i] for i in range(7)], [f"ipc:///{i}" for i in range(7)])
    reports = Reports(peers, tmp_path, Evaluator(peers, peers.graph), 0.0)
    for agent, node in reports.roster.of.items():
        node.state = "waiting" if trouble == "lost" and agent in (3, 4, 5) else "finished"
        node.lost = {2: [3], 3: [2], 5: [6], 6: [5]}.get(agent, []) * (trouble == "split")
    summary = {"rounds": 40, "lost": [], "suspects": [3, 4, 5] * (trouble == "suspect")}
    x = np.outer([0, 2, 0, 3, 4, 3, 2], np.ones(8))
    model, _ = judge(reports, summary, (reports.ids, x))
    assert model.weights == [[value] * 8] and f"agents {whose} after" in model.origin
    x[0] = 1e90  # as a forger may report it
    assert np.max(judge(reports, summary, (reports.ids, x))[0].weights) < 3
    reports.samples.close()


def test_nodes_score_themselves_and_a_collector_with_no_data_gets_the_model(spawn):
    content = learning("shops.csv", "softmax", rounds=200)
    peers = write_peers(spawn, content, collector=f"tcp://127.0.0.1:{spawn.port()}")
    write_toml(Path("far.toml"), peers | {"problem": peers["problem"] | {"data": "absent.csv"}})
    collector = spawn.orchestrator("collect", "far.toml", "--out", "collected")
    wait_for(Path("collected/status.json").exists)
    logs = [node.finish() for node in [spawn.agent(ids) for ids in ("0", "1-2")]]
    assert "as the nodes report it" in collector.finish()

    frame, model = shops(300), orchestrator.load_model("collected")
    accuracy = (model.predict(frame) == frame["size"]).mean()
    assert accuracy > 0.8
    assert read_json(Path("collected/summary.json"))["model"]["accuracy"] == pytest.approx(accuracy)
    own = read_json(Path("out1-2/summary.json"))["model"]
    assert [score["rows"] for score in own["agents"].values()] == [100, 100]
    assert f"on 200 training rows: loss {own['training']['loss']:.4g}, accuracy" in logs[1]
