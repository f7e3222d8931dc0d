"""For docs/measurements/forgers.md: `python -m benchmarks.forgers cliques|fashion|speed`."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import click
import networkx as nx
import numpy as np

from orchestrator.metrics import Evaluator
from orchestrator.topology.network import load_network, write_peers
from orchestrator.topology.placement import place
from p2p_agent.arrays import Floats
from p2p_agent.files.toml import validate
from p2p_agent.graphs.ids import format_ids
from p2p_agent.node.engines import make_engine
from p2p_agent.problems.oracle import Block
from p2p_agent.settings.run import RunSettings

Table = dict[str, Any]
PUBLISHED = ("little-is-enough", "fall-of-empires", "dissensus", "spectral-heterogeneity")
FORGERIES: list[Table] = [
    *({"strategy": name} for name in ("huge", "non-finite")),
    *({"strategy": "votes", "votes": votes} for votes in ("low", "high", "split")),
    *({"strategy": name, "scale": s} for name, s in product([*PUBLISHED, "uphill"], (0.3, 1, 3))),
]
DISGUISED: list[Table] = [
    {"strategy": name, "disguised": True} for name in ("little-is-enough", "uphill")
]
SCALES = (0.1, 0.3, 1.0, 3.0, 100.0)
CLIQUE, BRIDGES = 13, 8
STILL = {"scale": 1e-300, "decay": 0}  # a step that leaves only the mixing
RULES: dict[str, Table] = {
    "CS+": {"kind": "dsgd"},
    "mean": {"kind": "dsgd", "forgers": 0},
    "trimmed mean": {"kind": "trimmed-mean"},
    "median": {"kind": "median"},
    "ClippedGossip, radius 0.1": {"kind": "clipped-gossip", "radius": 0.1},
    "ClippedGossip, radius 1": {"kind": "clipped-gossip", "radius": 1.0},
}
WHOLE = {"kind": "softmax", "data": "fashion-mnist", "scaling": "pixels"}
PARTITIONS: dict[str, Table] = {
    "near-equal": {"partition": "iid"},
    "Dirichlet 0.5": {"partition": "dirichlet", "concentration": 0.5},
}


@click.group()
def main() -> None:
    np.seterr(all="ignore")


def two_cliques(forgers: int) -> dict[int, list[int]]:
    """The forgers come last, and each is a neighbor of every honest agent."""
    graph = nx.disjoint_union(nx.complete_graph(CLIQUE), nx.complete_graph(CLIQUE))
    for i, k in product(range(CLIQUE), range(BRIDGES)):
        graph.add_edge(i, CLIQUE + (i + k) % CLIQUE)
    graph.add_edges_from(product(range(2 * CLIQUE), range(2 * CLIQUE, 2 * CLIQUE + forgers)))
    return {i: sorted(graph[i]) for i in sorted(graph)}


def averaging_error(
    rule: Table, forgers: int, strategy: str, scales: Sequence[float], seed: int
) -> float:
    """The mean squared distance to the honest agents' first mean, as a share of what it was.

    In each round the forgers take that of the `scales` which leaves the most.
    """
    graph, honest = two_cliques(forgers), 2 * CLIQUE
    attack = {"kind": "forge", "strategy": strategy, "agents": [*graph][honest:]}
    content = {
        "rounds": 100,
        "problem": {"kind": "quadratic", "dimension": 5},
        "algorithm": {"step": STILL, "forgers": forgers} | rule,
    }
    trials = [content | {"attacks": [attack | {"scale": scale}]} for scale in scales]
    engines = [
        make_engine(validate(RunSettings, t, Path("cliques")), graph, [*graph]) for t in trials
    ]
    x = start = np.random.default_rng(seed).standard_normal((honest, 5))

    def error(x: Floats) -> float:
        return float(np.nan_to_num(np.square(x - start.mean(axis=0)).sum(), nan=np.inf))

    for t in range(100):
        for engine in engines:
            engine.x[:honest] = x
            engine.step(t)
            engine.mix()
        x = max((engine.x[:honest] for engine in engines), key=error).copy()
    return error(x) / error(start)


@main.command()
@click.option("--seeds", default=1)
@click.option("--rules", default=";".join(RULES), help="Separated by semicolons.")
def cliques(seeds: int, rules: str) -> None:
    """A rule survives if every attack, at fixed and at chosen scales, leaves less error."""
    cases = [*product(PUBLISHED, [*zip(SCALES), SCALES])]
    for name in rules.split(";"):
        for forgers in range(1, 2 * CLIQUE):
            error, case = max(
                (averaging_error(RULES[name], forgers, *case, seed), case)
                for case, seed in product(cases, range(seeds))
            )
            print(f"{name}, b = {forgers}: {error:.3g} under {case}", flush=True)
            if error >= 1:
                break


@contextmanager
def small_images() -> Iterator[Table]:
    """Fashion-MNIST's first 20,000 and 4,000 images, at 14 x 14 pixels."""
    settings = validate(RunSettings, {"rounds": 1, "problem": WHOLE}, Path("fashion"))
    data: Any = settings.problem.build(Block({0: []}, [0], 0)).data
    arrays: Table = {"y_train": data.targets[:20_000], "y_test": data.test_targets[:4000]}
    for name, rows in ("x_train", data.features[:20_000]), ("x_test", data.test_features[:4000]):
        arrays[name] = np.reshape(rows, (-1, 14, 2, 14, 2)).mean(axis=(2, 4)).reshape(-1, 196)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "fashion.npz", **arrays)
        yield {"kind": "softmax", "data": str(path)}


def ring(problem: Table, forgers: int, attacks: Sequence[Table], seed: int = 0) -> Table:
    return {
        "rounds": 1500,
        "seed": seed,
        "graph": {"kind": "ring", "agents": 16, "reach": 6},
        "problem": problem,
        "algorithm": {"forgers": forgers},
        "attacks": list(attacks),
    }


def accuracy(content: Table) -> str:
    """The honest agents' mean test accuracy, and how many of their edges are reported."""
    network = load_network(content, {})
    engine = make_engine(network.topology, network.graph, [*network.graph])
    for t in range(network.topology.rounds):
        engine.step(t)
        engine.mix()
    evaluator = Evaluator(network.topology, network.graph)
    honest = [i for i in network.graph if i not in evaluator.attacked]
    mean = np.mean([evaluator.objective.score(engine.x[i])["accuracy"] for i in honest])
    reported = [j in honest for i, j in engine.shortened if i in honest]
    return f"{mean:.3f}; reported {len(reported)} edges, {sum(reported)} of them honest"


@main.command()
@click.option("--seed", default=1)
def fashion(seed: int) -> None:
    """Test accuracy with two forgers, and with one forger and two poisoned sites."""
    flipped = {"kind": "label-flip", "agents": [5, 11]}
    cases: dict[str, tuple[int, list[Table]]] = {
        "no defence, no attack": (0, []),
        "no defence, huge": (0, [{"kind": "forge", "agents": [0, 8]}]),
        "no attack": (2, []),
        # An oracle that gives no number leaves its agent to relay.
        "the honest sites alone": (0, [{"kind": "non-finite", "agents": [0, 5, 11]}]),
    }
    for forgery in FORGERIES + DISGUISED:
        name, forge = " ".join(map(str, forgery.values())), {"kind": "forge", "votes": "low"}
        cases[f"two forgers, {name}"] = 2, [forge | forgery | {"agents": [0, 8]}]
        cases[f"one and poison, {name}"] = 1, [forge | forgery | {"agents": [0]}, flipped]
    with small_images() as images:
        for sites, case in product(PARTITIONS, cases):
            result = accuracy(ring(images | PARTITIONS[sites], *cases[case], seed))
            print(f"{sites}, {case}: {result}", flush=True)


def rounds_per_second(content: Table, nodes: int) -> float:
    """Of the slowest of real nodes. There is no collector, whose work would hide the difference."""
    network = load_network(content, {})
    groups = place(network, nodes)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        peers = network.peers(groups, [f"ipc://{folder}/{at}.ipc" for at in range(nodes)])
        write_peers(path := Path(folder) / "peers.toml", peers)
        for at, group in enumerate(groups):
            options = ["--id", format_ids(group), "--peers", str(path), "--out", f"{folder}/{at}"]
            command = [sys.executable, "-m", "p2p_agent", *options]
            stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.close()
        summaries = [Path(folder, str(at), "summary.json").read_text() for at in range(nodes)]
    return float(min(json.loads(summary)["rounds_per_second"] for summary in summaries))


@main.command()
def speed() -> None:
    """Rounds in a second, without and with the defence: the best of two turns of 400."""
    with small_images() as small:
        for pixels, images, nodes in (14, small, 1), (28, WHOLE, 1), (14, small, 16):
            best = {0: 0.0, 2: 0.0}
            for _, forgers in product(range(2), best):
                content = ring(images | PARTITIONS["near-equal"], forgers, []) | {"rounds": 400}
                best[forgers] = max(best[forgers], rounds_per_second(content, nodes))
            rates = f"{best[0]:.0f} without, {best[2]:.0f} with: {best[2] / best[0]:.2f}"
            print(f"{pixels} x {pixels} pixels, --nodes {nodes}: {rates}", flush=True)


if __name__ == "__main__":
    main()
