"""Default settings on sites that differ, beside scikit-learn: `python -m benchmarks.sites DATA`.

DATA is a folder with the files that docs/methods/development.md lists under "Outside data".
"""

import logging
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.linear_model import LogisticRegression, Ridge

from orchestrator.experiments.presets import attack_presets
from orchestrator.metrics import Evaluator
from orchestrator.topology.network import Network, load_network
from p2p_agent.arrays import Floats
from p2p_agent.data.dataset import load
from p2p_agent.data.settings import MULTICLASS, DataSettings
from p2p_agent.node.engines import make_engine
from p2p_agent.problems.glm.objective import PooledLoss

Table = dict[str, Any]
Rows = Iterator[list[object]]
SEEDS = (101, 102, 103)
ROUNDS = 2000
QUIET = ("label-flip", "sign-flip", "stealth")
STANDARD = {"scaling": "standard", "intercept": True}


class Run(NamedTuple):
    x: Floats
    score: float  # accuracy, or else minus the RMS residual over the pooled fit's; in percent
    loss: float


class Case:
    """One problem, partition and seed."""

    naming: Counter[str] = Counter()

    def __init__(self, problem: Table, agents: int, seed: int) -> None:
        problem = {k: str(v) if isinstance(v, Path) else v for k, v in problem.items()}
        problem["finish"] = "never"  # it would hide how near the rounds come
        graph = {"kind": "ring", "agents": agents, "reach": 3}
        self.table = {"rounds": ROUNDS, "seed": seed, "graph": graph, "problem": problem}
        self._judge = Evaluator((made := self.network()).topology, made.graph)
        objective = self._judge.objective
        assert isinstance(objective, PooledLoss)
        self.problem, objective.optimum, objective.at_optimum = objective.problem, None, {}
        self._unit = 1.0
        self.pooled = self.fit(tuple(made.graph))
        if not self.problem.data.classes:
            self._unit, self.pooled = -self.pooled.score / 100, self.pooled._replace(score=-100)
        self.start = self._measure(np.zeros((1, self.problem.dimension)))

    def network(self, **changes: object) -> Network:
        return load_network(self.table | changes, {})

    def fit(self, sites: tuple[int, ...]) -> Run:
        """scikit-learn on these sites' rows, with the same penalty."""
        data, ridge = self.problem.data, self.problem.settings.regularization
        assert data.shards is not None
        rows = np.concatenate([data.shards[site] for site in sites])
        model = Ridge(ridge * len(rows), fit_intercept=False)
        if data.classes:
            model = LogisticRegression(C=1 / (ridge * len(rows)), fit_intercept=False, max_iter=500)
        model.fit(np.asarray(data.features)[rows], data.targets[rows])
        x = np.zeros((self.problem.outputs, data.features.shape[1]))
        x[model.classes_.astype(int) if len(x) > 1 else ...] = model.coef_
        return self._measure(x.reshape(1, -1))

    def run(
        self, attack: Table | None = None, faulty: Sequence[int] = (), **algorithm: object
    ) -> Run:
        made = self.network(algorithm=algorithm, attacks=[attack] if attack else [])
        engine = make_engine(made.topology, made.graph, list(made.graph))
        with np.errstate(all="ignore"):
            for t in range(ROUNDS):
                engine.step(t)
                engine.mix()
        if not algorithm:
            readings = engine.readings()
            bad = np.isin(engine.agents, attack["agents"] if attack else faulty)
            self.naming.update(honest=(~bad).sum(), wronged=(readings["since"][~bad] > 0).sum())
            if attack and (kind := attack["kind"]) in QUIET:
                self.naming.update(
                    {kind: bad.sum(), f"{kind} named": readings["suspect"][bad].sum()}
                )
        return self._measure(engine.x)

    def attacks(self) -> dict[str, Table]:
        """As loud as `compare` makes them, but with a plain sign flip, on a fifth of the agents."""
        made = self.network(attacks=[{"kind": "label-flip", "fraction": 0.2}])
        self._judge.objective.optimum = self.pooled.x[0]
        kinds = attack_presets(made, self._judge) | {"sign-flip": {"kind": "sign-flip"}}
        self._judge.objective.optimum = None
        return {k: v | {"agents": made.topology.attacks[0].agents} for k, v in kinds.items()}

    def _measure(self, x: Floats) -> Run:
        metrics = self._judge(np.arange(len(x)), x).metrics
        score = 100 * metrics["accuracy_mean"] if "accuracy_mean" in metrics else None
        return Run(x, score or -metrics.get("rmse_mean", 0) / self._unit, metrics["loss_mean"])


class Cases:
    def __init__(self, data: Path, scratch: Path) -> None:
        images = load(DataSettings(data="fashion-mnist", scaling="pixels"), MULTICLASS, [0], [0], 0)
        halved = [
            np.asarray(x).reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4))
            for x in (images.features, images.test_features)
        ]
        labels: Table = {"y_train": images.targets, "y_test": images.test_targets}
        np.savez(scratch / "small.npz", x_train=halved[0], x_test=halved[1], **labels)
        a9a = {"data": data / "a9a.gz", "test_data": data / "a9a.t.gz"}
        heart = {"data": data / "heart/train.csv", "test_data": data / "heart/test.csv"}
        penguins = {"data": data / "penguins.csv", "label": "species", "ignore": ["year"]}
        penguins |= {"categorical": ["sex"], "missing": "drop", "partition_column": "island"}
        by_site = STANDARD | {"partition": "column", "partition_column": "site"}
        self.problems: dict[str, Table] = {
            "Fashion-MNIST": {"kind": "softmax", "data": scratch / "small.npz"},
            "a9a": {"kind": "logistic"} | a9a,
            "penguins": {"kind": "softmax"} | by_site | penguins,
            "heart": {"kind": "logistic", "label": "disease"} | by_site | heart,
        }
        kinds = {"wine": "softmax", "digits": "softmax", "breast_cancer": "logistic"}
        for name, kind in (kinds | {"diabetes": "least-squares"}).items():
            x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
            np.savez(scratch / f"{name}.npz", x=x, y=y)
            self.problems[name] = {"kind": kind, "data": scratch / f"{name}.npz"} | STANDARD
        for name in "heart x 1000", "heart, one cell":
            table = pd.read_csv(heart["data"]).astype({"chol": float})
            if "cell" in name:
                table.loc[7, "chol"] = 999_999
            else:
                numbers = table.columns.difference(["site", "disease"])
                table[numbers] = table[numbers].mul(
                    np.where(table["site"] == "va", 1000, 1), axis=0
                )
            table.to_csv(scratch / f"{name}.csv", index=False)
            self.problems[name] = self.problems["heart"] | {"data": scratch / f"{name}.csv"}

    @cache  # noqa: B019 (there is one, for the life of the program)
    def __call__(self, name: str, agents: int = 15, **keys: object) -> list[Case]:
        split = {"partition": "dirichlet"} if "concentration" in keys else {}
        return [Case(self.problems[name] | split | keys, agents, seed) for seed in SEEDS]


def _spread(values: list[float], worst: Any = min, style: str = "+.2f") -> str:
    return f"{np.mean(values):{style}} ({worst(values):{style}})"


def unattacked(cases: Cases) -> Rows:
    yield ["problem", "pooled fit", "points from it", "DSGD's best step", "coefficients off"]
    skewed = [(n, 15, {"concentration": c}) for n in ("a9a", "Fashion-MNIST") for c in (0.5, 0.1)]
    small = [
        (n, 6, {"concentration": 0.3}) for n in ("wine", "digits", "breast_cancer", "diabetes")
    ]
    for name, agents, keys in [*skewed, ("penguins", 3, {}), ("heart", 4, {}), *small]:
        runs, best = [(case, case.run()) for case in cases(name, agents, **keys)], ""
        if name == "Fashion-MNIST":
            steps = [{"scale": scale, "decay": 1} for scale in (150, 450, 1350)]
            tuned = [
                max(c.run(kind="dsgd", step=step, offset=300).score for step in steps)
                - c.pooled.score
                for c, _ in runs
            ]
            best = _spread(tuned)
        off = [
            np.linalg.norm(r.x.mean(axis=0) - c.pooled.x) / np.linalg.norm(c.pooled.x)
            for c, r in runs
        ]
        yield [
            " ".join([name, *map(str, keys.values())]),
            f"{runs[0][0].pooled.score:.2f}" if runs[0][0].problem.data.classes else "",
            _spread([run.score - case.pooled.score for case, run in runs]),
            best,
            _spread([*map(float, off)], max, ".1%"),
        ]


def miswritten(cases: Cases) -> Rows:
    yield ["problem", "fit without the fault", "points from it"]
    for name, faulty in ("heart x 1000", [3]), ("heart, one cell", []):
        fit = cases("heart", 4)[0].fit(tuple(i for i in range(4) if i not in faulty)).score
        points = [case.run(faulty=faulty).score - fit for case in cases(name, 4)]
        yield [name, f"{fit:.2f}", _spread(points)]


def attacked(cases: Cases) -> Rows:
    """Points from scikit-learn's fit of the honest sites' rows."""
    columns = {}
    for name, agents, skew in [
        ("Fashion-MNIST", 15, 0.5),
        ("Fashion-MNIST", 15, 0.1),
        ("a9a", 15, 0.5),
        ("breast_cancer", 6, 0.3),
        ("diabetes", 6, 0.3),
    ]:
        points: dict[str, list[float]] = {}
        worse = 0
        for case in cases(name, agents, concentration=skew):
            attacks = case.attacks()
            honest = case.fit(tuple({*range(agents)}.difference(attacks["stealth"]["agents"])))
            for kind, attack in attacks.items():
                run = case.run(attack)
                points.setdefault(kind, []).append(run.score - honest.score)
                worse += run.loss > case.start.loss
        cells = {kind: _spread(values) for kind, values in points.items()}
        columns[f"{name} {skew}"] = cells | {"runs worse than at the start": str(worse)}
    yield ["attack", *columns]
    for row in next(iter(columns.values())):
        yield [row, *(column[row] for column in columns.values())]


def small_batches(cases: Cases) -> Rows:
    yield ["loss gap, like sites", "batch 1", "batch 2", "batch 4"]
    for name in "heart", "breast_cancer", "wine":
        keys: Table = {"partition_column": None, "ignore": ["site"]} if name == "heart" else {}
        cases.problems["alike"] = cases.problems[name] | keys | {"partition": "iid"}
        each = [
            [Case(cases.problems["alike"] | {"batch": b}, 15, s) for s in SEEDS] for b in (1, 2, 4)
        ]
        gaps = [[case.run().loss - case.pooled.loss for case in seeds] for seeds in each]
        yield [name, *(_spread(gap, max, ".4f") for gap in gaps)]


def naming(_cases: Cases) -> Rows:
    """Over all the runs before it."""
    counts = Case.naming
    yield [*(f"{kind} named" for kind in QUIET), "honest agents ever named"]
    pairs = [*((f"{kind} named", kind) for kind in QUIET), ("wronged", "honest")]
    yield [f"{counts[part]:,.0f} of {counts[whole]:,}" for part, whole in pairs]


TABLES = {f.__name__: f for f in (unattacked, miswritten, attacked, small_batches, naming)}


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--table", "names", type=click.Choice(list(TABLES)), multiple=True)
def main(data: Path, names: tuple[str, ...]) -> None:
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        cases = Cases(data.resolve(), Path(scratch))
        for name in names or TABLES:
            click.echo(f"\n{name}: mean (worst) of {len(SEEDS)} seeds")
            for row in TABLES[name](cases):
                click.echo(f"| {' | '.join(map(str, row))} |")


if __name__ == "__main__":
    main()
