"""What `deploy` writes and refuses, with nothing started."""

import os
import re
import shutil
import stat
import sys
import tomllib

import pytest
import yaml

from orchestrator.commands.deploy import command
from orchestrator.launchers import compose
from orchestrator.launchers.compose_setup import prepare
from orchestrator.launchers.user_files import UserFiles
from orchestrator.runs.starting import Setting
from orchestrator.topology.network import load_network
from p2p_agent.errors import InputError
from p2p_agent.files.results import holding, write_results
from p2p_agent.settings.peers import read_peers
from p2p_agent.transport.keys import read_key
from tests.harness import ROOT, topology, write_toml
from tests.launchers import projects
from tests.launchers.commands import sh


def deploy(*arguments):
    assert command([*map(str, arguments)], standalone_mode=False) == 0


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def test_the_root_compose_file_is_the_output_of_deploy_compose(tmp_path):
    deploy("compose", ROOT / "examples/compose.toml", "--out", tmp_path)
    written, root = (folder / "docker-compose.yml" for folder in (tmp_path, ROOT))
    assert written.read_text() == root.read_text(), f"copy {written} to the root"


def test_paths_stay_text_in_the_compose_file(tmp_path):
    source = projects.with_oracle(tmp_path / "a\\b: {c}\n😀")
    deploy("compose", source, "--out", out := tmp_path / "out")
    services = yaml.safe_load((out / "docker-compose.yml").read_text())["services"]
    mounts = {m["target"]: m["source"] for m in services["agent-1"]["volumes"][2:]}
    assert mounts == {
        f"/input/files/{name}": str(source.with_name(name)).replace("$", "$$")
        for name in ("oracle.py", "helper.py", "target.txt")
    }
    copy = tomllib.loads((out / "topology.toml").read_text())
    assert (copy["name"], copy["problem"]["oracle"]) == (projects.AWKWARD, "files/oracle.py:make")


def test_projects_in_folders_of_one_name_get_names_of_their_own(tmp_path):
    source, names = projects.with_oracle(tmp_path), set()
    for out in (tmp_path / "a/deploy", tmp_path / "b/deploy"):
        deploy("compose", source, "--out", out)
        names |= {
            *re.findall(r"(?m)^COMPOSE_PROJECT_NAME=(\w[a-z0-9-]+)$", (out / ".env").read_text())
        }
    assert len(names) == 2


def test_mounts_follow_a_project_that_moves_whole(tmp_path):
    source = projects.with_private_rows(tmp_path)
    deploy("compose", source, "--out", source.parent / "deploy")
    out = source.parent.rename(tmp_path / "moved") / "deploy"
    services = yaml.safe_load((out / "docker-compose.yml").read_text())["services"]
    (mount,) = services["agent-1"]["volumes"][2:]
    assert (out / mount["source"]).samefile(tmp_path / "moved/sites/1.csv")


def test_a_known_data_set_is_mounted_where_the_image_looks_for_it(tmp_path, monkeypatch):
    monkeypatch.setattr(compose, "known_folder", lambda name: tmp_path / name)
    source = ROOT / "examples/fashion-mnist.toml"
    network = load_network(source, {})
    compose.write_project(tmp_path, source, network, [list(network.graph)])
    services = yaml.safe_load((tmp_path / "docker-compose.yml").read_text())["services"]
    data = re.search(r"P2P_AGENT_DATA=(\S+)", (ROOT / "Dockerfile").read_text())[1]
    for name in ("agent-0", "collector"):
        assert services[name]["volumes"][-1]["target"] == f"{data}/fashion-mnist"


def test_each_host_gets_its_own_key_and_only_its_own_rows(tmp_path):
    source = projects.with_private_rows(tmp_path)
    (hosts := tmp_path / "hosts.txt").write_text("# lab\r\nA.lab=10.0.0.5\r\nfd00::2, a.lab:7102")
    deploy("hosts", source, "--hosts-file", hosts, "--out", out := tmp_path / "out")

    for agent, name in enumerate(["a.lab+7101", "fd00__2", "a.lab+7102"]):
        peers, key = read_peers(out / name / "peers.toml"), read_key(out / name / "secret.key")
        assert peers.by_id[agent].public_key == key.public
        assert stat.S_IMODE((out / name / "secret.key").stat().st_mode) == 0o600
        assert [f for f in files_in(out) if key.secret in (out / f).read_text()] == [
            f"{name}/secret.key"
        ]
        assert files_in(out / name / "files") == {f"{agent}.csv"}
        assert peers.problem.files([agent]) == [out / name / f"files/{agent}.csv"]
    addresses = [peer.address for peer in peers.peers] + [peers.collector]
    assert addresses == [
        f"tcp://{place}" for place in ["a.lab:7101", "[fd00::2]:7101", "a.lab:7102", "a.lab:7100"]
    ]
    assert "--listen tcp://10.0.0.5:7101" in (out / "a.lab+7101/start.sh").read_text()


def test_heavy_data_keeps_its_path(tmp_path):
    network = load_network(projects.with_private_rows(tmp_path), {})
    user_files = UserFiles(network.topology, [0, 1, 2], max_bytes=100)
    assert user_files.too_heavy and not user_files.files([0])
    assert user_files.relocate(network.topology).problem.data == network.topology.problem.data


def test_names_and_paths_stay_text_in_a_unit(tmp_path):
    source = write_toml(tmp_path / "net.toml", topology(name="50%h\nUser=root\\"))
    prefix = '/srv/$a %h "b"\\c'
    deploy(
        "hosts", source, "--hosts", "a", "--prefix", f"/tmp/..{prefix}/.", "--out", tmp_path / "out"
    )
    unit = tmp_path / "out/a/p2p-agent-7101.service"
    lines = unit.read_text().splitlines()
    assert r'Description=p2p-agent run "50%%h\nUser=root\": agents 0-3' in lines
    assert r'WorkingDirectory=/srv/$a %%h "b"\c/a' in lines
    assert r'Environment="PATH=/srv/$a %%h \"b\"\\c/venv/bin:/usr/local/bin:/usr/bin"' in lines
    if shutil.which("systemd-analyze"):
        debug = os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}
        understood = sh("systemd-analyze", "verify", unit, env=debug)
        assert f"WorkingDirectory: {prefix}/a\n" in understood
        assert f"Environment: PATH={prefix}/venv/bin:" in understood
        assert f"ReadWritePaths: {prefix}/a\n" in understood


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ([], "--hosts: name at least one host"),
        (["--hosts", "a,b,A"], "--hosts: A: tcp://a:7101 is taken"),
        (["--hosts", "a:7100"], "the collector: tcp://a:7100 is taken"),
        (["--hosts", "a,b,c,d,e"], "e: this topology can use at most 4 hosts"),
        (["--hosts", "a:70000"], "a:70000: the port should be from 1 to 65535"),
        (["--hosts", "a:"], "the port should be"),
        (["--hosts", "me@a"], "me@a: should be a host name"),
        (["--hosts", "../a"], "should be a host name"),
        (["--hosts", "tcp://a:7000"], "should be a host name"),
        (["--hosts", "10.0.0.256"], "should be a host name"),
        (["--hosts", "[fd00::zz]"], "should be a host name"),
        (["--hosts", "fe80::1%eth0"], "should be a host name"),
        (["--hosts", "0.0.0.0"], "others cannot reach that"),
        (["--hosts", "a=b"], "should be an IP address or *"),
        (["--hosts", "a,localhost"], "localhost: a cannot reach a loopback address"),
        (["--hosts-file", "absent.txt"], "absent.txt: no such file"),
        (["--hosts-file", "hosts.txt"], "hosts.txt, line 2: b:x: the port"),
        (["--hosts", "a", "--collector", "b c"], "--collector: b c: should be a host name"),
        (["--hosts", "a", "--prefix", "opt"], "--prefix opt: should be an absolute path"),
        (["--hosts", "a", "--user", "a\nb"], "is not a user's name"),
    ],
)
def test_a_bad_host_list_is_named_and_writes_nothing(tmp_path, monkeypatch, arguments, complaint):
    monkeypatch.chdir(tmp_path)
    write_toml(tmp_path / "net.toml", topology())
    (tmp_path / "hosts.txt").write_text("a\nb:x\n")
    with pytest.raises(InputError, match=re.escape(complaint)):
        deploy("hosts", "net.toml", *arguments)
    assert not (tmp_path / "deploy").exists()


@pytest.mark.parametrize("kind", [["compose"], ["hosts", "--hosts", "a"]], ids=lambda k: k[0])
def test_a_used_folder_is_left_alone(tmp_path, kind):
    source = write_toml(tmp_path / "net.toml", topology())
    with pytest.raises(InputError, match="not an empty folder"):
        deploy(*kind, source, "--out", tmp_path)
    assert files_in(tmp_path) == {"net.toml"}


def test_setup_goes_on_with_an_unfinished_run_and_never_overwrites_another(tmp_path):
    run, checkpoints = tmp_path / "work/runs/compose", tmp_path / "volumes/agent-0/run"
    (tmp_path / "input").mkdir()
    (tmp_path / "peers").mkdir()

    def up(**changes):
        write_toml(tmp_path / "input/topology.toml", topology(**changes))
        words = prepare(tmp_path, [[0, 1], [2, 3]], os.getuid(), os.getgid())
        return words.split()[0], read_peers(tmp_path / "peers/peers.toml")

    word, first = up()
    checkpoints.mkdir()
    assert word == "Starting" and up() == ("Going", first)
    with holding(run):
        assert up(seed=1) == ("The", first)
    write_results(run, {"status": "finished"}, None)
    word, longer = up(rounds=300)
    assert (word, longer.run_id, checkpoints.exists()) == ("Going", first.run_id, True)

    word, again = up(rounds=300)
    assert (word, again.peers, checkpoints.exists()) == ("Starting", first.peers, False)
    assert up(rounds=300, seed=1)[0] == "Starting"
    kept = {read_peers(path).run_id for path in run.parent.glob("compose-*/peers.toml")}
    assert kept == {first.run_id, again.run_id}
    with pytest.raises(InputError, match=r"has agents 0-4, but \S+ starts agents 0-3"):
        up(agents=5)


def test_two_folders_with_the_same_volumes_each_keep_their_checkpoints(tmp_path):
    """As two clones of the repository have, or a project and its copy."""
    own = tmp_path / "volumes/agent-0/run"
    for name in ("input", "peers", "a", "b"):
        (tmp_path / name).mkdir()
    write_toml(tmp_path / "input/topology.toml", topology())

    def up(folder):
        (tmp_path / "work").unlink(missing_ok=True)
        (tmp_path / "work").symlink_to(folder)
        word = prepare(tmp_path, [[0, 1, 2, 3]], os.getuid(), os.getgid()).split()[0]
        found = [path.name for path in own.glob("*.ckpt")]
        own.mkdir(exist_ok=True)
        (own / f"{folder}.ckpt").touch()
        return word, found

    assert [up("a"), up("b")] == [("Starting", [])] * 2
    assert [up("a"), up("b")] == [("Going", ["a.ckpt"]), ("Going", ["b.ckpt"])]
    with holding(own), pytest.raises(InputError, match="agents of another run"):
        up("a")
    assert up("b") == ("Going", ["b.ckpt"])


def test_without_ray_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    monkeypatch.delitem(sys.modules, "orchestrator.launchers.ray", raising=False)
    with pytest.raises(InputError, match=re.escape("p2p-agent[ray]")):
        Setting(on="ray").launcher()
