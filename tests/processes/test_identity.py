"""What may differ between nodes, and between a run and its resumption."""

import os
import shutil

import numpy as np
import pytest

import orchestrator
from orchestrator.topology.network import load_network
from p2p_agent.files.schema import kinds
from p2p_agent.node.engines import make_engine
from p2p_agent.node.identity import terms
from p2p_agent.problems.catalog import AnyProblem
from tests.harness import ROOT, read_json, topology, write_toml
from tests.processes.by_hand import write_peers


@pytest.fixture
def learning(tmp_path):
    rows = "".join(f"{n % 7},{n % 2}\n" for n in range(40))
    (tmp_path / "rows.csv").write_text(f"a,label\n{rows}")
    problem = {"kind": "logistic", "data": str(tmp_path / "rows.csv"), "partition": "iid"}
    return {"rounds": 20, "graph": {"kind": "path", "agents": 2}, "problem": problem}


def terms_of(content, changes):
    network = load_network(content, changes)
    peers = network.peers([[0], [1]], ["ipc:///0", "ipc:///1"]).changed(run_id="")
    return terms(peers, make_engine(peers, peers.graph, [0]))


@pytest.mark.parametrize(
    ("key", "value"),
    {
        "problem.regularization": 1.0,
        "problem.max_share": 0.6,
        "problem.batch": 3,
        "problem.holdout": 0.2,
        "problem.partition": "shared",
        "problem.outliers": "keep",
        "algorithm.sites": "alike",
        "seed": 4,
    }.items(),
)
def test_a_key_that_affects_the_result_is_a_term(learning, key, value):
    assert terms_of(learning, {})[key] != terms_of(learning, {key: value})[key]


def test_how_a_site_writes_its_own_file_is_no_term(learning, tmp_path):
    (tmp_path / "own.csv").write_text((tmp_path / "rows.csv").read_text().replace(",", ":"))
    own = {"problem.data": str(tmp_path / "own.csv"), "problem.delimiter": ":"}
    assert terms_of(learning, own) == terms_of(learning, {})


def test_every_kinds_terms_fit_in_a_status():
    assert all(len(table.model_fields) < 100 for table in kinds(AnyProblem).values())


def test_nodes_with_other_objectives_refuse_each_other_and_keep_their_results(learning, spawn):
    peers = write_peers(spawn, learning)
    for node in [spawn.agent(i) for i in range(2)]:
        node.finish()
    summary = read_json(spawn.folder / "out0" / "summary.json")
    shutil.rmtree(spawn.folder / "out1")
    peers["problem"]["regularization"] = 1
    write_toml(spawn.folder / "other.toml", peers)
    ours, theirs = spawn.agent(0, "--resume"), spawn.agent(1, peers="other.toml")
    assert "problem.regularization (1.0 there, 0.001 here)" in ours.finish(2)
    theirs.finish(2)
    assert read_json(spawn.folder / "out0" / "summary.json") == summary


def test_a_refused_resume_leaves_the_results_as_they_were(tmp_path):
    attacks = [{"kind": "constant", "value": 5, "agents": [1], "start": 7}]
    folder = orchestrator.run(topology(4, 20, attacks=attacks), out=tmp_path / "r", nodes=2).folder
    (peers := folder / "peers.toml").write_text(peers.read_text().replace("start = 7", "start = 8"))

    def contents():
        return {p: p.read_bytes() for p in folder.rglob("*.*") if p.suffix != ".log"}

    before = contents()
    with pytest.raises(orchestrator.InputError, match=r"attacks\[0\].start \(7 there, 8 here"):
        orchestrator.resume(folder, rounds=30)
    assert contents() == before


def test_data_that_has_changed_before_a_resume_is_told(learning, tmp_path):
    folder = orchestrator.run(learning, out=tmp_path / "r", nodes=1).folder
    (rows := tmp_path / "rows.csv").write_text(rows.read_text())
    assert not orchestrator.resume(folder, rounds=30).summary["warnings"]
    rows.write_text(rows.read_text().replace("3,1", "3,0", 1))
    [warning] = orchestrator.resume(folder, rounds=40).summary["warnings"]
    assert "has changed since round 30" in warning


def test_times_that_a_field_has_lost_are_named(tmp_path):
    result = orchestrator.run(
        ROOT / "examples/sensors.toml", changes={"rounds": 480}, out=tmp_path / "r", nodes=1
    )
    assert "ends before the readings do" in result.summary["warnings"][0]
    assert not orchestrator.resume(result.folder, rounds=540).summary["warnings"]
    estimates = result.folder / "nodes/agent-0/estimates.bin"
    os.truncate(estimates, estimates.stat().st_size // 2)
    result = orchestrator.resume(result.folder, rounds=600)
    lost = 15 - result.summary["field"]["times"]
    [warning] = result.summary["warnings"]
    assert lost > 0 and np.any([f"has lost {n} of the times" in warning for n in (lost, lost + 1)])
