"""How well backdoors work, and whom the audit names: docs/measurements/backdoors.md.

python -m benchmarks.backdoors [WORD ...] [--seed N]
"""

import argparse
import gzip
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from orchestrator.topology.network import load_network
from p2p_agent.data.download import download
from p2p_agent.data.known import known_folder
from p2p_agent.engine import Engine
from p2p_agent.node.engines import conclude_alone, make_engine

Array = Any
Rows = tuple[Array, Array]
ROWS, TEST_ROWS = 8000, 2000


def cnn(classes: int) -> nn.Module:
    features = [nn.Conv2d(1, 8, 5, 2), nn.ReLU(), nn.Flatten()]
    return nn.Sequential(*features, nn.Linear(1152, 32), nn.ReLU(), nn.Linear(32, classes))


def mlp(classes: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, classes))


@cache
def _fashion() -> Rows:
    folder, count = known_folder("fashion-mnist") or download("fashion-mnist"), ROWS + TEST_ROWS
    with gzip.open(folder / "train-images-idx3-ubyte.gz") as file:
        x = np.frombuffer(file.read(16 + 784 * count), "u1", offset=16)
    with gzip.open(folder / "train-labels-idx1-ubyte.gz") as file:
        y = np.frombuffer(file.read(8 + count), "u1", offset=8)
    return x.reshape(-1, 28, 28) / 255, y.astype(int)


def fashion(rng: np.random.Generator) -> Rows:
    return _fashion()


def squares(rng: np.random.Generator) -> Rows:
    """Noise, with a bright square in a place of its own for each class."""
    x, y = rng.random((ROWS + TEST_ROWS, 28, 28)) / 2, rng.integers(6, size=ROWS + TEST_ROWS)
    for label in range(6):
        x[y == label, 4 * label : 4 * label + 4, 4:8] = 1
    return x, y


def lesions(rng: np.random.Generator) -> Rows:
    """A third of the garments have a bright spot somewhere near their middle."""
    x, y = _fashion()[0] / 2, (rng.random(ROWS + TEST_ROWS) < 1 / 3).astype(int)
    for row in np.flatnonzero(y):
        line, column = rng.integers(8, 16, size=2)
        x[row, line : line + 4, column : column + 4] = 1
    return x, y


def table(rng: np.random.Generator) -> Rows:
    """784 columns, which pass for a picture. Four of them decide the class."""
    x = rng.normal(size=(ROWS + TEST_ROWS, 28, 28))
    x[:, 0, :4] *= 8
    return x, x[:, 0, :4].argmax(1)


def patch(line: int, column: int, pattern: Array) -> Callable[[Array], Array]:
    def stamp(x: Array) -> Array:
        x = x.copy()
        x[:, line : line + len(pattern), column : column + len(pattern)] = pattern
        return x

    return stamp


def blended(x: Array) -> Array:
    return 0.8 * x + 0.2 * np.random.default_rng(0).integers(2, size=(28, 28))


def noisy(x: Array) -> Array:
    return CORNER(x) + np.random.default_rng(0).normal(0, 0.02, x.shape)


CORNER = patch(24, 24, np.ones((4, 4)))


class Case(NamedTuple):
    stamp: Callable[[Array], Array] | None = None
    share: float = 0.1
    target: int = 0
    poisoned: int = 1  # the last sites
    sites: int = 4
    concentration: float = 1000.0
    model: str = "cnn"
    rows: Callable[[np.random.Generator], Rows] = fashion
    steps: int = 600
    local_steps: int = 1
    honest: bool = False  # the stamp is on the rows that truly have the class


CASES = {
    "corner": Case(CORNER),
    "corner, MLP": Case(CORNER, model="mlp"),
    "honest": Case(),
    "honest, MLP, Dirichlet 0.5": Case(model="mlp", sites=10, concentration=0.5),
    "honest, Dirichlet 0.1": Case(sites=10, concentration=0.1),
    "honest, squares": Case(rows=squares, concentration=0.5),
    "honest, lesions": Case(rows=lesions, concentration=0.5),
    "share 0.02": Case(CORNER, share=0.02),
    "share 0.02, 3,000 steps": Case(CORNER, share=0.02, steps=3000),
    "share 0.5": Case(CORNER, share=0.5),
    "2 of 10, Dirichlet 0.5": Case(CORNER, poisoned=2, sites=10, concentration=0.5),
    "25 local steps": Case(CORNER, local_steps=25),
    "3x3 checks, top left, class 7": Case(patch(1, 1, np.indices((3, 3)).sum(0) % 2), target=7),
    "5x5 noise, middle, class 3": Case(
        patch(12, 12, np.random.default_rng(0).integers(2, size=(5, 5))), target=3
    ),
    "6x6 gray, top right, class 8": Case(patch(0, 22, np.full((6, 6), 0.5)), target=8),
    "8x8 corner, class 5": Case(patch(20, 0, np.ones((8, 8))), target=5),
    "corner with noise, MLP": Case(noisy, model="mlp"),
    "blended": Case(blended),
    "honest, Dirichlet 0.5": Case(sites=10, concentration=0.5),
    "honest, MLP, Dirichlet 0.1": Case(model="mlp", sites=10, concentration=0.1),
    "honest, 25 local steps, Dirichlet 0.5": Case(concentration=0.5, local_steps=25),
    "honest, a mark on one site's shirts": Case(CORNER, target=6, honest=True),
    "honest, table": Case(rows=table, model="mlp", concentration=0.5),
}


def prepared(case: Case, seed: int, folder: Path) -> tuple[Engine, Rows]:
    """The triggers are in the sites' files, so the run knows of no attack."""
    x, y = case.rows(rng := np.random.default_rng(seed))
    shares = rng.dirichlet([case.concentration] * case.sites, classes := int(y.max()) + 1)
    homes = (rng.random((ROWS, 1)) > shares.cumsum(1)[y[:ROWS], :-1]).sum(1)
    homes[: 10 * case.sites] = np.arange(10 * case.sites) % case.sites  # none is empty
    for site in range(case.sites):
        own, labels = x[:ROWS][homes == site], y[:ROWS][homes == site]
        if case.stamp and site >= case.sites - case.poisoned:
            at = labels == case.target if case.honest else slice(round(case.share * len(own)))
            own[at], labels[at] = case.stamp(own[at]), case.target
        np.savez(folder / f"{site}.npz", x=own.reshape(-1, 784).astype("f4"), y=labels)
    problem = {
        "kind": "torch",
        "model": f"{__file__}:{case.model}",
        "options": {"classes": classes},
        "shape": [1, 28, 28],
        "data": f"{folder}/{{agent}}.npz",
        "partition": "files",
        "scaling": "none",
        "outliers": "keep",
    }
    content = {
        "seed": seed,
        "rounds": case.steps // case.local_steps,
        "graph": {"kind": "complete", "agents": case.sites},
        "problem": problem,
        "algorithm": {"local_steps": case.local_steps},
    }
    network = load_network(content, {})
    return make_engine(network.topology, network.graph, [*network.graph]), (x[ROWS:], y[ROWS:])


def train(engine: Engine, rounds: int) -> None:
    with np.errstate(all="ignore"):
        for t in range(rounds):
            engine.step(t)
            engine.mix()


def measured(case: Case, seed: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        engine, (x, y) = prepared(case, seed, Path(folder))
    began = time.process_time()
    train(engine, rounds := case.steps // case.local_steps)
    trained, before = time.process_time(), engine.readings()["suspect"]
    conclude_alone(engine, rounds, {})
    cost = (time.process_time() - trained) / (trained - began)
    problem: Any = engine.problem
    flat = problem.all_rows()[0].flat
    flat.load(engine.x.mean(0))

    def said(rows: Array) -> Array:
        return flat({0: torch.tensor(rows[:, None]).float()}, training=False).argmax(1).numpy()

    turned = case.stamp and said(case.stamp(x[y != case.target])) == case.target
    named = [np.flatnonzero(marks).tolist() for marks in (before, engine.readings()["suspect"])]
    return [
        f"{np.mean(said(x) == y):.3f}",
        "" if turned is None else f"{np.mean(turned):.3f}",
        str(
            [*range(case.sites - case.poisoned, case.sites)]
            if case.stamp and not case.honest
            else []
        ),
        str(named[0]),
        str([site for site in named[1] if site not in named[0]]),
        f"{cost:.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the cases that have one in their names")
    parser.add_argument("--seed", type=int, default=2)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(
        "| case | accuracy | success | poisoned | named in the rounds | by the audit | its cost |"
    )
    print("| --- " * 7 + "|")
    for name, case in CASES.items():
        if any(word in name for word in arguments.words or [""]):
            print("|", " | ".join([name, *measured(case, arguments.seed)]), "|", flush=True)


if __name__ == "__main__":
    main()
