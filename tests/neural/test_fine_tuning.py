"""A small version of `benchmarks.local_steps text`. It downloads MiniLM, 90 MB."""

from pathlib import Path

import pytest

from orchestrator.topology.network import load_network
from tests.harness import in_memory
from tests.neural.training import score

pytest.importorskip("peft")
pytestmark = pytest.mark.torch

FILE = Path(__file__).with_name("phrases.py")


def accuracy(rounds, algorithm, **keys):
    names = {
        "model": "lora",
        "dataset": "phrases",
        "test_dataset": "held_out",
        "collate": "collate",
    }
    problem = {key: f"{FILE}:{name}" for key, name in names.items()}
    problem |= {"kind": "torch", "options": {"classes": 3}, "batch": 8} | keys
    graph = {"kind": "complete", "agents": 4}
    content = {"rounds": rounds, "graph": graph, "problem": problem, "algorithm": algorithm}
    return score(in_memory(load_network(content, {})))


@pytest.mark.timeout(400)
def test_lora_learns_by_default_and_collapses_with_no_optimizer():
    from tests.neural.phrases import tokenizer

    try:
        tokenizer()
    except OSError:
        pytest.skip("MiniLM cannot be downloaded")
    assert accuracy(80, {}) > 0.95
    assert accuracy(8, {"local_steps": 10, "bits": 4}) > 0.95
    assert accuracy(80, {}, optimizer="none") < 0.7
