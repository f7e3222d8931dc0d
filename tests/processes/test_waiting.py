"""What real nodes and their collector say of the bytes that they sent, and of their waits."""

import numpy as np
import pytest

from benchmarks.slow_links.links import Links
from p2p_agent.transport.keys import new_key, write_key
from tests.harness import events, read_json, topology, write_toml
from tests.processes.by_hand import write_peers

ORACLE = """
import time

def make(agent_id, rng):
    return lambda x: time.sleep({slow_s} * (agent_id == 0)) or x - 1
"""


def run_on(spawn, links, content):
    """Return the output and the summary of the collector, and then of each node."""
    count, folder = len(links.ports), spawn.folder
    *keys, own = [new_key() for _ in range(count + 1)]
    line = {"collector": f"tcp://127.0.0.1:{spawn.port()}", "collector_key": own.public}
    peers = write_peers(spawn, content, keys, **line)
    write_key(folder / "key", own)
    started = {"run": spawn.orchestrator("collect", "peers.toml", "--key", "key", "--out", "run")}
    for site, key in enumerate(keys):
        for entry in peers["peers"]:
            entry["address"] = f"tcp://127.0.0.1:{links.port(site, entry['id'])}"
        write_key(folder / f"key{site}", key)
        path = write_toml(folder / f"peers{site}.toml", peers)
        started[f"out{site}"] = spawn.agent(site, "--key", f"key{site}", peers=path)
    return [(p.finish(), read_json(folder / out / "summary.json")) for out, p in started.items()]


def pair(tmp_path, dimension, rounds, slow_s=0):
    (tmp_path / "oracle.py").write_text(ORACLE.format(slow_s=slow_s))
    problem = {"kind": "python", "oracle": f"{tmp_path}/oracle.py:make", "dimension": dimension}
    return topology(agents=2, rounds=rounds, problem=problem, attacks=[])


def test_narrow_links_are_named_early_and_at_the_end_and_all_bytes_are_counted(spawn, tmp_path):
    with Links(2, [10**6] * 2, delay_s=0) as links:
        told = run_on(spawn, links, pair(tmp_path, 100_000, 10))
    for output, summary in told:
        assert summary["waiting_share"] > 1 / 3
        assert summary["slow_links"].endswith("slow links; try algorithm.bits = 4")
        assert output.count("waiting for slow links") == 2
    assert len(events(tmp_path / "run", "slow-links")) == 1
    whole, *parts = (summary["sent_bytes"] for _, summary in told)
    assert whole == sum(parts) == pytest.approx(links.carried, rel=0.02)


def test_long_links_are_named_though_messages_are_short_and_fewer_bits_would_not_help(
    spawn, tmp_path
):
    with Links(2, [10**6] * 2, delay_s=0.1) as links:
        told = run_on(spawn, links, pair(tmp_path, 6, 70))
    assert all(summary["slow_links"].endswith("slow links") for _, summary in told)
    assert told[0][1]["dropped"] == {}  # measuring a round trip alarms nobody


def test_under_privacy_long_links_are_named_too(spawn, tmp_path):
    x = np.random.default_rng(0).normal(size=(600, 2))
    np.savez(tmp_path / "rows.npz", x_train=x, y_train=x[:, 0])
    problem = {"kind": "least-squares", "data": str(tmp_path / "rows.npz")}
    content = topology(agents=3, rounds=70, problem=problem, attacks=[], privacy={})
    with Links(3, [10**6] * 3, delay_s=0.1) as links:
        told = run_on(spawn, links, content)
    assert all(summary["slow_links"].endswith("slow links") for _, summary in told)
    assert 0 < told[0][1]["sent_bytes"] < links.carried


def test_under_privacy_what_is_still_on_its_way_is_not_sent_again(spawn, tmp_path):
    x = np.random.default_rng(0).normal(size=(900, 250))
    np.savez(tmp_path / "rows.npz", x_train=x, y_train=np.arange(900) % 100)
    problem = {"kind": "softmax", "data": str(tmp_path / "rows.npz"), "finish": "never"}
    privacy = {"min_rows_per_term": 0}
    content = topology(agents=3, rounds=4, problem=problem, attacks=[], privacy=privacy)
    with Links(3, [4 * 10**5] * 3, delay_s=0) as links:
        narrow = run_on(spawn, links, content)[0][1]["sent_bytes"]
    write_toml(tmp_path / "net.toml", content)
    spawn.orchestrator("run", "net.toml", "--out", "near").finish()
    assert narrow < 1.3 * read_json(tmp_path / "near/summary.json")["sent_bytes"]


def test_control_a_slow_oracle_is_not_taken_for_slow_links(spawn, tmp_path):
    with Links(2, [10**7] * 2, delay_s=0.01) as links:
        told = run_on(spawn, links, pair(tmp_path, 100_000, 8, slow_s=1))
    assert not any("slow links" in output for output, _ in told)
    run, slow, fast = (summary["waiting_share"] for _, summary in told)
    assert run == slow < 1 / 3 < fast


@pytest.mark.parametrize("private", [False, True])
def test_bytes_are_counted_on_across_a_resume(spawn, tmp_path, private):
    rows = "".join(f"{i % 7},{i % 11},{i % 7 - i % 11 + i % 3}\n" for i in range(300))
    (tmp_path / "rows.csv").write_text(f"a,b,y\n{rows}")
    problem = {"kind": "least-squares", "data": "rows.csv", "label": "y"}
    content = {"rounds": 300, "graph": {"kind": "ring", "agents": 3}, "problem": problem}
    write_toml(tmp_path / "net.toml", content | ({"privacy": {}} if private else {}))
    assert "slow links" not in spawn.orchestrator("run", "net.toml", "--out", "run").finish()
    before = read_json(tmp_path / "run/summary.json")["sent_bytes"]
    spawn.orchestrator("resume", "run", "--rounds", 400).finish()
    after = read_json(tmp_path / "run/summary.json")["sent_bytes"]
    parts = [read_json(path)["sent_bytes"] for path in tmp_path.glob("run/nodes/*/summary.json")]
    assert 0 < before < after == sum(parts) < 2 * before


def test_one_node_sends_nothing(spawn, tmp_path):
    write_toml(tmp_path / "net.toml", topology())
    spawn.orchestrator("run", "net.toml", "--nodes", 1, "--out", "run").finish()
    summary = read_json(tmp_path / "run/summary.json")
    assert (summary["sent_bytes"], summary["waiting_share"]) == (0, 0)
