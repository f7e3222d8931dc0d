"""Topology and peers files: what they mean, and what is said of their mistakes."""

from pathlib import Path

import pytest

from orchestrator.init.examples import examples
from orchestrator.topology.file import parse_changes, read_topology
from orchestrator.topology.network import dump_peers, load_network
from orchestrator.topology.placement import place
from p2p_agent.errors import InputError
from p2p_agent.graphs.ids import format_ids, parse_ids
from p2p_agent.settings.peers import read_peers
from p2p_agent.transport.keys import new_key
from tests.harness import topology, write_toml

FILE = """\
rounds = 10
[graph]
kind = "ring"
agents = 4
[problem]
kind = "quadratic"
[algorithm]
step = { scale = 1, decay = 0.8 }
[[attacks]]
kind = "constant"
value = 1
count = 1
[[attacks]]
kind = "sign-flip"
count = 2
"""


@pytest.mark.parametrize(
    ("graph", "agents", "edges"),
    [
        ({"kind": "ring", "agents": 15, "reach": 3}, 15, 45),
        ({"kind": "ring", "agents": 4, "reach": 9}, 4, 6),
        ({"kind": "ring", "agents": 1}, 1, 0),
        ({"kind": "grid", "rows": 2, "columns": 3}, 6, 7),
        ({"kind": "grid", "rows": 2, "columns": 3, "diagonals": True}, 6, 11),
        ({"kind": "complete", "agents": 5}, 5, 10),
        ({"kind": "star", "agents": 5}, 5, 4),
        ({"kind": "path", "agents": 5}, 5, 4),
        ({"kind": "geometric", "agents": 5, "radius": 2}, 5, 10),
        ({"kind": "random-regular", "agents": 10, "degree": 3}, 10, 15),
        ({"kind": "erdos-renyi", "agents": 5, "probability": 1}, 5, 10),
        ({"kind": "small-world", "agents": 10}, 10, 20),
        ({"kind": "edges", "edges": [[1, 2], [2, 5], [2, 1]]}, 3, 2),
        ({"kind": "edges", "edges": []}, 1, 0),
    ],
)
def test_each_kind_of_graph(graph, agents, edges):
    made = load_network(topology(graph=graph, attacks=[]), {}).graph
    assert (len(made), sum(map(len, made.values())) / 2) == (agents, edges)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rounds", "ronds", "line 1: ronds: unknown key; did you mean 'rounds'?"),
        ("agents", "agnets", "line 4: graph.agnets: unknown key; did you mean 'agents'?"),
        ('"ring"', '"rign"', "line 3: graph.kind: unknown kind 'rign'; did you mean 'ring'?"),
        ('kind = "ring"', "", "line 2: graph.kind: this key is required"),
        ("decay", "decai", "line 8: algorithm.step.decai: unknown key; did you mean 'decay'?"),
        ("scale = 1", "scale = -1", "line 8: algorithm.step.scale: should be greater than 0"),
        ("{ scale = 1, decay = 0.8 }", "-0.1", 'line 8: algorithm.step: should be "auto", a'),
        ("count = 2", "count = true", "line 15: attacks[1].count: should be a valid integer"),
        ("count = 2", "count = 4", "attacks[1]: asks for 4 agents, but only 3 are left"),
        ("count = 2", "agents = [4]", "attacks[1].agents: there is no agent 4"),
        ("value = 1\n", "", "attacks[0].value: this key is required"),
        ("rounds = 10", "rounds = ", "not valid TOML: Invalid value (at line 1"),
        ("rounds = 10", "format = 2\nrounds = 1", "line 1: format: this release reads format 1"),
        ("agents = 4", "agents = 1_000_000", "line 4: graph.agents: should be less than or equal"),
        ('"ring"\nagents = 4', '"complete"\nagents = 9999', "edges are over the limit"),
        ('"ring"\nagents = 4', '"edges"\nedges = [[0, 1], [2, 3]]', "from agent 0 to agents 2-3"),
        ('"quadratic"', '"python"\noracle = "no.py:make"\ndimension = 1', "there is no file"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_place(tmp_path, old, new, message):
    path = tmp_path / "mine.toml"
    path.write_text(FILE.replace(old, new))
    with pytest.raises(InputError) as error:
        load_network(path, {})
    assert str(error.value).startswith(str(path)) and message in str(error.value)


@pytest.mark.parametrize("key", ["algorithm.offset", "attacks.0.count", "algorithm.step.scale"])
def test_a_mistake_on_the_command_line_blames_no_line_of_the_file(tmp_path, key):
    path = tmp_path / "mine.toml"
    path.write_text(FILE + '[[baselines]]\nkind = "dsgd"\noffset = 4\n')
    with pytest.raises(InputError) as error:
        read_topology(path, {key: -1})
    assert str(error.value).startswith(f"{path}: ") and "not -1" in str(error.value)


def test_changes_switch_kinds_and_reach_into_lists(tmp_path):
    path = write_toml(tmp_path / "t.toml", topology())
    changes = parse_changes(["algorithm.step.scale=3", "algorithm.kind=dsgd", "attacks.0.count=2"])
    changed = load_network(path, changes).topology
    assert (changed.algorithm.kind, changed.algorithm.step.scale) == ("dsgd", 3)
    assert len(changed.attacks[0].agents) == 2
    with pytest.raises(InputError, match="no such place"):
        read_topology(path, {"attacks.5.count": 1})


@pytest.mark.parametrize("name", examples())
def test_examples_are_valid(name):
    assert read_topology(examples()[name], {}).rounds > 0


def test_packing_follows_the_graph():
    network = load_network(topology(graph={"kind": "grid", "rows": 16, "columns": 16}), {})
    groups = place(network, 16)
    node = {agent: index for index, group in enumerate(groups) for agent in group}
    crossing = sum(node[i] != node[j] for i in node for j in network.graph[i]) // 2
    assert {len(group) for group in groups} == {16}
    assert crossing == 96  # squares of 4 x 4; a node for each row would cut 240


def test_a_peers_file_reads_back_as_it_was_written(tmp_path):
    network = load_network(topology(name='"$x\n\\ é'), {})
    peers = network.peers([[0, 1], [2, 3]], ["tcp://[::1]:1", "ipc:///b"])
    (tmp_path / "peers.toml").write_text(dump_peers(peers))
    assert read_peers(tmp_path / "peers.toml").model_dump() == peers.model_dump()


def pair(first=None, **top):
    peers = [
        {"id": i, "address": f"tcp://127.0.0.1:{7000 + i}", "neighbors": [1 - i]} for i in (0, 1)
    ]
    peers[0] |= first or {}
    return {"rounds": 1, "problem": {"kind": "quadratic"}, "peers": peers} | top


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pair({"neighbors": []}), "agent 1 lists 0 as a neighbor, but agent 0 does not list 1"),
        (pair({"neighbors": [1, 9]}), "there is no agent 9"),
        (pair({"id": 1}), "agent 1 is listed twice"),
        (pair({"address": "localhost:1"}), "peers\\[0\\].address: should be tcp://HOST:PORT"),
        (pair({"address": "tcp://site.invalid:1"}), "insecure = true"),
        (pair(collector="tcp://site.invalid:1"), "the collector needs a key"),
        (pair({"public_key": new_key().public}), "give every agent a key, or none"),
        (pair({"public_key": "#" * 40}), "should be the 40 characters"),
    ],
)
def test_an_unsound_peers_file_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_peers(write_toml(tmp_path / "peers.toml", content))


def test_insecure_allows_other_machines_without_keys(tmp_path):
    content = pair({"address": "tcp://site.invalid:1"}, insecure=True)
    assert not read_peers(write_toml(Path(tmp_path, "peers.toml"), content)).keyed


def test_ids_as_people_write_them():
    assert format_ids(parse_ids("12, 0-3,2")) == "0-3,12"
    for text in ("", "3-1", "a", "-1", "0-9999999999"):
        with pytest.raises(InputError):
            parse_ids(text)
