"""`make bench`: p2p-agent and its rivals in turn on the same work; medians and their ratios."""

import shutil
import sys
import time
import tomllib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import click
import numpy as np

from benchmarks.contestants import Measured, describe, ours, rival, untold
from benchmarks.growth import growth
from benchmarks.rivals import ClipVrg
from benchmarks.work import ring
from orchestrator.init.examples import example
from p2p_agent.arrays import Floats

TURN_S = 8  # a quicker contestant runs again, or it would show only one moment of a noisy machine


def race(
    title: str,
    contestants: Mapping[str, Callable[[], Measured]],
    is_right: Callable[[str, Floats], bool],
    against: list[str],
    repeats: int,
) -> None:
    runs: dict[str, list[Measured]] = {name: [] for name in contestants}
    for _ in range(repeats):
        for name, contestant in contestants.items():
            turn_ends = time.monotonic() + TURN_S
            while time.monotonic() < turn_ends:
                runs[name].append(result := contestant())
                print(f"  {name}: {result.rounds_per_second:,.0f} rounds/s", file=sys.stderr)
                if not is_right(name, result.x):
                    raise SystemExit(f"{title}: {name} reached a wrong answer")
    rates = {name: [run.rounds_per_second for run in runs[name]] for name in runs}
    header = [title, "rounds/s", "range", *(f"x {name}" for name in against), "start, s", "MB"]
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for name, own in rates.items():
        cells = [name, f"{median(own):,.0f}", f"{min(own):,.0f}-{max(own):,.0f}"]
        cells += [f"{median(own) / median(rates[other]):.2f}" for other in against]
        cells.append(f"{median(run.startup_s for run in runs[name]):.1f}")
        cells.append(f"{median(run.memory_mb for run in runs[name]):.0f}")
        print(f"| {' | '.join(cells).replace('nan', '')} |", flush=True)


def on_ring(dimension: int, repeats: int) -> None:
    work = ring(15, dimension, 1000)
    arrays = describe(work)
    rule, expected = ClipVrg(np.array(arrays["scales"])), np.zeros((15, dimension))
    for t in range(work["rounds"]):
        expected = arrays["weights"] @ rule.step(t, expected, expected - arrays["truth"])

    def is_right(name: str, x: Floats) -> bool:
        # Automatic schedules take another path, so they must be at least as near the optimum.
        if "automatic" in name:
            return bool(abs(x - arrays["truth"]).max() <= abs(expected - arrays["truth"]).max())
        return np.allclose(x, expected, rtol=0, atol=1e-9)

    contestants = {
        "DISROPT": partial(rival, work, "disropt"),
        "15 nodes, ipc": partial(ours, work),
        "MPI loop": partial(rival, work, "mpi"),
        "15 nodes, tcp with keys": partial(ours, work, "--transport", "tcp"),
        "15 nodes, automatic schedules": partial(ours, work | {"algorithm": {}}),
        "2 nodes": partial(ours, work, "--nodes", 2),
        "1 node": partial(ours, work, "--nodes", 1),
    }
    race(f"{dimension:,} entries", contestants, is_right, ["DISROPT", "MPI loop"], repeats)


def _grid(rounds: int) -> tuple[dict[str, Any], Callable[[str, Floats], bool]]:
    work = tomllib.loads(example("paper-grid").read_text()) | {"rounds": rounds}
    truth = describe(work)["truth"]
    # The script draws other noise, so each must reach the error that the paper's schedules give.
    return work, lambda _, x: bool(np.linalg.norm(x - truth, axis=1).max() / 625 < 0.35)


def _two_at_once(work: dict[str, Any]) -> Measured:
    """What the second core is worth: two runs that never wait for each other, their rates added."""
    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(lambda _: ours(work, "--nodes", 1), range(2))
    rate = one.rounds_per_second + other.rounds_per_second
    return one._replace(rounds_per_second=rate, x=np.concatenate([one.x, other.x]))


def on_grid(repeats: int) -> None:
    work, is_right = _grid(2000)
    contestants = {
        "script": partial(rival, work, "script"),
        "1 node": partial(ours, work, "--nodes", 1),
        "2 nodes": partial(ours, work, "--nodes", 2),
        "two 1-node runs at once": partial(_two_at_once, work),
    }
    race("625-agent grid", contestants, is_right, ["script", "1 node"], repeats)


def with_viewer(repeats: int) -> None:
    small = ring(15, 784, 2000)
    truth = describe(small)["truth"]
    cases = [("625 agents, 2 nodes", *_grid(2000), 2)]
    cases.append(("15 nodes", small, lambda _, x: np.allclose(x, truth, atol=1e-3), 15))
    for title, work, is_right, nodes in cases:
        contestants = {
            "no telemetry": partial(untold, work, nodes),
            "telemetry": partial(ours, work, "--nodes", nodes),
            "and a viewer": partial(ours, work, "--nodes", nodes, viewer="reading"),
            "and a stalled viewer": partial(ours, work, "--nodes", nodes, viewer="stalled"),
        }
        race(title, contestants, is_right, ["no telemetry"], repeats)


PARTS = ["784", "3072", "grid", "viewer", "growth"]


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--repeats", default=5, help="Turns for each contestant.", show_default=True)
@click.option("--plot", type=Path, default="runs/growth.png", show_default=True)
def main(parts: tuple[str, ...], repeats: int, plot: Path) -> None:
    """Run these parts of the benchmark, or all. Keep the machine otherwise idle."""
    for part in parts or PARTS:
        if part.isdecimal():
            if not shutil.which("mpirun"):
                raise SystemExit(
                    "the rivals need Open MPI: apt-get install openmpi-bin libopenmpi-dev"
                )
            on_ring(int(part), repeats)
        elif part == "growth":
            growth(plot)
        else:
            (on_grid if part == "grid" else with_viewer)(repeats)


if __name__ == "__main__":
    main()
