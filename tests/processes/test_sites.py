"""Sites with rows of their own, on real processes."""

import shutil

import numpy as np
import pytest

import orchestrator
from orchestrator.runs.outcome_text import describe
from orchestrator.topology.network import load_network
from p2p_agent.errors import InputError
from tests.harness import in_memory, read_json, wait_for
from tests.processes.by_hand import assert_same_bits, gathered, quiet_result, write_peers

PROBLEM = {"kind": "logistic", "scaling": "standard", "intercept": True}
NAMES = ["Bern", "Oslo", "Riga"]


def table(site, factor=1, order=(0, 1, 2)):
    rng = np.random.default_rng(site)
    x = rng.normal([50 + 2 * site, 120], [9, 15], (40 + 5 * site, 2))
    ill = x @ [1, 0.5] + rng.normal(0, 4, len(x)) > 112
    rows = [["age", "pressure", "label"], *np.c_[factor * x, ill].tolist()]
    return [",".join(str(row[at]) for at in order) for row in rows]


def by_hand(spawn, rounds=60, **top):
    """The topology of three files, whose peers file names no data. Site 2's unit is wrong."""
    for site, keys in enumerate([{}, {"order": (2, 1, 0)}, {"factor": 1000}]):
        (spawn.folder / f"{site}.csv").write_text("\n".join(table(site, **keys)))
    files = {"data": str(spawn.folder / "{agent}.csv"), "partition": "files"}
    graph = {"kind": "complete", "agents": 3}
    content = {"rounds": rounds, "graph": graph, "problem": PROBLEM | files}
    write_peers(spawn, content, problem=PROBLEM, **top)
    return content


def start(spawn, site, *arguments):
    return spawn.agent(site, "--data", f"{site}.csv", *arguments)


def test_owners_reach_the_orchestrated_bits_and_resume_with_what_was_agreed(spawn):
    content = by_hand(spawn, collector=f"tcp://127.0.0.1:{spawn.port()}")
    collector = spawn.orchestrator("collect", "peers.toml", "--out", "run")
    wait_for((spawn.folder / "run/status.json").exists)
    outputs = [node.finish() for node in [start(spawn, site) for site in range(3)]]
    assert_same_bits(gathered(spawn.folder, 0, 1, 2), quiet_result(content))
    assert "agent 2: its values in columns 'age', 'pressure'" in outputs[0]
    assert "50 read, 0 used, 50 left out" in outputs[2]
    collector.finish()
    summary = read_json(spawn.folder / "run/summary.json")
    assert summary["suspects"] == [2] and summary["warnings"] and not summary["faults"]

    expected = quiet_result(content | {"rounds": 90})
    by_hand(spawn, rounds=90)
    (spawn.folder / "out1/checkpoints/agreement.msgpack").unlink()
    outputs = [node.finish() for node in [start(spawn, site, "--resume") for site in range(3)]]
    assert ["to agree on the data" in output for output in outputs] == [False, True, False]
    assert_same_bits(gathered(spawn.folder, 0, 1, 2), expected)


@pytest.mark.slow
def test_a_site_that_comes_late_or_loses_its_folder_is_told_what_was_agreed(spawn):
    network = {"startup_timeout_s": 12, "silence_timeout_s": 3, "min_round_s": 0.05}
    by_hand(spawn, rounds=10**6, network=network)
    first, _ = start(spawn, 0), start(spawn, 2)
    wait_for(lambda: "lost agent 1" in first.output)
    assert "agent 1 did not come in time" in first.output
    for _ in range(2):
        late = start(spawn, 1)
        wait_for(lambda late=late: "caught up" in late.output)
        late.kill()
        late.wait()
        shutil.rmtree(spawn.folder / "out1")


def one_file(folder, graph, factor=1):
    lines = [f"{line},{NAMES[s]}" for s in range(3) for line in table(s, factor ** (s == 1))[1:]]
    (folder / "all.csv").write_text("\n".join(["age,pressure,label,site", *lines]))
    if isinstance(graph, str):
        (folder / "graph.txt").write_text(graph)
        graph = {"kind": "file", "path": str(folder / "graph.txt")}
    keys = {"data": str(folder / "all.csv"), "partition": "column", "partition_column": "site"}
    return {"rounds": 300, "graph": graph, "problem": PROBLEM | keys}


def test_a_run_names_the_site_to_look_at_and_keeps_its_warnings(tmp_path):
    content = one_file(tmp_path, {"kind": "complete", "agents": 3}, factor=1000)
    load_network(content, {})  # so that the run finds the cache filled
    result = orchestrator.run(content, out=tmp_path / "run", nodes=1)
    text = describe(result)
    assert "look poisoned   agent 1 (Oslo)" in text and "45 read, 0 used, 45 left out" in text
    assert "site 'Oslo'" in (tmp_path / "run/warnings.txt").read_text()
    assert "'age', 'pressure'" in result.summary["suspicion"][1]["evidence"]


@pytest.mark.parametrize("kind", ["clip-vrg", "dsgd"])
def test_a_site_in_another_unit_does_not_spoil_the_fit(tmp_path, kind):
    content = one_file(tmp_path, {"kind": "complete", "agents": 3}, factor=1000)
    rows = np.array([line.split(",") for s in (0, 2) for line in table(s)[1:]], float)
    algorithm = {"kind": kind} | ({"step": {"scale": 1, "decay": 0.5}} if kind == "dsgd" else {})

    def accuracy(outliers):
        changes = {"problem.outliers": outliers, "algorithm": algorithm}
        engine = in_memory(load_network(content, changes))
        fitted, x = engine.problem.data.fitted, engine.x[0]
        scores = (rows[:, :2] - fitted.means) / fitted.deviations @ x[:2] + x[2]
        return np.mean((scores > 0) == rows[:, 2])

    assert accuracy("leave-out") > 0.85 and accuracy("keep") < 0.7


def test_named_agents_get_the_rows_of_their_names(tmp_path):
    network = load_network(one_file(tmp_path, "riga oslo"), {"rounds": 1})
    assert in_memory(network).problem.data.counts == {0: 45, 1: 50}
    assert 'left out 40 rows of the sites ["Bern"]' in in_memory(network).problem.data.warnings[0]
    with pytest.raises(InputError, match=r'no row has the names \["Rome"\]'):
        load_network(one_file(tmp_path, "Oslo Rome"), {})
    assert "in order" in load_network(one_file(tmp_path, "a b"), {}).warnings[0]


@pytest.mark.slow
def test_against_forgers_sites_agree_without_one_that_is_absent_and_tell_it_later(spawn):
    for site in range(5):
        (spawn.folder / f"{site}.csv").write_text("\n".join(table(site)))
    content = {
        "rounds": 10**6,
        "graph": {"kind": "complete", "agents": 5},
        "problem": {"kind": "quadratic"},
        "algorithm": {"forgers": 1},
        "network": {"startup_timeout_s": 12, "silence_timeout_s": 3, "min_round_s": 0.05},
    }
    write_peers(spawn, content, problem=PROBLEM)
    first, *_ = [start(spawn, site) for site in range(4)]
    wait_for(lambda: "lost agent 4" in first.output)
    assert "agreed with 3 other sites" in first.output
    late = start(spawn, 4)
    wait_for(lambda: "caught up" in late.output)
    assert "agent 4 did not come in time" in late.output
