"""`algorithm.bits` on real processes and sockets."""

import os
import signal

import pytest

import orchestrator
from tests.harness import events, final, read_json, topology, wait_for, wait_for_round, write_toml
from tests.processes.by_hand import assert_same_bits, gathered, quiet_result, write_peers

LONG = {"kind": "quadratic", "dimension": 200_000, "noise_variance": 1}  # two pieces at 4 bits
PACED = {"silence_timeout_s": 3, "min_round_s": 0.02}


def test_nodes_that_start_apart_send_only_differences_and_get_the_bits_of_one(spawn):
    content = topology(agents=3, rounds=10, problem=LONG, algorithm={"bits": 4})
    write_peers(spawn, content)
    first = spawn.agent(0)
    wait_for(lambda: "waiting for" in first.output)
    for node in [first, spawn.agent("1-2")]:
        node.finish()
    assert_same_bits(gathered(spawn.folder, 0, "1-2"), quiet_result(content))
    differences = 2 * 10 * 200_000 * 4.25 / 8
    sent = read_json(spawn.folder / "out0/summary.json")["numbers"]["sent_bytes"]
    assert 1 < sent / differences < 1.4


def start(spawn, content):
    write_toml(spawn.folder / "t.toml", content)
    run = spawn.orchestrator("run", "t.toml", "--out", "run")
    wait_for_round(spawn.folder / "run", 50)
    return run, spawn.folder / "run"


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL])
def test_a_resumed_run_has_the_bits_of_an_unbroken_one(spawn, signal_number):
    content = topology(agents=3, algorithm={"bits": 4}, checkpoint_every=15, network=PACED)
    run, folder = start(spawn, content)
    os.killpg(run.pid, signal_number)
    run.wait()
    spawn.orchestrator("resume", "run").finish()
    assert events(folder, "resumed")
    assert_same_bits(final(folder), quiet_result(content))


def test_a_killed_node_rejoins(spawn):
    run, folder = start(spawn, topology(rounds=700, algorithm={"bits": 2}, network=PACED))
    node = run.nodes()["2"]
    arguments = " ".join(node.cmdline()).split()[1:]
    node.kill()
    wait_for(lambda: events(folder, "lost"))
    assert "caught up from round" in spawn("p2p-agent", *arguments).finish()
    run.finish()
    summary = read_json(folder / "summary.json")
    assert summary["lost"] == [] and summary["final"]["disagreement"] < 0.05


def test_a_forger_is_named_with_the_bits_of_one_process(tmp_path):
    content = topology(
        graph={"kind": "complete", "agents": 4},
        algorithm={"forgers": 1, "bits": 4},
        attacks=[{"kind": "forge", "strategy": "huge", "agents": [2]}],
    )
    result = orchestrator.run(content, out=tmp_path / "run", nodes=4)
    assert result.summary["shortened"] == [[0, 2], [1, 2], [3, 2]]
    assert_same_bits(final(result.folder), quiet_result(content))
