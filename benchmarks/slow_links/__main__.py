"""Time and bytes to a test accuracy, for four sites with 20 Mbit/s each way and 50 ms one way.

python -m benchmarks.slow_links [--release CHECKOUT] [--rivals PYTHON] [--only ROW...]

All start from the same weights, on the same shards of Fashion-MNIST. PYTHON has flwr and torch.
"""

import argparse
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.slow_links import runs
from benchmarks.slow_links.links import HOME_RATE, UNLIMITED
from benchmarks.slow_links.runs import ROOT, SITES, Trace
from benchmarks.slow_links.work import Work

TITLES = {
    "relay": "p2p-agent, behind the relay",
    "direct": "p2p-agent, no relay",
    "release": "the release, behind the relay *",
    "flower": "Flower, its server on such a link *",
    "flower-unlimited": "Flower, its server on an unlimited link *",
}
RATIOS = [  # of which measure, which row over which, and the target
    ("seconds", "release", "relay", "at least 30"),
    ("seconds", "relay", "direct", "at most 1.5"),
    *(
        (measure, row, "relay", "over 1")
        for row in ("flower", "flower-unlimited")
        for measure in ("seconds", "bytes")
    ),
]
_HOMES = [HOME_RATE] * SITES
_PACE_ROUNDS = 3


class Row(NamedTuple):
    reached: bool  # or the rest is of its last round
    accuracy: float
    steps: int
    round_s: float
    seconds: float
    bytes: float


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--release", type=Path, metavar="CHECKOUT", help="one with no local steps")
    add("--rivals", metavar="PYTHON")
    add("--only", nargs="+", choices=TITLES, default=[*TITLES])
    add("--model", default="wide_cnn", help="in examples/networks.py, or FILE:NAME")
    add("--seed", type=int, default=1)
    add("--local-steps", type=int, default=25)
    add("--bits", type=int, default=4, help="0 for the full float")
    add("--optimizer", default="adamw", help="or sgd, or FILE:NAME")
    add("--learning-rate", type=float, default=1e-3)
    add("--accuracy", type=float, default=0.82)
    add("--steps", type=int, default=600, help="gradient steps in a run")
    add("--release-steps", type=int, default=600)
    add("--test-rows", type=int, default=2000)
    return parser.parse_args()


def _absolute(reference: str) -> str:
    path, _, name = reference.rpartition(":")
    return f"{Path(path).resolve()}:{name}" if path else name


def _rows(given: argparse.Namespace, folder: Path) -> Iterator[tuple[str, Row]]:
    model = given.model if ":" in given.model else f"{ROOT}/examples/networks.py:{given.model}"
    problem = {"kind": "torch", "model": _absolute(model), "shape": [1, 28, 28], "batch": 32}
    problem |= {"data": "fashion-mnist", "scaling": "pixels"}
    problem |= {"partition": "dirichlet", "concentration": 0.5}
    recipe = {"optimizer": _absolute(given.optimizer)}
    recipe |= {} if ":" in given.optimizer else {"learning_rate": given.learning_rate}
    local = {"local_steps": given.local_steps}
    rounds, work = (
        max(2, given.steps // given.local_steps),
        Work(problem, given.seed, given.test_rows),
    )
    print(f"{len(work.start):,} parameters, to {given.accuracy} on {given.test_rows:,} test rows\n")
    print("| | accuracy | gradient steps | s a round | time, s | sent, MB |")
    print("| --- " * 6 + "|", flush=True)

    def row(trace: Trace, steps: int, pace: Trace | None = None) -> Row:
        good = (point for point in trace.points if work.accuracy(point.x) >= given.accuracy)
        t, seconds, x = next(good, trace.points[-1])
        seconds, timed, accuracy = (
            t * pace.round_s if pace else seconds,
            pace or trace,
            work.accuracy(x),
        )
        reached = accuracy >= given.accuracy
        return Row(reached, accuracy, t * steps, timed.round_s, seconds, t * timed.round_bytes)

    shared = {"seed": given.seed, "problem": problem, "sample_every": 1, "checkpoint_every": 10**6}
    algorithm = local | ({"bits": given.bits} if given.bits else {})
    settings = shared | {"rounds": rounds, "problem": problem | recipe, "algorithm": algorithm}
    for name, rates in ("relay", _HOMES), ("direct", []):
        if name in given.only:
            yield name, row(runs.ours(folder, ROOT, settings, rates), given.local_steps)

    if given.release and "release" in given.only:
        release, long = given.release.resolve(), {"rounds": given.release_steps}
        trace = runs.ours(folder, release, shared | long | {"sample_every": given.local_steps}, [])
        pace = runs.ours(folder, release, shared | {"rounds": _PACE_ROUNDS}, _HOMES)
        yield "release", row(trace, 1, pace)

    @cache
    def flower() -> Trace:
        work.write(folder, problem | recipe | local | {"seed": given.seed})
        return runs.flower(folder, given.rivals, rounds, [])

    for name, rate in ("flower", HOME_RATE), ("flower-unlimited", UNLIMITED):
        if given.rivals and name in given.only:
            trace, pace = flower(), runs.flower(folder, given.rivals, _PACE_ROUNDS, [*_HOMES, rate])
            yield name, row(trace, given.local_steps, pace)


def main() -> None:
    given, rows = _arguments(), {}
    with tempfile.TemporaryDirectory() as folder:
        for name, row in _rows(given, Path(folder)):
            rows[name], over = row, "" if row.reached else "over "
            print(
                f"| {TITLES[name]} | {row.accuracy:.3f} | {over}{row.steps:,} | {row.round_s:.2f} "
                f"| {over}{row.seconds:,.1f} | {over}{row.bytes / 1e6:,.0f} |",
                flush=True,
            )
    if rows.keys() - {"relay", "direct"}:
        print(
            "\n* Its rounds to that accuracy with no relay, times the seconds and bytes of a round"
            f" in a run of {_PACE_ROUNDS} behind the relay."
        )
    print("\n| ratio | measured | target |\n| --- | --- | --- |")
    for measure, above, below, target in RATIOS:
        if above in rows and below in rows:
            ratio = getattr(rows[above], measure) / getattr(rows[below], measure)
            told = f"{'' if rows[above].reached else 'over '}{ratio:.2f}"
            told = told if rows[below].reached else f"none: {below} fell short of the accuracy"
            print(f"| {measure}, {above} over {below} | {told} | {target} |")


if __name__ == "__main__":
    main()
