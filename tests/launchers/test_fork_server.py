import json
import os
import signal
import sys
from functools import partial

import pytest

import orchestrator
from orchestrator.launchers import local
from tests.harness import topology, wait_for_round, write_toml

ORACLE = """
import json, os, numpy as np
def make(agent, rng, folder):
    with open(f"{folder}/{agent}.json", "w") as file:
        json.dump([os.getpid(), np.random.random(), os.environ["OMP_NUM_THREADS"]], file)
    return lambda x: x - 1
"""
WITH_A_THREAD = (
    "import threading, time; threading.Thread(target=time.sleep, args=[99], daemon=True).start();"
    "from orchestrator.launchers.fork_server import serve; serve()"
)


@pytest.mark.parametrize("safe", [True, False], ids=["forked", "fresh interpreters"])
def test_each_node_is_a_process_with_random_numbers_of_its_own(safe, tmp_path, monkeypatch):
    if not safe:
        monkeypatch.setattr(local, "FORK_SERVER", [sys.executable, "-c", WITH_A_THREAD])
    (tmp_path / "mine.py").write_text(ORACLE)
    problem = {"kind": "python", "oracle": f"{tmp_path}/mine.py:make", "dimension": 2}
    problem["options"] = {"folder": str(tmp_path)}
    result = orchestrator.run(topology(3, 20, problem=problem), out=tmp_path / "run")
    assert result.status == "finished"
    told = [json.loads((tmp_path / f"{agent}.json").read_text()) for agent in range(3)]
    assert [len(set(column)) for column in zip(*told, strict=True)] == [3, 3, 1]


def test_nodes_start_whatever_a_hook_prints_and_with_children_ignored(spawn, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('good morning', flush=True)")
    write_toml(tmp_path / "t.toml", topology(2, 20))
    path = os.pathsep.join([str(tmp_path), *sys.path])
    ignoring = partial(signal.signal, signal.SIGCHLD, signal.SIG_IGN)
    run = spawn.orchestrator(
        "run", "t.toml", env=os.environ | {"PYTHONPATH": path}, preexec_fn=ignoring
    )
    assert "Finished" in run.finish()


def test_a_killed_fork_server_fails_the_run_and_it_can_be_resumed(spawn, tmp_path):
    write_toml(tmp_path / "t.toml", topology(2, 300, network={"min_round_s": 0.01}))
    run = spawn.orchestrator("run", "t.toml", "--out", "run")
    wait_for_round(tmp_path / "run", 5)
    run.nodes()["0"].parent().kill()
    assert "the process that starts the nodes was killed by signal 9" in run.finish(1)
    assert "Finished" in spawn.orchestrator("resume", "run").finish()


@pytest.mark.parametrize("program", ["p2p-agent", "p2p-orchestrator"])
def test_ctrl_c_during_the_imports_prints_no_traceback(program, spawn, tmp_path):
    (tmp_path / "click.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    path = os.pathsep.join([str(tmp_path), *sys.path])
    assert spawn(program, env=os.environ | {"PYTHONPATH": path}).finish(130) == ""
