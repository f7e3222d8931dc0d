"""Nodes that are started by hand, each with its own file; and deaths in the finish."""

import pandas as pd
import pytest

import orchestrator
from benchmarks.studies.made_up import distances, hospitals, pooled, problem, simulated, table_of
from tests.harness import read_json, wait_for, write_toml
from tests.processes.by_hand import write_peers

FRAME = hospitals(2, [300, 250, 200, 350])
STUDY = problem("logistic", "died ~ arm + bs(age, knots=[60]) + stage")
FRAME["stage"] = ["3+" if i % 5 == 0 and i > 300 else str(i % 3) for i in FRAME.index]

DYING = """
import os, pathlib

def make(agent, rng, mark):
    calls = []

    def attack(x, gradient, round):
        calls.append(round)
        if len(calls) == 4 and not pathlib.Path(mark).exists():
            pathlib.Path(mark).touch()
            os.kill(os.getpid(), 9)
        return gradient

    return attack
"""


def owners(spawn, frame=FRAME, graph="ring", table=STUDY, **top):
    for agent, (_, rows) in enumerate(frame.groupby("site")):
        own = rows.drop(columns="site")
        own[own.columns[:: 1 - 2 * (agent % 2)]].to_csv(spawn.folder / f"{agent}.csv", index=False)
    content = {
        "rounds": 150,
        "graph": {"kind": graph, "agents": 4},
        "problem": {"kind": "quadratic"},
    }
    write_peers(spawn, content, problem=table, **top)
    return [start(spawn, agent) for agent in range(4)]


def start(spawn, agent, *arguments):
    return spawn.agent(agent, "--data", f"{agent}.csv", *arguments)


def table(folder):
    return pd.read_csv(folder / "coefficients.csv", index_col="term", float_precision="round_trip")


def dying(spawn):
    """Agent 2 is killed in one of Newton's steps, once."""
    (spawn.folder / "dying.py").write_text(DYING)
    attack = {"kind": "python", "attack": "dying.py:make", "agents": [2], "start": 149}
    return [attack | {"options": {"mark": str(spawn.folder / "died")}}]


def test_four_owners_write_the_table_of_the_simulated_run_and_all_say_who_is_left_out(spawn):
    frame = FRAME.assign(died=FRAME["died"] ^ (FRAME["site"] == "h02"))
    nodes = owners(spawn, frame, "path", collector=f"tcp://127.0.0.1:{spawn.port()}")
    collector = spawn.orchestrator("collect", "peers.toml", "--out", "run")
    expected = table_of(simulated(frame, STUDY).study.table)
    for agent, log in enumerate(node.finish() for node in nodes):
        assert log.index("Left out: agent 2") < log.index("odds ratio") and "dropped" not in log
        out = spawn.folder / f"out{agent}"
        assert table(out).equals(expected)
        assert (out / "coefficients-all-sites.csv").exists()
        summary = read_json(out / "summary.json")
        assert summary["suspects"] == [2] and summary["sites"][2]["used"] == 0
    assert "Left out: agent 2" in collector.finish() and table(spawn.folder / "run").equals(
        expected
    )

    (spawn.folder / "out1/checkpoints/agreement-2.msgpack").unlink()
    logs = [node.finish() for node in [start(spawn, agent, "--resume") for agent in range(4)]]
    assert ["to agree on the data" in log for log in logs] == [False, True, False, False]
    assert table(spawn.folder / "out1").equals(expected)


def test_every_owner_gets_the_same_refusal(spawn):
    for node in owners(spawn, table=problem("logistic", "died ~ age + I(age + 1)")):
        assert "error: no table: collinear terms: of age, I(age + 1)" in node.finish(2)
    assert not [*spawn.folder.glob("out*/coefficients.csv")]


def test_owners_describe_their_rows_though_one_lacks_a_column(spawn):
    nodes = owners(spawn, table={"kind": "describe"}, rounds=1)
    [node.finish() for node in nodes]
    FRAME[:300].drop(columns=["site", "bmi"]).to_csv(spawn.folder / "0.csv", index=False)
    for node in [start(spawn, agent, "--out", f"again{agent}") for agent in range(4)]:
        assert "agent 0: there is no column 'bmi'" in node.finish()
    lines = pd.read_csv(spawn.folder / "again3/describe.csv").set_index("variable")
    assert lines.loc["bmi", "missing"] == 300 and lines.loc["stage", "n"].sum() == len(FRAME)


def test_a_site_that_is_started_again_in_time_catches_up_with_the_finish(spawn):
    nodes = owners(spawn, attacks=dying(spawn), network={"silence_timeout_s": 60})
    nodes[2].finish(-9)
    nodes[2] = start(spawn, 2, "--resume")
    for agent, node in enumerate(nodes):
        node.finish()
        assert max(distances(table(spawn.folder / f"out{agent}"), pooled(FRAME, STUDY))) < 1e-5


@pytest.mark.parametrize("graph", ["ring", "complete"])
def test_the_others_finish_without_a_site_that_dies_and_a_resume_takes_it_back(graph, spawn):
    FRAME.to_csv(spawn.folder / "rows.csv", index=False)
    study = problem("logistic")
    content = {
        "rounds": 150,
        "graph": {"kind": graph, "agents": 4},
        "problem": study | {"data": "rows.csv", "partition_column": "site"},
        "attacks": dying(spawn),
        "network": {"silence_timeout_s": 4},
    }
    write_toml(spawn.folder / "topology.toml", content)
    assert "Absent: h02" in spawn.orchestrator("run", "topology.toml", "--out", "run").finish()
    wait_for((spawn.folder / "died").exists)
    run = spawn.folder / "run"
    assert orchestrator.load(run).status == "degraded"
    assert max(distances(table(run), pooled(FRAME[FRAME["site"] != "h02"], study))) < 1e-5
    assert all(table(run / f"nodes/agent-{agent}").equals(table(run)) for agent in (0, 1, 3))
    assert orchestrator.resume(run).status == "finished"
    assert max(distances(table(run), pooled(FRAME, study))) < 1e-5
