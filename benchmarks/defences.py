"""Each defence against each attack, after the same tuning, for docs/measurements/defences.md.

Finished cells are kept in --out, so it can be stopped and started again.
"""

import os

from p2p_agent.node.process import single_threaded_blas

os.environ.update(single_threaded_blas())

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.stats.qmc import LatinHypercube

from orchestrator.experiments.plan import Cell
from orchestrator.experiments.presets import attack_presets
from orchestrator.experiments.simulation import CellResult
from orchestrator.experiments.store import Store
from orchestrator.experiments.table import Comparison, as_csv, tabulate
from orchestrator.topology.file import read_topology
from orchestrator.topology.network import load_network
from p2p_agent.algorithms.algorithm import RULES

Settings = dict[str, Any]

TRIALS = 20
TUNING_SEED = 100
TUNING_ATTACKS = ("none", "constant", "label-flip", "stealth")
SEEDS = (0, 1, 2)
HARDER: dict[str, tuple[str, Settings]] = {  # for Fashion-MNIST, with no further tuning
    "stealth, 5 of 15": ("stealth", {"attacks.0.count": 5}),
    "decoy, 6 of 15": ("decoy", {"attacks.0.count": 6}),
    "decoy, 8 of 15": ("decoy", {"attacks.0.count": 8}),
    "none, skewed": ("none", {"problem.partition": "dirichlet", "problem.concentration": 0.5}),
}


@dataclass(frozen=True)
class Case:
    """The last three are the ranges that tuning searches."""

    name: str
    topology: Settings
    attacked: int
    metric: str
    first_step: tuple[float, float]
    first_clip: tuple[float, float]
    radius: tuple[float, float]


CASES = [
    Case(
        "grid",
        {
            "rounds": 1000,
            "graph": {"kind": "grid", "rows": 12, "columns": 12, "diagonals": True},
            "problem": {"kind": "sensing", "radius": 3},
        },
        attacked=23,
        metric="error_max_honest",
        first_step=(0.1, 30),
        first_clip=(10, 1000),
        radius=(0.3, 300),
    ),
    Case(
        "fashion-mnist",
        {
            "rounds": 500,
            "graph": {"kind": "ring", "agents": 15, "reach": 3},
            "problem": {
                "kind": "logistic",
                "data": "fashion-mnist",
                "classes": ["pullover", "coat"],
                "scaling": "pixels",
                "regularization": 0.1,
                "batch": 16,
            },
        },
        attacked=3,
        metric="gap_mean_honest",
        first_step=(0.02, 3),
        first_clip=(0.03, 3),
        radius=(0.0003, 0.3),
    ),
]


def candidate(case: Case, kind: str, point: Sequence[float]) -> Settings:
    """The `[algorithm]` table at a point of the unit cube."""

    def between(axis: int, low: float, high: float) -> float:
        return float(f"{low * (high / low) ** point[axis]:.2g}")

    offset = between(0, 1, 300)

    def schedule(first: float, decay: float) -> Settings:
        return {"scale": float(f"{first * offset**decay:.2g}"), "decay": decay}

    step = between(1, *case.first_step)
    table: Settings = {"kind": kind, "offset": offset}
    if kind == "clip-vrg":
        return table | {
            "step": schedule(step, 0.82),
            "clip": schedule(between(2, *case.first_clip), 0.17),
            "averaging": {"scale": between(3, 0.5, 10), "decay": 0.66},
        }
    table["step"] = schedule(step, between(2, 0.5, 1))
    if kind == "trimmed-mean":
        table["trim"] = min(3, 1 + int(3 * point[3]))
    if kind == "clipped-gossip":
        table |= {"radius": between(3, *case.radius), "momentum": 0.9}
    return table


class Bench:
    def __init__(self, case: Case, store: Store) -> None:
        self._case, self._store = case, store
        network = load_network(case.topology, {})
        self._agents = list(network.graph)
        self.presets = attack_presets(network, store.evaluator(network))
        self.lowest: dict[tuple[str, str], float] = {}  # of any trial, by attack and algorithm

    def cell(self, algorithm: Settings, row: str, seed: int) -> Cell:
        attack, harder = HARDER.get(row, (row, {}))
        attacks = (
            [] if attack == "none" else [self.presets[attack] | {"count": self._case.attacked}]
        )
        changes = {"algorithm": algorithm, "attacks": attacks, "seed": seed} | harder
        topology = read_topology(self._case.topology, changes)
        key = self._store.key(topology, self._agents)
        return Cell(algorithm["kind"], row, None, topology, key)

    def score(self, algorithm: Settings) -> float:
        """The sum of log errors. An error counts as at most 10 times that at the start."""
        metric, total = self._case.metric, 0.0
        for attack in TUNING_ATTACKS:
            outcome = measure(self.cell(algorithm, attack, TUNING_SEED), self._store)
            error = min(outcome.final.get(metric, math.inf), 10 * outcome.start[metric])
            pair = attack, algorithm["kind"]
            self.lowest[pair] = min(error, self.lowest.get(pair, error))
            total += math.log(error)
        return total

    def tune(self, kind: str) -> Settings:
        """Half of the trials cover the cube, and half move about the best one so far."""
        rng = np.random.default_rng(0)
        spread = LatinHypercube(4, seed=rng).random(TRIALS // 2).tolist()
        best: tuple[float, list[float]] = math.inf, []
        for _ in range(TRIALS):
            point = spread.pop(0) if spread else rng.normal(best[1], 0.12).clip(0, 1).tolist()
            best = min(best, (self.score(candidate(self._case, kind, point)), point))
        return candidate(self._case, kind, best[1])


def measure(cell: Cell, store: Store) -> CellResult:
    return store.get(cell.key) or store.compute(cell.key, cell.topology)


def draw(tables: dict[str, Comparison], path: Path) -> None:
    figure = Figure((12, 6), layout="constrained")
    panels = figure.subplots(1, len(tables))
    for axes, (name, table) in zip(panels, tables.items(), strict=True):
        means = np.array([[e.mean for e in row] for row in table.rows.values()], np.float64)
        axes.set_facecolor("0.3")
        image = axes.imshow(means, "YlOrRd", LogNorm(vmax=table.start), aspect="auto")
        figure.colorbar(image, extend="max", label=f"{table.metric}; the top is the start")
        axes.set_xticks(range(len(table.columns)), table.columns, rotation=20)
        axes.set_yticks(range(len(table.rows)), list(table.rows))
        axes.set_title(name)
        for row, column in np.argwhere(np.isnan(means)):
            axes.text(column, row, "diverged", color="white", ha="center", va="center")
    figure.savefig(path, dpi=90)


@click.command(help=__doc__)
@click.option("--out", type=click.Path(path_type=Path), default="runs/defences", show_default=True)
def main(out: Path) -> None:
    (out / "cells").mkdir(parents=True, exist_ok=True)
    store, tables = Store(out / "cells"), {}
    for case in CASES:
        bench = Bench(case, store)
        tuned = [bench.tune(kind) for kind in RULES]
        rows = ["none", *bench.presets, *(HARDER if case.name == "fashion-mnist" else ())]
        cells = [bench.cell(rule, row, seed) for row, rule, seed in product(rows, tuned, SEEDS)]
        outcomes = {cell.key: measure(cell, store) for cell in cells}
        tables[case.name] = tabulate(cells, outcomes, "", case.metric)
        (out / f"{case.name}.csv").write_text(as_csv(cells, outcomes, ""))
        click.echo("\n".join(map(str, [case.name, *tuned, *bench.presets.values(), ""])))
        click.echo(tables[case.name].markdown())
        for attack in TUNING_ATTACKS:
            lowest = " | ".join(f"{bench.lowest[attack, kind]:.3g}" for kind in RULES)
            click.echo(f"| best trial, {attack} | {lowest} |")
    draw(tables, out / "defences-table.png")


if __name__ == "__main__":
    main()
