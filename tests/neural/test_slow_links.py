"""Local steps and 4 bits on real processes: small versions of `benchmarks.local_steps`."""

import numpy as np
import pytest

import orchestrator
from tests.harness import events, final, read_json, wait_for, wait_for_round, write_toml
from tests.networks import run_blocks
from tests.neural.test_local_steps import RECIPES
from tests.neural.training import NETS, content, network

pytest.importorskip("torch")
pytestmark = pytest.mark.torch

FEW = {"local_steps": 25, "bits": 4}
OWN = {"optimizer": f"{RECIPES}:with_momentum", "options": {"norm": True, "dropout": 0.1}}


def test_as_accurate_with_150_times_fewer_bytes(rows, tmp_path):
    def summary(rounds, algorithm):
        topology = content(rows, None, rounds, algorithm, model=f"{RECIPES}:wide")
        return orchestrator.run(topology, out=tmp_path / str(rounds), nodes=2).summary

    each, few = summary(250, {}), summary(10, FEW)
    assert few["model"]["accuracy"] > each["model"]["accuracy"] - 0.01 > 0.96
    assert each["sent_bytes"] > 150 * few["sent_bytes"]


def test_a_resumed_run_has_the_bits_of_one_engine(rows, tmp_path):
    attack = {"kind": "label-flip"}
    orchestrator.run(content(rows, attack, 3, FEW, **OWN), out=tmp_path / "run", nodes=2)
    result = orchestrator.resume(tmp_path / "run", rounds=12)
    assert np.array_equal(final(result.folder), run_blocks(network(rows, attack, 12, FEW, **OWN)))
    assert result.summary["suspects"] == [2]


def test_a_killed_node_rejoins(rows, spawn, tmp_path):
    topology = content(rows, None, 10**4, FEW, **OWN)
    topology["graph"] = {"kind": "complete", "agents": 3}
    topology |= {"checkpoint_every": 2, "network": {"silence_timeout_s": 2}}
    run = spawn.orchestrator("run", write_toml(tmp_path / "net.toml", topology), "--out", "run")
    wait_for_round(folder := tmp_path / "run", 4)
    arguments = " ".join((node := run.nodes()["1"]).cmdline()).split()[1:]
    node.kill()
    wait_for(lambda: events(folder, "lost"))
    spawn("p2p-agent", *arguments, *["--resume"] * ("--resume" not in arguments))
    caught_up = wait_for(lambda: events(folder, "caught-up"))[0]["round"]
    wait_for_round(folder, caught_up + 10)
    run.terminate()
    run.finish(130)
    summary = read_json(folder / "summary.json")
    assert events(folder, "rejoined") and summary["suspects"] == []
    assert summary["final"]["accuracy_mean"] > 0.9


def test_under_masks_a_poisoned_site_leaves_itself_out(rows, tmp_path):
    keys = {"model": f"{NETS}:mlp", "partition": "iid"}
    topology = content(rows, {"kind": "label-flip"}, 15, {"local_steps": 25}, **keys)
    del topology["problem"]["concentration"]
    result = orchestrator.run(topology | {"privacy": {}}, out=tmp_path / "run", nodes=2)
    assert result.summary["suspects"] == [2] and result.summary["model"]["accuracy"] > 0.95
