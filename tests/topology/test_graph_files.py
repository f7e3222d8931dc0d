import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from orchestrator.topology import graph_files
from orchestrator.topology.network import load_network
from p2p_agent.errors import InputError
from tests.data.samples import write

WRITERS: dict[str, Callable[[Any, str], object]] = {
    "edge list": nx.write_edgelist,
    "csv": lambda graph, path: nx.write_edgelist(graph, path, delimiter=",", data=False),
    "graphml": nx.write_graphml,
    "gml": nx.write_gml,
    "json": lambda graph, path: write(path, json.dumps(nx.node_link_data(graph, edges="edges"))),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)


def read(content: str | bytes) -> "nx.Graph[int]":
    return graph_files.read_graph(Path(write("graph", content)))


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("shape", [nx.Graph, nx.DiGraph, nx.MultiGraph])
def test_ids_are_kept(kind: str, shape: Any) -> None:
    WRITERS[kind](shape([(7, 1), (1, 7), (1, 2), (2, 1), (2, 2)]), "graph")
    graph = graph_files.read_graph(Path("graph"))
    assert dict(graph.nodes.items()) == {1: {}, 2: {}, 7: {}}
    assert sorted(graph.edges) == [(1, 2), (1, 7)]


@pytest.mark.parametrize("kind", WRITERS)
def test_named_nodes_keep_their_names_and_links(kind: str) -> None:
    WRITERS[kind](nx.path_graph(["Genève", "site2", "site10"]), "graph")
    graph = graph_files.read_graph(Path("graph"))
    assert nx.get_node_attributes(graph, "name") == {0: "Genève", 1: "site2", 2: "site10"}
    assert sorted(graph.edges) == [(0, 1), (1, 2)]


@pytest.mark.parametrize(
    "content",
    [
        "# a path\n1 2  # first\n\n% second\n2\t3\n",
        "My network\nsender,receiver\n1,2\n2,3",
        "sep=;\r\nId;Target;Source;Weight\r\n9;2;1;0,5\r\n;;;\r\n8;3;2;2\r\n".encode("utf-16"),
        "1.000000e+00 2.0\n2 3 0.25",
        '"1", "2"\n"3", "2"',
    ],
)
def test_edge_lists_as_people_write_them(content: str | bytes) -> None:
    assert sorted(read(content).edges) == [(1, 2), (2, 3)]


@pytest.mark.parametrize(
    "content",
    [
        "From,To\nOslo,New York",
        "node1,node2\nOslo,New York",
        'Oslo "\x1b[1mNew York"',
        'graph [ node [ id 0 label "New York" ] node [ id 1 label "Oslo" ] ]',
        '{"nodes": [{"name": "New York"}, {"name": "Oslo"}], "links": []}',
        '<graphml><key id="k" attr.name="label"/><graph><node id="0"><data key="k">New York</data>'
        '</node><node id="1"><data><NodeLabel>Oslo</NodeLabel></data></node></graph></graphml>',
    ],
)
def test_names_are_found(content: str) -> None:
    assert nx.get_node_attributes(read(content), "name") == {0: "New York", 1: "Oslo"}


def test_nodes_named_like_a_header_are_nodes() -> None:
    assert read("node1,node2\nnode2,node3").number_of_edges() == 2


def test_unused_weights_are_reported(caplog: pytest.LogCaptureFixture) -> None:
    read("0 1 0.5")
    assert "weights are not used" in caplog.text
    source = {"rounds": 1, "graph": {"kind": "file", "path": "graph"}}
    [kept] = load_network(source, {"problem.kind": "quadratic"}).warnings
    assert "weights are not used" in kept


REFUSED = {
    "no nodes": "# nothing",
    "line 2: expected two nodes": "0 1\n1\n1 2",
    "line 1: expected two nodes": "0 1 2 3\n1 2",
    "at most a weight, not .'New'": "New York Oslo\nOslo Bern",
    "line 1: a weight of 0": "0 1 0\n1 2 1\n0 2 1",
    "line 3: '#N/A' is not an id": "1,2\n2,3\n#N/A,3",
    "line 2: is 'oslo' the node 'Oslo'": "Oslo,Bern\noslo,Rome",
    "runs one way": "graph [ directed 1 node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 ] ]",
    "not valid GML": "graph [ node [",
    "not valid XML": "<graphml>",
    "entity": '<!DOCTYPE a [<!ENTITY b "c">]><graphml><graph><node id="&b;"/></graph></graphml>',
    "not valid JSON": "{",
    "cannot be read": "[" * 100_000,
    "expected node-link JSON": '{"0": [1]}',
    "listed twice": '{"nodes": [0, 0], "edges": []}',
    "not among the nodes": '{"nodes": [0], "edges": [{"source": 0, "target": 1}]}',
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_mistake_is_named(message: str) -> None:
    with pytest.raises(InputError, match=f"^graph.*{message}"):
        read(REFUSED[message])


def test_a_terminals_colors_make_no_second_node() -> None:
    assert len(read("\x1b[31ma\x1b[0m b\nb c\nc a\n")) == 3


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("limit", ["MAX_AGENTS", "MAX_EDGES"])
def test_limits(kind: str, limit: str, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(graph_files.listing, limit, 4)
    WRITERS[kind](nx.cycle_graph(5), "graph")
    with pytest.raises(InputError, match="limit of 4"):
        graph_files.read_graph(Path("graph"))


RING = [(1, 2), (1, 5), (2, 3), (3, 4), (4, 5)]


@pytest.mark.parametrize("columns", [None, ["a", "b"], ["source", "target"]])
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_frames_index_is_not_a_node(columns: list[str] | None, suffix: str) -> None:
    frame, path = pd.DataFrame(RING, columns=columns), Path(f"graph.{suffix}")
    {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[suffix](path)
    assert sorted(graph_files.read_graph(path).edges) == RING


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"","V1","V2"', '"{0}",{1},{2}'),
        ("Unnamed: 0,a,b,weight", "{0},{1},{2},1"),
        ("id,city1,city2", "{0},{1},{2}"),
        ("weight,left,right", "1,{1},{2}"),
        ("id,peer,km", "{1},{2},{0}"),
    ],
)
def test_a_header_tells_the_ends_from_the_other_columns(header: str, row: str) -> None:
    rows = [row.format(at + 1, *edge) for at, edge in enumerate(RING)]
    assert sorted(read("\n".join([header, *rows])).edges) == RING


@pytest.mark.parametrize("again", ["Gene\u0300ve", "Genève\u200b", "\u200eGenève"])
def test_names_that_look_the_same_are_one_node(again: str) -> None:
    assert len(read(f"Genève,Oslo\nOslo,Bern\nBern,{again}")) == 3


def test_an_edge_finds_its_node_in_either_unicode_form() -> None:
    content = {"nodes": ["Gene\u0300ve", "Oslo"], "edges": [{"source": "Genève", "target": "Oslo"}]}
    graph = read(json.dumps(content))
    assert (graph.nodes[0]["name"], list(graph.edges)) == ("Genève", [(0, 1)])


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("Zürich,Oslo\nOslo,Zurich", "line 2: 'Zurich' and 'Zürich' are taken as two"),
        ("New York,Oslo\nOslo,New-York", "taken as two"),
        ("0,1,2\n1,2,3\n2,3,4\n3,4,1", "only numbers the rows"),
        ("4 5\n1 2\n2 3\n3 4\n4 1\n1 3", "counts the nodes and edges"),
        ("rack1-11,rack11-1\nrack11-1,hub", None),
        ("0 1\n1 2\n2 3\n3 0", None),
    ],
)
def test_a_second_reading_is_warned_of(
    content: str, warning: str | None, caplog: pytest.LogCaptureFixture
) -> None:
    read(content)
    assert warning in caplog.text if warning else not caplog.text


def test_a_list_of_neighbors_is_not_read_as_weighted_edges() -> None:
    with pytest.raises(InputError, match="each node's neighbors"):
        read("0 1 3\n1 0 2\n2 1 3\n3 0 2")


@pytest.mark.parametrize(
    ("content", "nodes", "edges", "doubt"),
    [
        ("source,target\n#1,#2\n#2,#3\n#3,hub\n", 4, 3, "'#1' is taken as a node's name"),
        ("from to\na b\n#ops b\nb c\n", 4, 3, "'#ops' is taken as a node's name"),
        ("a,#b\n#b,c\n", 3, 2, ""),
        ("a,b\n#ops,b\n", 2, 1, "'#ops' is taken as a comment"),
        ("source,target\n1,2\n#2,3\n# north, then south\n1,3\n", 3, 2, ""),
        ("0 1 0\n1 0 1\n0 1 0", 3, 2, "adjacency matrix of 3"),
        ("1 1 1\n1 1 1\n1 1 1\n", 3, 3, "adjacency matrix of 3"),
        (pd.DataFrame(1 - np.eye(5)).to_csv(), 5, 10, "adjacency matrix of 5"),
        (",a,b,c\na,0,1,\nb,1,0,2\nc,,2,0\n", 3, 2, "adjacency matrix of 3"),
        ("a b c\na 0 1 1\nb 1 0 0\nc 1 0 0\n", 3, 2, "adjacency matrix of 3"),
        ("0 1 2\n1 2 3\n2 3 4\n", 4, 3, "weights are not used"),
        ("hub Site 1\nhub Site 2\nhub Site 3\n", 2, 1, "if names hold spaces"),
        ("source target kind\nNew York Boston\nBoston Salem\n", 4, 2, "if names hold spaces"),
        ("Main Hub 1\n1 2\n2 3\n", 3, 2, "line 1: taken as a title"),
    ],
)
def test_a_file_that_may_hold_more_agents_is_read_right_or_doubted(
    content, nodes, edges, doubt, caplog
):
    graph = read(content)
    assert (len(graph), graph.size()) == (nodes, edges)
    assert doubt in caplog.text if doubt else not caplog.text
