"""Views read a folder in bounded time, whatever state it is in."""

import base64
import json
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from scipy.spatial import KDTree

from orchestrator.monitor import layout
from orchestrator.monitor.reading import history
from orchestrator.monitor.reading.curves import read_curves
from orchestrator.monitor.reading.events import Tail, condensed
from orchestrator.monitor.reading.members import Member
from orchestrator.monitor.reading.status import RunStatus, read_status
from orchestrator.monitor.reading.stragglers import Stragglers
from orchestrator.monitor.web.feed import Feed
from tests.monitor.folders import add_event, node, status, write_history, write_metrics, write_run


def test_a_long_history_is_thinned_but_keeps_both_ends(tmp_path):
    write_metrics(tmp_path, 50)
    assert read_curves(tmp_path)["round"] == list(range(1, 51))
    write_metrics(tmp_path, 100_000)
    curves = read_curves(tmp_path)
    assert 500 <= len(curves["round"]) <= 1017
    assert curves["round"][:3] == [1, 2, 3] and curves["round"][-1] == 100_000
    assert np.diff(curves["round"]).max() < 300
    assert "gap_mean" not in curves


def test_torn_and_damaged_rows_are_left_out(tmp_path):
    (tmp_path / "metrics.csv").write_bytes(b"round,error_max\n1,2\n\xff\n2,x\n3,inf\n4,5\n5,0.1")
    assert read_curves(tmp_path) == {"round": [1, 3, 4], "error_max": [2, None, 5]}


def test_a_torn_event_is_told_once_it_is_whole(tmp_path):
    tail, path = Tail(tmp_path), tmp_path / "events.jsonl"
    add_event(tmp_path, "fault", [1], "broke")
    line = path.read_bytes()
    path.write_bytes(b"[]\n\xff\n" + line[:20])
    assert tail.read() == []
    path.write_bytes(b"[]\n\xff\n" + line)
    assert [event.text for event in tail.read()] == ["broke"]
    assert tail.read() == []


def test_a_loss_is_told_once_however_many_neighbors_tell_it(tmp_path):
    for kind in ("lost", "lost", "lost", "rejoined", "rejoined", "lost"):
        add_event(tmp_path, kind, [3], kind)
    assert [event.kind for event in Tail(tmp_path).read()] == ["lost", "rejoined", "lost"]


def test_agents_of_one_node_are_lost_together(tmp_path):
    for agent in (0, 1):
        add_event(tmp_path, "lost", [agent], "lost")
    assert len(Tail(tmp_path).read()) == 2
    assert len(Tail(tmp_path, node_of=lambda _: 0).read()) == 1


def test_a_flood_of_suspects_is_one_event(tmp_path):
    for agent in range(50):
        add_event(tmp_path, "suspect", [agent], "looks poisoned")
    events = Tail(tmp_path).read()
    assert [event.text for event in condensed(events)] == ["50 look poisoned: agents 0-49"]
    assert list(condensed(events[:2])) == events[:2]


@pytest.mark.parametrize(
    "name", ["status.json", "peers.toml", "metrics.csv", "events.jsonl", "history.npz"]
)
@pytest.mark.parametrize("content", [None, b"", b"\xff\x00PK", b'{"nodes": 3}\n', "half"])
def test_a_damaged_file_costs_only_its_own_part(tmp_path, name, content):
    def parts():
        feed = Feed(tmp_path)
        feed.refresh()
        return {key: json.loads(part.partition(b"data: ")[2]) for key, part in feed.parts.items()}

    write_run(tmp_path)
    add_event(tmp_path, "fault", [1], "broke")
    sound, path = parts(), tmp_path / name
    if content is None:
        path.unlink()
    else:
        whole = path.read_bytes()
        path.write_bytes(whole[: len(whole) // 2] if content == "half" else content)
    damaged = parts()
    own = {"peers.toml": "network", "metrics.csv": "curves", "events.jsonl": "events"}
    for file, part in own.items():
        assert (damaged[part] == sound[part]) == (file != name)
    assert (damaged["status"]["round"] == 50) == (name != "status.json")


def test_a_summary_stands_in_for_a_missing_status(tmp_path):
    assert read_status(tmp_path) is None
    (tmp_path / "summary.json").write_text('{"status": "finished", "rounds": 9}')
    assert (read_status(tmp_path).ended, read_status(tmp_path).round) == (True, 9)


def blamed(nodes, pace_s=0.0, **changes):
    found = Stragglers(lambda: pace_s).find(RunStatus.model_validate(status(nodes, **changes)))
    return [straggler.node.agents for straggler in found]


def chain(**numbers):
    """0 waits for 1, which waits for 2."""
    return [node([0], "waiting", [1], **numbers), node([1], "waiting", [2], **numbers), node([2])]


def test_a_wait_is_blamed_on_the_end_of_the_chain():
    assert blamed(chain(stalled_s=4)) == [[2]]
    assert blamed(chain(stalled_s=0.01)) == []


def test_a_slow_agent_is_named_though_each_wait_is_short():
    assert blamed(chain(stalled_s=0.05, waited_s=9)) == [[2]]
    all_wait_alike = [*chain(stalled_s=0.05, waited_s=9)[:2], node([2], waited_s=8)]
    assert blamed(all_wait_alike) == []


def test_keeping_the_pace_is_not_slow():
    nodes = chain(stalled_s=0.05, waited_s=9)
    assert blamed(nodes, pace_s=0.2, rounds_per_second=5) == []
    assert blamed(nodes, pace_s=0.2, rounds_per_second=1) == [[2]]


def test_the_strip_tells_waits_from_gaps_and_holdups(tmp_path):
    wait_s, held_s = np.full((2, 16, 3), np.nan)
    wait_s[:3, 0], wait_s[:3, 1], wait_s[0, 2], held_s[1, 2] = 0, 5, 0, 2
    write_history(tmp_path, wait_s, held_s)
    strip = history.strip(tmp_path, lost=[2], pace_s=0)
    assert (strip["rows"], strip["columns"]) == (3, 3)
    expected = [1, 1, 1, *[history.LEVELS] * 3, 1, history.HELD, history.GAP]
    assert list(base64.b64decode(strip["cells"])) == expected
    only_behind = history.strip(tmp_path, lost=[], pace_s=0)
    assert base64.b64decode(only_behind["cells"])[-1] == history.NOT_YET


def laid_out(graph):
    members = [Member(id=agent, neighbors=list(graph[agent])) for agent in sorted(graph)]
    return layout.positions(members, layout.edges(members))


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph(2),
        nx.cycle_graph(30),
        nx.star_graph(60),
        nx.complete_graph(12),
        nx.balanced_tree(3, 3),
        nx.random_regular_graph(4, 100, seed=1),
    ],
    ids=str,
)
def test_no_agent_hides_another(graph):
    points = laid_out(graph)
    assert np.abs(points - 0.5).max() <= 0.5 + 1e-9
    assert KDTree(points).query(points, k=2)[0][:, 1].min() > 0.25 / np.sqrt(len(graph))


def test_a_layout_of_10_000_agents_builds_no_dense_matrix():
    graph = nx.random_regular_graph(3, 10_000, seed=1)
    laid_out(nx.star_graph(5))  # scipy's import is not the layout's memory
    tracemalloc.start()
    try:
        assert laid_out(graph).shape == (10_000, 2)
        assert tracemalloc.get_traced_memory()[1] < 10_000**2 / 2
    finally:
        tracemalloc.stop()
