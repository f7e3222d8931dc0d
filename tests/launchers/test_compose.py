"""Compose against a real Docker engine."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import sysconfig
import urllib.request
import zipfile
from contextlib import ExitStack
from importlib.util import find_spec

import numpy as np
import pytest

from benchmarks.field import follow, network_of, synthetic
from orchestrator.launchers.local import reserve_port
from p2p_agent.problems.field.history import History
from tests.harness import ROOT, events, final, read_json, wait_for, write_toml
from tests.launchers import projects, stand_in
from tests.launchers.commands import local_result, orchestrate, require, sh, succeeds

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(1500)]

V1 = ["docker-compose"]
PACKAGED = ("p2p_agent", "orchestrator", "examples")


@pytest.fixture(scope="module")
def environment():
    require("docker", "docker-compose", "debootstrap", "git")
    if not succeeds("docker", "info"):
        pytest.skip("needs a running Docker engine")
    image = f"p2p-agent-test:{secrets.token_hex(4)}"
    yield os.environ | {
        "P2P_AGENT_BASE": stand_in.base_image(),
        "P2P_AGENT_IMAGE": image,
        "DOCKER_BUILDKIT": "0",  # it would leave a cache behind
        "COMPOSE_HTTP_TIMEOUT": "300",
    }
    succeeds("docker", "rmi", image)


class Project(ExitStack):
    def __init__(self, folder, program, environment):
        """A generated project keeps the name that it was given, and a clone gets one."""
        super().__init__()
        self.folder, self.run, self._program = folder, folder / "runs/compose", program
        self.name, self.image = f"p2ptest{secrets.token_hex(4)}", environment["P2P_AGENT_IMAGE"]
        naming = {"COMPOSE_PROJECT_NAME": self.name}
        if (folder / ".env").exists():
            self.name, naming = (folder / ".env").read_text().rpartition("=")[2].strip(), {}
        with ExitStack() as holding:
            self.port = reserve_port(holding, "127.0.0.1")
        self._environment = environment | naming | {"P2P_AGENT_PORT": str(self.port)}
        self._log = folder.with_name("up.log")
        self.callback(self._remove)

    def __call__(self, *arguments):
        return sh(*self._program, *arguments, cwd=self.folder, env=self._environment)

    def down(self, *arguments):
        """Docker 20.10 can miscount a network's endpoints, and then never removes the empty one."""
        try:
            self("down", *arguments)
        except AssertionError as error:
            if "has active endpoints" not in str(error) or self._listed("ps", "-a"):
                raise

    def _remove(self):
        self.down("--volumes", "--timeout", 0)
        for kind in ("volume", "network"):
            for name in self._listed(kind, "ls"):
                succeeds("docker", kind, "rm", name)

    def _listed(self, *command):
        own = f"--filter=label=com.docker.compose.project={self.name}"
        return sh("docker", *command, "-q", own).split()

    def up(self, **variables):
        """The first project builds the image. A build is slow, so the others reuse it."""
        built = succeeds("docker", "image", "inspect", self.image)
        command = [*self._program, "up", *["--no-build"] * built]
        with self._log.open("w") as log:
            env = self._environment | variables
            options = {"cwd": self.folder, "env": env, "stdout": log, "stderr": log}
            self._up = subprocess.Popen(command, stdin=subprocess.DEVNULL, **options)
        self.callback(self._up.wait)
        self.callback(self._up.kill)

    @property
    def output(self):
        return self._log.read_text()

    def until(self, condition):
        wait_for(lambda: condition() or self._up.poll() is not None, timeout_s=600)
        assert condition(), self.output

    def advance(self, rounds):
        target = self._round() + rounds
        self.until(lambda: self._round() >= target)

    def _round(self):
        return read_json(self.run / "status.json").get("round", 0)

    def hurry(self, topology):
        path = self.folder / topology
        path.write_text(re.sub(r"min_round_s = \S+", "min_round_s = 0", path.read_text()))

    def finish(self):
        assert self._up.wait(300) == 0, self.output
        assert "Traceback" not in self.output, self.output
        assert (self.run / "summary.json").exists(), self.output
        return read_json(self.run / "summary.json")

    def container(self, service):
        labels = [f"project={self.name}", f"service={service}"]
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return json.loads(sh("docker", "inspect", sh("docker", "ps", "-aq", *filters)))[0]


@pytest.fixture
def project(environment):
    with ExitStack() as stack:

        def start(folder, program, **variables):
            return stack.enter_context(Project(folder, program, environment | variables))

        yield start


@pytest.fixture
def clone(tmp_path):
    """What a clone would hold if the working tree were committed."""
    folder = tmp_path / "clone"
    for name in sh("git", "ls-files", "-coz", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    sh("git", "init", cwd=folder)
    sh("git", "add", ".", cwd=folder)
    return folder


def test_a_fresh_clone_comes_up_stops_goes_on_and_equals_the_local_run(project, clone, tmp_path):
    demo = project(clone, V1)
    demo.up()
    demo.advance(20)

    link = re.compile(rf"http://127\.0\.0\.1:{demo.port}/\S*")
    demo.until(lambda: link.search(demo.output))
    browser = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
    )
    with browser.open(link.search(demo.output)[0], timeout=60) as page:
        assert b"<html" in page.read().lower()
    published = demo.container("collector")["NetworkSettings"]["Ports"]["8080/tcp"]
    assert {binding["HostIp"] for binding in published} == {"127.0.0.1"}

    agent = demo.container("agent-3")
    assert sh("docker", "exec", agent["Id"], "id", "-u") == "10001"
    volumes = {mount["Name"].partition("_")[2]: mount["RW"] for mount in agent["Mounts"]}
    assert volumes == {"agent-3": True, "peers": False}
    assert sh("docker", "exec", agent["Id"], "ls", "/peers") == "peers.toml"
    secret = sh("docker", "exec", agent["Id"], "cat", "/own/key").split('"')[1]
    assert secret not in demo.output + (demo.run / "peers.toml").read_text() + json.dumps(agent)

    demo.until(lambda: re.search(r"round \d+ of 1200", demo.output))
    demo("stop")
    assert demo.finish()["status"] == "interrupted"
    assert sh("git", "ls-files", "-mo", "--exclude-standard", cwd=clone) == ""
    demo.hurry("examples/compose.toml")
    demo.up()
    assert demo.finish()["status"] == "finished"
    assert len(events(demo.run, "resumed")) == 8
    assert "Open runs/compose/report.html" in demo.output
    assert "<title>Eight sensors, one lying" in (demo.run / "report.html").read_text()
    expected = local_result(clone / "examples/compose.toml", tmp_path / "local", code=clone)
    np.testing.assert_allclose(final(demo.run), expected, rtol=0, atol=1e-9)


def test_a_kill_a_new_address_and_a_disconnect_are_survived_and_reported(project, tmp_path):
    source = projects.with_oracle(
        tmp_path, agents=4, rounds=2000, network={"silence_timeout_s": 6, "min_round_s": 0.2}
    )
    orchestrate("deploy", "compose", source, "--out", tmp_path / "project")
    ring = project(tmp_path / "project", stand_in.compose_v2())
    network = f"{ring.name}_agents"

    def address(container):
        return container["NetworkSettings"]["Networks"][network]["IPAddress"]

    def reported(kind, agent):
        ring.until(lambda: any(event["agents"] == [agent] for event in events(ring.run, kind)))
        ring.advance(5)

    ring.up()
    ring.advance(5)
    victim = ring.container("agent-2")
    sh("docker", "kill", victim["Id"])
    reported("lost", 2)

    squatter = sh("docker", "run", "-d", "--network", network, ring.image, "sleep", 1500)
    ring.callback(sh, "docker", "rm", "--force", squatter)
    ring("start", "agent-2")
    assert address(ring.container("agent-2")) != address(victim)
    reported("rejoined", 2)

    cut = ring.container("agent-0")["Id"]
    sh("docker", "network", "disconnect", network, cut)
    reported("lost", 0)
    sh("docker", "network", "connect", "--alias", "agent-0", network, cut)
    # Stopped before they are in step, they would all go back to round 0 and finish exactly.
    for kind, agent in [("rejoined", 0), ("caught-up", 0), ("rejoined", 1), ("rejoined", 3)]:
        reported(kind, agent)

    ring("stop")
    ring.finish()
    ring.hurry("topology.toml")
    ring.up()
    summary = ring.finish()
    assert (summary["status"], summary["lost"], summary["rounds"]) == ("degraded", [], 2000)
    assert summary["final"]["error_max"] < 1  # from 6 at the start
    assert summary["final"]["disagreement"] < 0.1


def test_a_wheel_deploys_private_data_for_a_user_who_is_not_root(project, clone, tmp_path):
    sh(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", clone)  # through the sdist
    with zipfile.ZipFile(*(tmp_path / "dist").glob("*.whl")) as wheel:
        wheel.extractall(installed := tmp_path / "site-packages")
    source = projects.with_private_rows(tmp_path, rounds=50)
    orchestrate("deploy", "compose", source, "--out", tmp_path / "project", code=installed)
    for part in ("Dockerfile", ".dockerignore", "pyproject.toml", *PACKAGED):
        sh("diff", "-r", clone / part, tmp_path / "project" / part)  # so it builds as a clone does
    sh("chown", "-R", "1234:1234", source.parent, tmp_path / "project")
    sh("chmod", "-R", "go=", source.parent)
    sites = project(tmp_path / "project", V1, P2P_AGENT_USER="1234:1234")

    sites.up()
    assert sites.finish()["status"] == "finished"
    expected = local_result(source, tmp_path / "local", code=installed)
    np.testing.assert_allclose(final(sites.run), expected, rtol=0, atol=1e-9)
    assert {path.stat().st_uid for path in sites.folder.glob("runs/**/*")} == {1234}
    mounts = sites.container("agent-1")["Mounts"]
    assert [m["Source"] for m in mounts if m["Type"] == "bind"] == [f"{source.parent}/sites/1.csv"]

    sites.up(P2P_AGENT_KEEP_PAGE="1")
    sites.until(lambda: "The page stays up" in sites.output)
    link = re.search(r"http://127\S+(\?token=\S+)", sites.output)
    browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with browser.open(f"http://127.0.0.1:{sites.port}/status.json{link[1]}", timeout=60) as page:
        assert json.load(page)["status"] == "finished"
    sites("stop")
    assert sites.finish()["status"] == "finished"
    assert sites.container("collector")["State"]["ExitCode"] == 0
    (earlier,) = sites.folder.glob("runs/compose-*")
    assert np.array_equal(final(earlier), final(sites.run))
    assert not events(sites.run, "resumed")


def test_each_sensor_of_a_field_gets_only_its_own_readings(project, tmp_path):
    places, values = synthetic(4, 10)
    follow(network_of(tmp_path, places, values), tmp_path)
    for sensor, own in enumerate(values.T):
        lines = [f"{hour},{value}\n" for hour, value in enumerate(own)]
        (tmp_path / f"s{sensor}.csv").write_text("".join(["time,value\n", *lines]))
    graph = {"kind": "positions", "path": "places.csv"}
    problem = {"kind": "field", "data": "{sensor}.csv"}
    source = write_toml(tmp_path / "field.toml", {"graph": graph, "problem": problem})
    orchestrate("deploy", "compose", source, "--out", tmp_path / "project")
    sensors = project(tmp_path / "project", stand_in.compose_v2())
    sensors.up()
    assert sensors.finish()["field"]["times"] == 10
    mounts = sensors.container("agent-1")["Mounts"]
    assert [m["Source"] for m in mounts if m["Type"] == "bind"] == [f"{tmp_path}/s1.csv"]
    np.testing.assert_allclose(History(sensors.run).fits(), History(tmp_path).fits(), atol=1e-3)


# It asks for a home, a name and a cache folder, as libraries and `torch.optim` do.
NET = """\
import getpass
from pathlib import Path

import torch


def make():
    (Path.home() / ".cache" / getpass.getuser()).mkdir(parents=True, exist_ok=True)
    torch.optim.AdamW([torch.zeros(1, requires_grad=True)]).step()
    return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.ReLU(), torch.nn.Linear(8, 2))
"""


@pytest.mark.skipif(not find_spec("torch"), reason="needs PyTorch")
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the base has Python 3.11")
def test_pytorch_trains_for_a_user_whom_the_image_does_not_know(project, tmp_path):
    from safetensors.numpy import load_file

    (tmp_path / "net.py").write_text(NET)
    x = np.random.default_rng(0).normal(size=(600, 2))
    np.savez(tmp_path / "rows.npz", x_train=x, y_train=(x[:, 0] * x[:, 1] > 0).astype(int))
    problem = {"kind": "torch", "model": "net.py:make", "data": "rows.npz"}
    problem |= {"optimizer": "adamw", "learning_rate": 0.02}
    content = {"rounds": 200, "graph": {"kind": "complete", "agents": 2}, "problem": problem}
    source = write_toml(tmp_path / "net.toml", content)
    orchestrate("deploy", "compose", source, "--out", folder := tmp_path / "project")
    # An image with PyTorch takes minutes to build, so the containers borrow this environment's.
    borrowed = f"{sysconfig.get_path('purelib')}:/usr/local/lib/python3.11/dist-packages:ro"
    services = {
        name: {"volumes": [borrowed]} for name in ("setup", "collector", "agent-0", "agent-1")
    }
    (folder / "docker-compose.override.yml").write_text(json.dumps({"services": services}))
    sites = project(folder, stand_in.compose_v2(), P2P_AGENT_USER="1234:1234")

    sites.up()
    summary = sites.finish()
    assert summary["status"] == "finished" and summary["model"]["accuracy"] > 0.85
    weights = load_file(sites.run / "model.safetensors")
    assert weights["0.weight"].shape == (8, 2)
    assert summary["sent_bytes"] > 2 * 200 * sum(array.nbytes for array in weights.values())
    assert summary["slow_links"] is None
