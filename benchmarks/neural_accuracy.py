"""What networks learn with no schedule written: under attack, and beside SGD on pooled rows.

python -m benchmarks.neural_accuracy [cnn] [others] [resnet] [--seed N] [--cifar FILE]
"""

import argparse
import json
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

import orchestrator
from orchestrator.topology.network import load_network
from p2p_agent.problems.oracle import INTACT, Block
from p2p_agent.problems.torch.kind import TorchKind
from p2p_agent.problems.torch.oracle import Neural

EXAMPLES = Path(__file__).parent.parent / "examples"
ATTACKS: list[dict[str, Any]] = [
    {"kind": "label-flip"},
    {"kind": "sign-flip"},
    {"kind": "constant", "value": 1.0},
]


def mlp() -> Any:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 100), nn.Tanh(), nn.Linear(100, 10))


def normed() -> Any:
    def block(inputs: int, outputs: int) -> list[Any]:
        return [nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]

    return nn.Sequential(
        *block(1, 8), *block(8, 16), nn.Flatten(), nn.Dropout(0.1), nn.Linear(784, 10)
    )


def example(name: str, seed: int, model: str = "") -> dict[str, Any]:
    content = tomllib.loads((EXAMPLES / f"{name}.toml").read_text())
    content["problem"]["model"] = model or str(EXAMPLES / content["problem"]["model"])
    return content | {"seed": seed, "attacks": []}


def show(title: str, content: dict[str, Any]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        summary = orchestrator.run(content, out=(out := Path(folder) / "run"), nodes=1).summary
        events = map(json.loads, (out / "events.jsonl").read_text().splitlines())
        ever = sorted({event["agents"][0] for event in events if event["kind"] == "suspect"})
    accuracies = f"{summary['model']['accuracy']:.3f} | {summary['final']['accuracy_mean']:.3f}"
    print(
        f"| {title} | {accuracies} | {summary['attacked']} | {summary['suspects']} | {ever} |",
        flush=True,
    )


def pooled(content: dict[str, Any]) -> float:
    """The accuracy of SGD with momentum, from the same start and on as many samples."""
    network = load_network(content, {})
    settings, agents, seed = network.topology.problem, list(network.graph), content["seed"]
    assert isinstance(settings, TorchKind)
    data = Neural(settings, Block(network.graph, agents, seed), INTACT).data
    assert data and data.test_features is not None
    torch.manual_seed(seed)
    model = globals()[settings.model.rpartition(":")[2]]()
    x, x_test = (
        torch.tensor(np.asarray(rows, np.float32)).view(-1, 1, 28, 28)
        for rows in (data.features, data.test_features)
    )
    y, optimizer = torch.tensor(data.targets).long(), torch.optim.SGD(model.parameters(), 0.05, 0.9)
    for rows in torch.randint(len(x), (content["rounds"], len(agents) * settings.batch)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
    with torch.no_grad():
        return float((model.eval()(x_test).argmax(1).numpy() == data.test_targets).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["cnn", "others", "resnet"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cifar", default="cifar-10", help="a copy, or its cats and dogs")
    arguments = parser.parse_args()
    print("| | saved model | agents' mean | attacked | named at the end | ever named |")
    print("| --- " * 6 + "|")
    for name, attacks, count in [("cnn", ATTACKS, 2), ("resnet", ATTACKS[:1], 1)]:
        if name in arguments.parts:
            content = example(name, arguments.seed)
            if name == "resnet":
                content["problem"]["data"] = arguments.cifar
            for attack in attacks:
                show(
                    f"{name}, {attack['kind']}", content | {"attacks": [attack | {"count": count}]}
                )
            show(name, content)
    for name in ("mlp", "normed") if "others" in arguments.parts else ():
        show(name, content := example("cnn", arguments.seed, f"{__file__}:{name}"))
        print(f"| {name}, pooled SGD | {pooled(content):.3f} | | | | |", flush=True)


if __name__ == "__main__":
    main()
