"""The paper's experiments at full size. `pytest -s` prints docs/measurements/paper.md's table."""

import json

import pytest

import orchestrator
from orchestrator.init.examples import example
from p2p_agent.data.known import known_folder
from tests.harness import SHARED, needs_shared

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1500)]
needs_fashion = pytest.mark.skipif(
    known_folder("fashion-mnist") is None, reason="dataset-fashion-mnist is not installed"
)


def both(tmp_path, name, changes, nodes=2):
    """The final metrics of CLIP-VRG and of DSGD, under the example's attack."""
    finals = []
    for kind in ("clip-vrg", "dsgd"):
        changed = changes | {"algorithm.kind": kind}
        result = orchestrator.run(example(name), out=tmp_path / kind, nodes=nodes, changes=changed)
        assert result.status == "finished"
        print(name, kind, result.summary["final"], result.summary["optimum"])
        finals.append(result.summary["final"])
    return finals


def attacked(experiment):
    return {
        "attacks.0.agents": json.loads((SHARED / "attacked-agents.json").read_text())[experiment]
    }


@needs_fashion
def test_fifteen_processes_learn_fashion_mnist_with_three_attacked(tmp_path):
    defended, undefended = both(tmp_path, "fashion-mnist", {}, nodes=15)
    assert defended["accuracy_mean"] == pytest.approx(0.8215, abs=0.01)
    assert undefended["accuracy_mean"] < 0.65 and undefended["gap_mean"] > 10


@needs_shared
def test_grid(tmp_path):
    defended, undefended = both(tmp_path, "paper-grid", attacked("grid_625"))
    assert defended["error_max"] / 625 <= 0.2 and undefended["error_max"] / 625 > 0.6


@needs_shared
@needs_fashion
def test_fashion_mnist(tmp_path):
    graph = {"graph": {"kind": "file", "path": str(SHARED / "geometric-100.edgelist")}}
    defended, undefended = both(tmp_path, "paper-fashion-mnist", graph | attacked("geometric_100"))
    assert defended["gap_mean"] <= 1e-4
    assert undefended["accuracy_mean"] == pytest.approx(0.5, abs=0.01)


@needs_shared
def test_cifar_10(tmp_path):
    data = {"problem.data": str(SHARED / "cifar10-cat-dog.npz")}
    defended, undefended = both(tmp_path, "paper-cifar-10", data)
    assert defended["gap_mean"] <= 2e-4
    assert undefended["accuracy_mean"] == pytest.approx(0.5, abs=0.01)
