"""`python -m benchmarks.network [slow-links] [idle]`: see docs/measurements/network.md."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.network.sites import Sites, hospitals_behind_listeners
from benchmarks.studies.made_up import FORMULAS, distances, hospitals, pooled, problem

FRAME = hospitals(2027, [400, 250, 300, 180, 350])
ASKER = "h03"  # it only dials
_IDLE_S, _ANALYSES = 60, 200


def timed(sites: Sites, *arguments: object) -> float:
    began = time.monotonic()
    sites.run("p2p-orchestrator", *arguments, "--home", ASKER)
    return time.monotonic() - began


def slow_links(folder: Path) -> None:
    for delay_ms in (0, 50):
        (here := folder / str(delay_ms)).mkdir()
        with Sites(here, delay_ms / 1000) as sites:
            hospitals_behind_listeners(sites, FRAME)
            times = [timed(sites, "describe") for _ in range(7)]
            middle = f"{statistics.median(times):.1f} s ({min(times):.1f} to {max(times):.1f})"
            print(f"{delay_ms} ms each way, describe: {middle}", flush=True)
            for family, formula in FORMULAS.items():
                seconds = timed(sites, "fit", formula, "--out", family)
                table = pd.read_csv(here / family / "coefficients.csv", index_col="term")
                moved, errors = distances(table, pooled(FRAME, problem(family)))
                gaps = f"estimates within {moved:.0e} SE, errors within {errors:.0e}"
                print(f"{delay_ms} ms each way, {family}: {seconds:.1f} s; {gaps}", flush=True)


def idle(folder: Path) -> None:
    with Sites(folder) as sites:
        hospitals_behind_listeners(sites, FRAME)
        _rest(sites, "at first")
        for count in range(_ANALYSES):
            timed(sites, *(["describe"] if count % 20 else ["fit", FORMULAS["logistic"]]))
            if count == 19:
                _rest(sites, "after 20 analyses")
        _rest(sites, f"after {_ANALYSES} analyses")


def _rest(sites: Sites, when: str) -> None:
    time.sleep(3)
    served = {name: psutil.Process(process.pid) for name, process in sites.serving.items()}
    before = {name: sum(process.cpu_times()[:2]) for name, process in served.items()}
    time.sleep(_IDLE_S)
    for name, process in served.items():
        share = (sum(process.cpu_times()[:2]) - before[name]) / _IDLE_S
        print(
            f"{when}, {name}: {share:.2%} of a core, {process.memory_info().rss / 1e6:.1f} MB,"
            f" {process.num_fds()} files, {len(process.children())} children",
            flush=True,
        )


if __name__ == "__main__":
    parts = {"slow-links": slow_links, "idle": idle}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
