"""A sensor field: error and naming on Molène with faulty stations, and how the cost grows.

python -m benchmarks.field molene FOLDER     FOLDER holds stations.csv and readings.csv
python -m benchmarks.field growth
"""

import time
import tracemalloc
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import numpy as np

from orchestrator.topology.network import Network, load_network
from p2p_agent.arrays import Floats, norms
from p2p_agent.data.formats import read_table
from p2p_agent.data.places import points
from p2p_agent.node.engines import make_engine
from p2p_agent.problems.field.history import History
from p2p_agent.problems.field.model import FieldModel

HELD_OUT, FAULTY = 8, 4

Damage = Callable[[Floats, np.random.Generator], Floats]
FAULTS: dict[str, Damage] = {
    "none": lambda y, rng: y,
    "stuck": lambda y, rng: np.full_like(y, y[0]),
    "offset 3": lambda y, rng: y + rng.choice([-3, 3]),
    "offset 8": lambda y, rng: y + rng.choice([-8, 8]),
    "drift to 6": lambda y, rng: y + np.linspace(0, rng.choice([-6, 6]), len(y)),
    "spikes of 10": lambda y, rng: y + rng.choice([-10, 0, 10], len(y), p=[0.025, 0.95, 0.025]),
    "Fahrenheit": lambda y, rng: 1.8 * y + 32,
}


def network_of(folder: Path, places: dict[str, Floats], values: Floats, **keys: Any) -> Network:
    """Write a field's files. `values` has a row for each time; NaN is a gap."""
    header, rows = ",".join(["sensor", *places]), np.column_stack([*places.values()]).tolist()
    lines = [",".join(map(str, [f"s{i}", *row])) for i, row in enumerate(rows)]
    (folder / "places.csv").write_text("\n".join([header, *lines, ""]))
    with (folder / "readings.csv").open("w") as file:
        file.write("sensor,time,value\n")
        for hour, row in enumerate(values):
            file.writelines(f"s{i},{hour},{value}\n" for i, value in enumerate(row.tolist()))
    graph = {"kind": "positions", "path": str(folder / "places.csv")}
    problem = {"kind": "field", "data": str(folder / "readings.csv")}
    return load_network({"graph": graph, "problem": problem} | keys, {})


def follow(network: Network, folder: Path) -> None:
    """Run a field in memory, and leave its estimates in the folder."""
    settings = network.topology
    engine = make_engine(settings, network.graph, list(network.graph))
    recorder = settings.problem.recorder(folder, anew=True)
    assert recorder is not None
    with np.errstate(all="ignore"):
        for t in range(settings.rounds):
            engine.step(t)
            if engine.problem.records is not None:
                recorder.add(engine.problem.records)
            engine.mix()


def synthetic(sensors: int, hours: int, seed: int = 0) -> tuple[dict[str, Floats], Floats]:
    """Air pressure in pascals over a strip of hilly land: a daily tide, and waves that travel."""
    rng = np.random.default_rng(seed)
    at, height = rng.random((sensors, 2)) * [3, 1], 50 * rng.exponential(size=sensors)
    phases = at @ rng.normal(0, np.sqrt(sensors) / 4, (2, 50)) + rng.uniform(0, 7, 50)
    t = np.arange(hours)[:, None]
    waves = (np.exp(1j * t * rng.normal(0, 0.1, 50)) @ np.exp(1j * phases).T).real
    values = 101_325 + 300 * np.sin(t / 3.8) + 20 * waves - height + rng.normal(0, 3, waves.shape)
    return {"x": 1e4 * at[:, 0], "y": 1e4 * at[:, 1], "height": height}, values.round(1)


def inverse_distance(known: Floats, values: Floats, wanted: Floats) -> Floats:
    weights = norms(wanted[:, None] - known) ** -2
    estimate: Floats = values @ (weights / weights.sum(axis=1, keepdims=True)).T
    return estimate


def read_molene(folder: Path) -> tuple[dict[str, Floats], Floats]:
    stations, readings = read_table(folder / "stations.csv"), read_table(folder / "readings.csv")
    places = {n: stations.numbers([stations.require(n)])[:, 0] for n in ("lat", "lon", "altitude")}
    _, hours = np.unique(readings.text(1), return_inverse=True)
    values = np.full((hours.max() + 1, len(stations)), np.nan)
    values[hours, [*map(stations.text(0).index, readings.text(0))]] = readings.numbers([2])[:, 0]
    return places, values


def trial(places: dict[str, Floats], clean: Floats, damage: Damage, seed: int) -> Sequence[float]:
    """Three errors, the share of the faulty that is named, and that of the sound hours."""
    rng = np.random.default_rng(seed)
    held, used = np.split(rng.permutation(clean.shape[1]), [HELD_OUT])
    values, faulty = clean[:, used], np.zeros((len(used), len(clean)), np.bool_)
    for sensor, onset in enumerate(rng.integers(len(clean) // 2, size=FAULTY) * [0, 1, 1, 1]):
        values[onset:, sensor] = damage(values[onset:, sensor], rng)
        faulty[sensor, onset:] = damage is not FAULTS["none"]
    with TemporaryDirectory() as name:
        folder = Path(name)
        follow(network_of(folder, {n: c[used] for n, c in places.items()}, values), folder)
        track = History(folder)
        ours = FieldModel.of(track).predict({n: c[held] for n, c in places.items()}).T
    at, named = points(places["lon"], places["lat"], degrees=True), track.faults > 0
    rivals = [inverse_distance(at[used], given, at[held]) for given in (clean[:, used], values)]
    errors = [float(np.sqrt(np.mean((field - clean[:, held]) ** 2))) for field in (ours, *rivals)]
    return [*errors, (named & faulty).any(axis=1).sum() / FAULTY, named[~faulty].mean()]


@click.group()
def main() -> None:
    pass


@main.command()
@click.argument("folder", type=Path)
@click.option("--splits", default=3)
@click.option("--first-seed", default=100)
def molene(folder: Path, splits: int, first_seed: int) -> None:
    places, clean = read_molene(folder)
    print(
        "| fault | error | IDW, clean | IDW, faulty | worst ratio | named | sound hours | worst |"
    )
    for index, (name, damage) in enumerate(FAULTS.items()):
        seeds = range(first := first_seed + index * splits, first + splits)
        found = np.array([trial(places, clean, damage, seed) for seed in seeds])
        ours, rival, misled, named, wronged = found.mean(axis=0)
        print(
            f"| {name} | {ours:.2f} | {rival:.2f} | {misled:.2f} "
            f"| {max(found[:, 0] / found[:, 1]):.2f} | {named:.0%} "
            f"| {wronged:.2%} | {found[:, 4].max():.2%} |",
            flush=True,
        )


@main.command()
@click.option("--hours", default=744)
def growth(hours: int) -> None:
    """CPU time from the files to the last estimate, and the peak of Python's and numpy's memory."""
    print("| sensors | hours | seconds | hours a second | MB in memory | MB of estimates |")
    for sensors, length in [(24, hours), (24, 10 * hours), (1000, hours // 4)]:
        with TemporaryDirectory() as name:
            network = network_of(folder := Path(name), *synthetic(sensors, length))
            began = time.process_time()
            follow(network, folder)
            seconds = time.process_time() - began
            tracemalloc.start()
            make_engine(network.topology, network.graph, list(network.graph))
            History(folder).spells()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            kept = (folder / "estimates.bin").stat().st_size
        print(
            f"| {sensors:,} | {length:,} | {seconds:.1f} | {length / seconds:.0f} "
            f"| {peak / 1e6:.1f} | {kept / 1e6:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
