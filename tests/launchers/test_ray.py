"""A real Ray cluster of two hosts, neither of which can see the orchestrator's files."""

import importlib.util
import secrets
import shutil
import signal
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.harness import ROOT, events, final, read_json, wait_for, write_toml
from tests.launchers import projects
from tests.launchers.commands import local_result
from tests.launchers.namespaces import Lab, ipv4
from tests.neural import training

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(600)]

HEAD = f"{ipv4(0)}:6379"

# `ray start`, without its habit of asking for the route to a public address to learn its own.
_START = """\
from ray._private import ray_constants, services
from ray.scripts.scripts import main
ray_constants.ENABLE_RAY_CLUSTER = True
services.get_node_ip_address = lambda *_: {address!r}
main()
"""


class Cluster:
    def __init__(self, lab, home, scratch):
        self.lab, self.home, self._scratch = lab, home, scratch
        # Without this file, Ray's head asks for cloud metadata even with its statistics off.
        (scratch / "ray_bootstrap_config.yaml").write_text("{}")
        self._variables = {
            "HOME": str(scratch),
            "TMPDIR": str(scratch),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # the same habit, in Ray's other processes
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_memory_monitor_refresh_ms": "0",
        }

    def boot(self, host):
        head = ["--head", "--port=6379", "--include-dashboard=false"]
        command = [sys.executable, "-c", _START.format(address=ipv4(host)), "start"]
        command += ["--address", HEAD] if host else head
        command += [f"--node-ip-address={ipv4(host)}", "--disable-usage-stats", "--num-cpus=1"]
        command += ["--object-store-memory=200000000"]
        self.lab.start(host, *command, hiding=self.home, **self._variables).finish()

    def orchestrate(self, *arguments, address=HEAD):
        command = ["p2p-orchestrator", *arguments, "--on", "ray", "--address", address]
        return self.lab.start(0, *command, **self._variables)

    def nodes(self, host):
        found = []
        for pid in self.lab.pids(host):
            with suppress(psutil.Error):
                if "--peers" in (process := psutil.Process(pid)).cmdline():
                    found.append(process)
        return found

    def assert_clean(self):
        wait_for(lambda: not (self.nodes(0) or self.nodes(1) or [*self._scratch.glob("p2p-*")]))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    if importlib.util.find_spec("ray") is None:
        pytest.skip("needs the ray extra")
    folder = tmp_path_factory.mktemp("ray")
    (home := folder / "home").mkdir()
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))  # a short path
        lab = stack.enter_context(Lab(folder))
        lab.build(2)
        cluster = Cluster(lab, home, Path(scratch))
        cluster.boot(0)
        cluster.boot(1)
        yield cluster


def _advance(run, out, rounds):
    def reached():
        assert run.poll() is None, run.output
        return read_json(out / "status.json").get("round", 0)

    target = reached() + rounds
    wait_for(lambda: reached() >= target, timeout_s=180)


def test_the_grid_of_625_gives_the_bits_of_the_local_run(cluster, tmp_path):
    grid, out = ROOT / "examples/paper-grid.toml", cluster.home / "grid"
    cluster.orchestrate("run", grid, "--rounds", 200, "--out", out).finish(timeout_s=300)

    assert read_json(out / "summary.json")["status"] == "finished"
    assert np.array_equal(final(out), local_result(grid, tmp_path / "local", "--rounds", 200))
    logs = "".join(path.read_text() for path in out.glob("logs/*.log"))
    assert all(f"listening on tcp://{ipv4(host)}:" in logs for host in (0, 1))
    assert logs.count("finished 200 rounds") == 2
    cluster.assert_clean()


def test_a_torch_model_gives_the_bits_of_the_local_run_and_a_gpu_is_asked_for(cluster, tmp_path):
    if importlib.util.find_spec("torch") is None:
        pytest.skip("needs the torch extra")
    nets = shutil.copy(training.NETS, cluster.home)
    keys = {"model": f"{nets}:Tied", "dataset": f"{nets}:tokens"}
    source = write_toml(cluster.home / "net.toml", training.content(None, rounds=30, **keys))
    cluster.orchestrate("run", source, "--out", out := cluster.home / "net").finish(timeout_s=300)
    assert np.array_equal(final(out), local_result(source, tmp_path / "local"))
    assert (out / "model.safetensors").exists() and (out / "nodes/agent-0/model-code").is_dir()

    run = cluster.orchestrate("run", source, "--set", "problem.device=cuda", "--out", f"{out}-gpu")
    assert run.wait(120) == 2 and "the Ray cluster has no GPU" in run.output
    cluster.assert_clean()


def test_the_grid_survives_a_killed_worker_and_a_killed_node(cluster):
    grid, out = ROOT / "examples/paper-grid.toml", cluster.home / "killed"
    paced = ["--set", "network.min_round_s=0.05", "--set", "network.silence_timeout_s=60"]
    run = cluster.orchestrate("run", grid, "--rounds", 400, *paced, "--out", out)
    for host, victim in [(1, psutil.Process.parent), (0, lambda node: node)]:
        _advance(run, out, 60)
        wait_for(lambda: len({path.parent for path in out.glob("checkpoints/*/*.ckpt")}) == 2)
        (node,) = cluster.nodes(host)
        victim(node).kill()
        wait_for(lambda host=host: len(events(out, "resumed")) == 2 - host)
    run.finish(timeout_s=300)

    summary = read_json(out / "summary.json")
    assert (summary["rounds"], summary["lost"], len(final(out))) == (400, [], 625)
    logs = "".join(path.read_text() for path in out.glob("logs/*.log"))
    assert "its Ray worker died" in logs and "killed by signal 9" in logs
    cluster.assert_clean()


def test_an_oracle_is_shipped_and_an_interrupted_or_killed_run_goes_on_exactly(cluster, tmp_path):
    source = projects.with_oracle(cluster.home, rounds=200, network={"min_round_s": 0.05})
    run = cluster.orchestrate("run", source, "--out", out := cluster.home / "oracle")
    _advance(run, out, 1)
    run.send_signal(signal.SIGINT)
    run.finish(130)
    cluster.assert_clean()

    run = cluster.orchestrate("resume", out, address="auto")
    _advance(run, out, 30)
    run.kill()
    cluster.assert_clean()

    cluster.orchestrate("resume", out).finish()
    assert len(events(out, "resumed")) == 4
    assert np.array_equal(final(out), local_result(source, tmp_path / "local"))


def test_a_head_that_is_not_there_is_bad_input(cluster):
    example = ROOT / "examples/sensing.toml"
    run = cluster.orchestrate("run", example, address=f"{ipv4(1)}:9")
    assert f"cannot reach a Ray cluster at {ipv4(1)}:9" in run.finish(2)


def test_an_oracle_that_fails_on_a_worker_is_bad_input(cluster):
    source = projects.with_oracle(cluster.home / "broken")
    source.with_name("helper.py").write_text("import absent_library")
    run = cluster.orchestrate("run", source, "--out", cluster.home / "broken/run")
    assert "No module named 'absent_library'" in run.finish(2)
    cluster.assert_clean()


def test_the_others_finish_when_a_whole_machine_is_lost(cluster):
    """It comes last, since it leaves the cluster with one host."""
    network = ["--set", "network.min_round_s=0.02", "--set", "network.silence_timeout_s=3"]
    out = cluster.home / "machine"
    run = cluster.orchestrate("run", ROOT / "examples/sensing.toml", *network, "--out", out)
    _advance(run, out, 1)
    cluster.lab.power_off(1)
    run.finish()

    summary = read_json(out / "summary.json")
    assert (summary["status"], len(summary["lost"]), len(final(out))) == ("degraded", 6, 6)
