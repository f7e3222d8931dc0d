import shutil
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import orchestrator
from orchestrator import inputs
from orchestrator.topology.network import Network, load_network
from p2p_agent.data.dataset import load
from p2p_agent.data.settings import BINARY
from p2p_agent.errors import InputError

X = np.random.default_rng(0).normal(size=(12, 3))
Y = np.array(["no", "yes"] * 6)
FEATURES = pd.DataFrame(X, columns=["a", "b", "c"], index=range(40, 4, -3))
FRAME = FEATURES.assign(ill=Y)
RING = {"kind": "ring", "agents": 3}


@pytest.fixture(autouse=True)
def _sandbox(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("P2P_AGENT_CACHE", str(tmp_path / "cache"))


def topology(graph: object = RING, **problem: object) -> dict[str, Any]:
    kind = "logistic" if problem else "quadratic"
    return {"rounds": 20, "graph": graph, "problem": {"kind": kind, **problem}}


def resolved(source: Any, changes: Any = {}) -> tuple[Network, Any]:  # noqa: B006
    with inputs.written(source, changes, Path("out")) as (source, changes, _):
        network = load_network(source, changes)
        problem, agents = network.topology.problem, list(network.graph)
        return network, problem.kind == "logistic" and load(problem, BINARY, agents, agents, 0)


@pytest.mark.parametrize(
    "keys",
    [
        {"data": FRAME, "label": "ill", "test_data": FRAME[:4]},
        {"data": FRAME.to_dict("list"), "label": np.str_("ill"), "classes": np.unique(Y)},
        {"data": FRAME.to_dict("records"), "label": -1},
        {"data": FRAME.to_records(index=False), "label": "ill"},
        {"data": FRAME.to_numpy(), "label": np.int64(4)},
        {"data": FRAME.assign(id=1), "label": "ill", "ignore": pd.Index(["id"])},
        {"data": (FEATURES, FRAME["ill"]), "test_data": (FEATURES[:4], Y[:4])},
        {"data": FEATURES, "label": FRAME[["ill"]]},
        {"data": (X, Y), "test_data": (X[:4], Y[:4])},
        {"data": X, "label": pd.Series(Y, dtype="category")},
        {"data": (X.tolist(), Y.tolist())},
        {"data": {"x": X, "y": Y == "yes"}, "classes": [False, True]},
        {"data": (sparse.csc_matrix(X), Y), "test_data": (sparse.csr_array(X[:4]), Y[:4])},
        {"data": [FRAME[:4], FRAME[4:8], FRAME[8:]], "label": "ill"},
        {"data": {0: (X[:4], Y[:4]), 1: (X[4:8], Y[4:8]), 2: (X[8:], Y[8:])}},
        {"data": X, "label": Y, "partition": "column", "partition_column": np.arange(12) // 4},
    ],
)
def test_data_as_a_notebook_holds_it(keys: dict[str, Any]) -> None:
    _, data = resolved(topology(**keys))
    np.testing.assert_array_equal(data.features @ np.eye(3), X)
    assert data.targets.tolist() == [0, 1] * 6
    if "test_data" in keys:
        np.testing.assert_array_equal(data.test_features @ np.eye(3), X[:4])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": (X, Y[:5])}, "12 rows, but"),
        ({"data": (FEATURES, Y[:5])}, "12 rows, but 5"),
        ({"data": (FRAME, FRAME["ill"])}, "already has a column 'ill'"),
        ({"data": pd.DataFrame(np.c_[X, Y == "no"]), "label": 3}, "name, or its position"),
        ({"data": object()}, "should be a path, a DataFrame"),
        ({"data": {"a": [1, 2], "label": [1]}}, "not a table"),
        ({"data": FRAME, "label": "il"}, "^the given data: no column 'il'; did you mean 'ill'"),
        ({"data": (X, [None, *Y[1:]])}, "row 1, column 'y': a value is missing"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_copy(keys: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=message):
        orchestrator.run(topology(**keys))
    assert not list(Path().glob("runs/*"))


CYCLE = nx.cycle_graph(4)


@pytest.mark.parametrize(
    "edges",
    [
        CYCLE.edges,
        list(CYCLE.edges),
        CYCLE.edges(data=True),
        np.array(CYCLE.edges),
        zip(range(4), [1, 2, 3, 0], strict=True),
        nx.to_pandas_edgelist(CYCLE),
        nx.cycle_graph("abcd").edges,
        CYCLE,
    ],
)
def test_edges_as_networkx_gives_them(edges: object) -> None:
    network, _ = resolved(topology({"kind": "edges", "edges": edges}))
    assert network.graph == {0: [1, 3], 1: [0, 2], 2: [1, 3], 3: [0, 2]}


def test_a_graph_keeps_its_names_and_is_held_to_the_rules_of_a_file() -> None:
    network, _ = resolved(topology(), {"graph": nx.path_graph(["Oslo", "Bern"])})
    assert network.names == {0: "Bern", 1: "Oslo"}
    with pytest.raises(InputError, match="runs one way"):
        resolved(topology(nx.DiGraph([(0, 1)])))


def test_a_path_is_taken_from_the_working_directory() -> None:
    Path("sub").mkdir()
    Path("sub/t.toml").write_text('rounds = 1\n[graph]\nkind = "ring"\nagents = 2')
    FRAME.to_csv("rows.csv", index=False)
    problem = {"kind": "logistic", "data": Path("rows.csv"), "label": "ill"}
    network, data = resolved(Path("sub/t.toml"), {"problem": problem, "seed": np.int64(3)})
    assert (network.topology.seed, len(data.targets)) == (3, 12)


def test_a_run_on_a_frame_resumes_from_its_moved_folder() -> None:
    source = topology(data=FRAME, label="ill")
    whole = orchestrator.run(source, nodes=np.int64(1), changes={"rounds": 30})
    orchestrator.run(source, out="first", nodes=1)
    shutil.move("first", "moved")
    assert orchestrator.resume("moved", rounds=30).x.tobytes() == whole.x.tobytes()
    assert source["problem"]["data"] is FRAME


def test_nodes_import_what_their_caller_can(monkeypatch: pytest.MonkeyPatch) -> None:
    Path("lib").mkdir()
    Path("lib/my_oracle.py").write_text("def make(agent, rng):\n    return lambda x: x - 1")
    source = topology(kind="python", oracle="my_oracle:make", dimension=2, optimum=np.ones(2))
    with pytest.raises(InputError, match="No module named 'my_oracle'"):
        orchestrator.run(source, nodes=1)
    monkeypatch.syspath_prepend("lib")
    assert orchestrator.run(source, nodes=1).status == "finished"


@pytest.mark.parametrize("column", [pd.cut(X[:, 0], 2), pd.cut(X[:, 0], 2).astype("interval")])
def test_bins_are_categories(column: object) -> None:
    _, data = resolved(topology(data=FRAME.assign(a=column), label="ill", categorical=["a"]))
    assert data.features.shape == (12, 4)
