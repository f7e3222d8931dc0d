"""Time and peak memory of loading: `python -m benchmarks.loading [ROWS...]`."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv

COLUMNS = 20
RUNS = 3
SLOW_FORMAT_ROWS = 100_000  # a larger workbook takes minutes to write
# Linux's VmHWM, unlike ru_maxrss, does not count the memory of the parent process.
MEASURE = """
import re, sys, time
{imports}
start = time.perf_counter()
{call}
seconds = time.perf_counter() - start
print(seconds, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024)
"""
# Both are timed with their libraries loaded.
OURS = MEASURE.format(
    imports="import p2p_agent.data.building, p2p_agent.data.formats.tables.delimited\n"
    "from p2p_agent.data.dataset import load\nfrom p2p_agent.data.settings import *",
    call='load(DataSettings(data=sys.argv[1], scaling="standard"), BINARY, [0], [0], 0)',
)
PANDAS = MEASURE.format(imports="import pandas", call="pandas.read_csv(sys.argv[1])")


def write_samples(folder: Path, rows: int) -> Iterator[Path]:
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(rows, COLUMNS)).round(4), rng.integers(2, size=rows)
    indices = range(1, COLUMNS + 1)
    frame = pd.DataFrame(x, columns=[f"x{index}" for index in indices]).assign(label=y)
    pairs = "%d" + "".join(f" {index}:%.4f" for index in indices)
    plain = pyarrow.csv.WriteOptions(quoting_style="none")
    writers: dict[str, Callable[[Path], object]] = {
        "csv": lambda path: pyarrow.csv.write_csv(pyarrow.table(frame), path, plain),
        "parquet": frame.to_parquet,
        "npz": lambda path: np.savez(path, x=x, y=y),
    }
    if rows <= SLOW_FORMAT_ROWS:
        writers |= {
            "jsonl": lambda path: frame.to_json(path, orient="records", lines=True),
            "xlsx": lambda path: frame.to_excel(path, index=False),
            "libsvm": lambda path: np.savetxt(path, np.c_[y, x], pairs),
        }
    for suffix, write in writers.items():
        write(path := folder / f"rows.{suffix}")
        yield path


def measure(program: str, path: Path, runs: int) -> list[float]:
    """The median seconds and peak MiB of fresh processes, each with an empty cache."""
    figures = []
    for _ in range(runs):
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"P2P_AGENT_CACHE": cache}
            output = subprocess.check_output([sys.executable, "-c", program, str(path)], env=env)
        figures.append([float(word) for word in output.split()])
    return list(np.median(figures, axis=0))


def main() -> None:
    for rows in map(int, sys.argv[1:] or ["100_000", "500_000", "1_000_000"]):
        with tempfile.TemporaryDirectory() as folder:
            for path in write_samples(Path(folder), rows):
                seconds, mib = measure(OURS, path, RUNS if path.suffix == ".csv" else 1)
                size = f"{path.stat().st_size / 2**20:.0f} MiB"
                line = f"{path.suffix} {rows:,} rows, {size}: {seconds:.2f} s, {mib:.0f} MiB"
                if path.suffix == ".csv":
                    theirs, mib = measure(PANDAS, path, RUNS)
                    line += f"; {seconds / theirs:.1f} x pandas ({theirs:.2f} s, {mib:.0f} MiB)"
                print(line, flush=True)


if __name__ == "__main__":
    main()
