"""The figures of docs/measurements/alike.md: `python -m benchmarks.auto DATA`.

DATA is a folder with the files that docs/methods/development.md lists under "Outside data".
"""

import json
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import click
import networkx as nx
import numpy as np

from orchestrator.metrics import Evaluator
from p2p_agent.arrays import Floats
from p2p_agent.files.toml import validate
from p2p_agent.graphs.distances import Graph
from p2p_agent.node.engines import make_engine
from p2p_agent.settings.run import RunSettings

Table = dict[str, Any]
WORST_OF = ("constant", "sign-flip", "decoy", "stealth")


@dataclass(frozen=True)
class Case:
    name: str
    graph: Graph
    problem: Table
    attacked: list[int]
    constant: float
    decoy: float
    rounds: int
    tuned: Table = field(default_factory=dict)
    dsgd: Table = field(default_factory=lambda: {"kind": "dsgd"})
    start: int = 0
    scale: float = 1.0  # of all gradients
    target: float | None = None  # stop on reaching it

    def attacks(self, kind: str | None) -> list[Table]:
        options: dict[str | None, Table] = {
            "constant": {"value": self.constant * self.scale},
            "sign-flip": {"scale": 100},
            "decoy": {"point": self.decoy, "scale": self.scale},
        }
        attack: Table = {"kind": kind, "agents": self.attacked, "start": self.start}
        flip: Table = {"kind": "sign-flip", "agents": list(self.graph)}
        scaling = [flip, flip | {"scale": self.scale}] if self.scale != 1 else []
        return scaling + ([attack | options.get(kind, {})] if kind else [])


class Outcome(NamedTuple):
    error: (
        float  # the mean gap, or else the largest distance to the optimum (per agent, on the grid)
    )
    rounds: int
    delays: list[float]  # for each attacked agent, rounds until it was named
    honest: int
    wronged: int  # honest agents that were ever named


def simulate(
    case: Case, algorithm: Table, attack: str | None, seed: int, judge: Evaluator
) -> Outcome:
    engine = make_engine(_settings(case, algorithm, attack, seed), case.graph, list(case.graph))
    named = np.full(len(case.graph), np.inf)

    def error() -> float:
        metrics = judge(np.array(list(case.graph)), engine.x).metrics
        divisor = len(case.graph) if case.problem["kind"] == "sensing" else 1
        return metrics.get("gap_mean", metrics["error_max"] / divisor)

    with np.errstate(all="ignore"):
        for t in range(case.rounds):
            engine.step(t)
            engine.mix()
            np.minimum(named, t, out=named, where=engine.algorithm.state.get("suspect", 0) == 1)
            if case.target and t % 20 == 19 and error() <= case.target:
                break
    attacked = case.attacked if attack else []
    honest = np.delete(named, attacked)
    delays = (named[attacked] - case.start).tolist()
    return Outcome(error(), t + 1, delays, len(honest), int(np.isfinite(honest).sum()))


def _settings(case: Case, algorithm: Table, attack: str | None, seed: int) -> RunSettings:
    table = {"rounds": case.rounds, "seed": seed, "problem": case.problem, "algorithm": algorithm}
    return validate(RunSettings, table | {"attacks": case.attacks(attack)}, Path("auto.toml"))


class Bench:
    """Runs each combination once, and keeps the outcomes in a file so that it can be stopped."""

    def __init__(self, cache: Path, seeds: int) -> None:
        self._cache, self._seeds = cache, range(seeds)
        self._done = dict(map(json.loads, cache.read_text().splitlines())) if cache.exists() else {}
        self._judges: dict[tuple[str, int], Evaluator] = {}

    def runs(self, case: Case, algorithm: Table, attacks: Iterable[str | None]) -> list[Outcome]:
        return [
            self.run(case, algorithm, attack, seed) for attack in attacks for seed in self._seeds
        ]

    def worst(self, case: Case, algorithm: Table, attacks: Iterable[str | None]) -> str:
        return f"{np.max([run.error for run in self.runs(case, algorithm, attacks)]):.3g}"

    def run(self, case: Case, algorithm: Table, attack: str | None, seed: int) -> Outcome:
        settings = _settings(case, algorithm, attack, seed)
        key = json.dumps(
            [case.problem, case.rounds, case.target, algorithm, case.attacks(attack), seed]
        )
        if key not in self._done:
            optimum = case.name, seed if case.problem["kind"] == "sensing" else 0
            if optimum not in self._judges:
                self._judges[optimum] = Evaluator(settings, case.graph)
            self._done[key] = simulate(case, algorithm, attack, seed, self._judges[optimum])
            with self._cache.open("a") as file:
                print(json.dumps([key, self._done[key]]), file=file)
        return Outcome(*self._done[key])


def _graph(graph: "nx.Graph[Any]") -> Graph:
    graph = nx.convert_node_labels_to_integers(graph, ordering="sorted")
    return {agent: sorted(graph[agent]) for agent in sorted(graph)}


def _ring(reach: int) -> Graph:
    return _graph(nx.circulant_graph(15, list(range(1, reach + 1))))


def _tuned(step: float, clip: float, averaging: float, dsgd: float, offset: float) -> list[Table]:
    schedules = {"step": (step, 0.82), "clip": (clip, 0.17), "averaging": (averaging, 0.66)}
    return [
        {name: {"scale": scale, "decay": decay} for name, (scale, decay) in schedules.items()},
        {"kind": "dsgd", "step": {"scale": dsgd, "decay": 1}, "offset": offset},
    ]


def tuned_cases(data: Path) -> list[Case]:
    attacked = json.loads((data / "attacked-agents.json").read_text())
    grid = _graph(nx.strong_product(nx.path_graph(25), nx.path_graph(25)))
    geometric = _graph(nx.read_edgelist(data / "geometric-100.edgelist", nodetype=int))
    sensing = {"kind": "sensing", "columns": 25}
    images = {"kind": "logistic", "scaling": "unit-norm"}
    fashion = images | {"data": "fashion-mnist", "classes": [2, 4], "regularization": 0.1}
    cifar = images | {"data": str(data / "cifar10-cat-dog.npz"), "classes": [3, 5]}
    a9a = {"kind": "logistic", "data": str(data / "a9a.gz")}
    rows: list[tuple[Any, ...]] = [
        (
            "grid",
            grid,
            sensing,
            attacked["grid_625"],
            -200,
            -200,
            3000,
            *_tuned(220, 600, 7, 22, 1),
        ),
        (
            "Fashion-MNIST",
            geometric,
            fashion,
            attacked["geometric_100"],
            0.714,
            1,
            2000,
            *_tuned(30, 0.01, 1, 10, 2),
        ),
        (
            "CIFAR-10",
            _ring(3),
            cifar,
            attacked["ring_15"],
            0.18,
            1,
            2000,
            *_tuned(1000, 0.005, 1, 1000, 200),
        ),
        ("a9a", _ring(4), a9a, attacked["ring_15"], 1, 1, 2000, *_tuned(100, 0.03, 1, 10, 10)),
    ]
    return [Case(*row) for row in rows]


def valley(_agent: int, rng: np.random.Generator) -> Callable[[Floats], Floats]:
    """A noisy, rotated log-cosh loss around (1, ..., 1), with condition number 100."""
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20))).Q
    steepness = np.geomspace(0.5, 50, 20)
    return lambda x: axes @ (steepness * np.tanh((x - 1) @ axes)) + rng.standard_normal(20)


def held_out_cases(folder: Path) -> list[Case]:
    """Problems that played no part in choosing the constants."""
    rng = np.random.default_rng(0)
    columns = (rng.standard_normal((5000, 12)) + rng.standard_normal((5000, 1))) * np.arange(1, 13)
    prices = columns @ rng.uniform(-50, 50, 12) + 100 * rng.standard_normal(5000)
    header = ",".join([*"abcdefghijkl", "price"])
    np.savetxt(
        folder / "table.csv", np.c_[columns, prices], "%.6g", ",", header=header, comments=""
    )
    table = {"kind": "least-squares", "data": str(folder / "table.csv"), "label": "price"}
    softmax = {
        "kind": "softmax",
        "data": "fashion-mnist",
        "classes": [5, 7, 9],
        "scaling": "pixels",
    }
    python = {
        "kind": "python",
        "oracle": f"{__file__}:valley",
        "dimension": 20,
        "optimum": [1] * 20,
    }
    return [
        Case("softmax", _ring(3), softmax | {"regularization": 0.01}, [0, 4, 9], 1, 1, 1000),
        Case("least squares", _ring(3), table, [0, 4, 9], 1e4, 1e3, 1000),
        Case("Python oracle", _ring(3), python, [0, 4, 9], 100, -10, 1000),
    ]


Rows = Iterator[list[object]]


def attacked(bench: Bench, cases: list[Case]) -> Rows:
    yield ["problem", *WORST_OF, "tuned CLIP-VRG, stealth", "no attack", "tuned DSGD, no attack"]
    for case in cases:
        cells: list[Any] = [({}, kind) for kind in WORST_OF]
        others: list[Any] = [(case.tuned, "stealth"), ({}, None), (case.dsgd, None)]
        yield [case.name, *(bench.worst(case, table, [kind]) for table, kind in cells + others)]
    relaying = [bench.worst(cases[-1], {"quarantine": False}, [kind]) for kind in WORST_OF]
    yield [f"{cases[-1].name}, no quarantine", *relaying]


def scaled(bench: Bench, cases: list[Case]) -> Rows:
    yield ["problem", "target", "x 1e-4", "x 1", "x 1e4"]
    case = replace(cases[-1], target=5e-3)
    runs = [bench.runs(replace(case, scale=scale), {}, WORST_OF) for scale in (1e-4, 1, 1e4)]
    yield [case.name, case.target, *(max(run.rounds for run in each) for each in runs)]


def held_out(bench: Bench, _cases: list[Case]) -> Rows:
    yield ["problem", "at the start", "no attack", "worst attack", "DSGD, no attack", "wronged"]
    folder = Path(tempfile.gettempdir(), "p2p-agent-auto")
    folder.mkdir(exist_ok=True)
    for case in held_out_cases(folder):
        start = bench.worst(replace(case, rounds=1), {}, [None])
        errors = [bench.worst(case, {}, [None]), bench.worst(case, {}, WORST_OF)]
        wronged = sum(run.wronged for run in bench.runs(case, {}, [None, *WORST_OF]))
        yield [case.name, start, *errors, bench.worst(case, case.dsgd, [None]), wronged]


def suspects(bench: Bench, cases: list[Case]) -> Rows:
    yield ["runs", "honest agents ever named", "attackers named", "rounds to the last"]
    late = replace(
        cases[-1], name=f"{cases[-1].name}, attack from round 200", start=200, rounds=400
    )
    for case in [*cases, late]:
        runs = bench.runs(case, {}, [None, *WORST_OF])
        delays = [delay for run in runs for delay in run.delays if delay < np.inf]
        yield [
            case.name,
            f"{sum(run.wronged for run in runs)} of {sum(run.honest for run in runs)}",
            f"{len(delays)} of {sum(len(run.delays) for run in runs)}",
            int(max(delays, default=0)),
        ]


TABLES = {table.__name__: table for table in (attacked, scaled, held_out, suspects)}


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--table", "names", type=click.Choice(list(TABLES)), multiple=True)
@click.option("--cache", type=Path, help="Keep finished runs in this file, and skip those in it.")
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True)
def main(data: Path, names: tuple[str, ...], cache: Path | None, seeds: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        bench, cases = (
            Bench(cache or Path(scratch, "runs.jsonl"), seeds),
            tuned_cases(data.resolve()),
        )
        for name in names or TABLES:
            click.echo(f"\n{name}")
            for row in TABLES[name](bench, cases):
                click.echo(f"| {' | '.join(map(str, row))} |")


if __name__ == "__main__":
    main()
