"""Deaths, bad links and slow gradients, on real processes and sockets."""

import signal

import numpy as np
import psutil
import pytest

from tests.harness import events, final, read_json, topology, wait_for, wait_for_round, write_toml
from tests.processes.by_hand import assert_same_bits, gathered, quiet_result, write_peers
from tests.processes.proxy import cutting_proxy

PACED = {"silence_timeout_s": 3, "min_round_s": 0.025}  # a run must outlast what is done to it


def start(spawn, content):
    write_toml(spawn.folder / "t.toml", content)
    run = spawn.orchestrator("run", "t.toml", "--out", "run")
    wait_for_round(spawn.folder / "run", 20)
    return run


def ring(agents, reach, rounds=300, **network):
    graph = {"kind": "ring", "agents": agents, "reach": reach}
    return topology(rounds=rounds, graph=graph, network=PACED | network)


@pytest.mark.parametrize(
    ("agents", "reach", "killed", "suspended"),
    [
        (6, 2, [2], [4]),
        pytest.param(15, 3, [2, 3, 11], [], marks=pytest.mark.slow),
        pytest.param(15, 3, [], [7], marks=pytest.mark.slow),
    ],
)
def test_only_the_silent_are_lost_and_the_rest_converge(spawn, agents, reach, killed, suspended):
    run, folder = start(spawn, ring(agents, reach)), spawn.folder / "run"
    nodes = run.nodes()
    for agent in killed:
        nodes[str(agent)].kill()
    for agent in suspended:
        nodes[str(agent)].suspend()
    run.finish()
    summary = read_json(folder / "summary.json")
    assert (summary["status"], summary["lost"]) == ("degraded", killed + suspended)
    assert {event["agents"][0] for event in events(folder, "lost")} == {*killed, *suspended}
    assert len(final(folder)) == agents - len(summary["lost"])
    assert summary["final"]["error_max"] < 1.2 and summary["final"]["disagreement"] < 0.1
    assert not any(node.is_running() for node in nodes.values())


@pytest.mark.parametrize(("agents", "reach"), [(4, 1), pytest.param(15, 3, marks=pytest.mark.slow)])
def test_a_killed_node_rejoins_and_ends_in_agreement(spawn, agents, reach):
    run, folder = start(spawn, ring(agents, reach, rounds=1000)), spawn.folder / "run"
    node = run.nodes()["2"]
    arguments = " ".join(node.cmdline()).split()[1:]
    node.kill()
    wait_for(lambda: events(folder, "lost"))
    assert "caught up from round" in spawn("p2p-agent", *arguments).finish()
    run.finish()
    summary = read_json(folder / "summary.json")
    assert (summary["status"], summary["lost"]) == ("degraded", [])
    assert events(folder, "rejoined") and len(final(folder)) == agents
    assert summary["final"]["disagreement"] < 0.05


@pytest.mark.parametrize("signal_number", [signal.SIGKILL, signal.SIGTERM])
def test_an_agent_left_alone_gives_no_result(spawn, tmp_path, signal_number):
    write_peers(spawn, ring(2, 1, rounds=10**6, silence_timeout_s=0.5))
    survivor, victim = spawn.agent(0), spawn.agent(1)
    wait_for(lambda: "started" in survivor.output)
    victim.send_signal(signal_number)
    assert "its value is not the network's" in survivor.finish(1)
    assert read_json(tmp_path / "out0" / "summary.json")["alone"] == [0]
    assert not (tmp_path / "out0" / "final.npz").exists()


def test_a_run_in_which_no_agent_finishes_fails_and_gives_the_exit_code(spawn, tmp_path):
    (tmp_path / "o.py").write_text(
        "import os\ndef make(agent_id, rng):\n    calls = iter(range(30 if agent_id else 10**9))\n"
        "    return lambda x: os._exit(9) if next(calls, None) is None else x"
    )
    problem = {"kind": "python", "oracle": "o.py:make", "dimension": 2}
    content = topology(2, 10**6, problem=problem, network={"silence_timeout_s": 0.5})
    run = spawn.orchestrator("run", write_toml(tmp_path / "t.toml", content), "--out", "run")
    closing = run.finish(1).partition("Failed: ")[2]
    assert "no agent finished; agent 1 exited with code 9" in closing
    summary = read_json(tmp_path / "run" / "summary.json")
    assert (summary["status"], summary["lost"], summary["alone"]) == ("failed", [1], [0])
    assert not (tmp_path / "run" / "final.npz").exists()


def test_connections_cut_again_and_again_change_no_bit(spawn, tmp_path):
    content = topology(agents=3, rounds=150)
    peers = write_peers(spawn, content)
    direct = [peer["address"] for peer in peers["peers"]]
    proxies = []
    for seed, peer in enumerate(peers["peers"]):
        proxies.append(spawn.enter_context(cutting_proxy(int(peer["address"].split(":")[2]), seed)))
        peer["address"] = f"tcp://127.0.0.1:{proxies[-1].server_address[1]}"
    write_toml(tmp_path / "peers.toml", peers)
    for node in [spawn.agent(i, "--listen", direct[i]) for i in range(3)]:
        assert "lost" not in node.finish()
    assert sum(proxy.cuts for proxy in proxies) > 20
    assert_same_bits(gathered(tmp_path, 0, 1, 2), quiet_result(content))


SLOW = """
import itertools, time

def make(agent_id, rng, seconds):
    calls = itertools.count()

    def gradient(x):
        if agent_id == 0 and next(calls) == 5:
            time.sleep(seconds)
        return x - 1 + rng.standard_normal(2)

    return gradient
"""


def test_a_gradient_of_three_silence_timeouts_changes_no_bit(spawn, tmp_path):
    (tmp_path / "slow.py").write_text(SLOW)
    problem = {"kind": "python", "oracle": f"{tmp_path}/slow.py:make", "dimension": 2}
    content = topology(
        rounds=20, graph={"kind": "path", "agents": 3}, network={"silence_timeout_s": 2}
    )
    write_peers(spawn, content | {"problem": problem | {"options": {"seconds": 6}}})
    outputs = [node.finish() for node in [spawn.agent(i) for i in range(3)]]
    assert "waiting for its gradient" in outputs[0] and "waiting for agent 1" in outputs[2]
    quiet = quiet_result(content | {"problem": problem | {"options": {"seconds": 0}}})
    assert_same_bits(gathered(tmp_path, 0, 1, 2), quiet)


def test_nodes_outlive_their_collector(spawn, tmp_path):
    content = ring(2, 1)
    write_peers(spawn, content, collector=f"tcp://127.0.0.1:{spawn.port()}")
    collector = spawn.orchestrator("collect", "peers.toml", "--out", "run")
    wait_for((tmp_path / "run" / "status.json").exists)
    nodes = spawn.agent(0), spawn.agent(1)
    wait_for_round(tmp_path / "run", 20)
    collector.kill()
    assert all("finished 300 rounds" in node.finish() for node in nodes)
    assert_same_bits(gathered(tmp_path, 0, 1), quiet_result(content))


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.long
def test_memory_is_flat_with_a_dead_neighbor_and_no_collector(spawn):
    content = topology(agents=3, rounds=10**6, network={"silence_timeout_s": 2}, sample_every=5)
    write_peers(spawn, content, collector=f"tcp://127.0.0.1:{spawn.port()}")
    watched, _, victim = (spawn.agent(i) for i in range(3))
    wait_for(lambda: "started" in watched.output)
    victim.kill()

    def memory_at(t):
        folder = spawn.folder / "out0" / "checkpoints"
        wait_for(lambda: any(int(p.stem[6:]) >= t for p in folder.glob("round-*")), 800)
        return psutil.Process(watched.pid).memory_info().rss

    memory = [memory_at(10_000), memory_at(100_000)]
    print("resident MB at rounds 10,000 and 100,000:", np.round(np.divide(memory, 1e6), 2))
    assert memory[1] - memory[0] < 1e6 and "lost agent 2" in watched.output
