"""The CNN of examples/cnn.toml with no attack, beside a bare PyTorch loop, ByzFL and Flower.

python -m benchmarks.neural [--rounds N] [--rivals PYTHON]

All start from the same weights and take the same batches. PYTHON has flwr and byzfl installed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from orchestrator.topology.network import load_network
from p2p_agent.node.process import single_threaded_blas
from p2p_agent.problems.oracle import Block
from p2p_agent.problems.torch.oracle import Neural

ROOT = Path(__file__).parent.parent
EXAMPLE = ROOT / "examples" / "cnn.toml"
_LIMIT_S = 3600


def write_work(folder: Path, rounds: int) -> None:
    network = load_network(EXAMPLE, {"attacks": []})
    topology, agents = network.topology, list(network.graph)
    problem = topology.problem.build(Block(network.graph, agents, topology.seed))
    data = problem.data
    assert isinstance(problem, Neural) and data and data.shards
    batches = [
        [data.shards[i][drawn[1:]] for i, drawn in enumerate(problem.batches.at(t))]
        for t in range(rounds)
    ]
    arrays = {
        "batches": np.array(batches),
        "start": problem.initial,
        "x": np.asarray(data.features, np.float32).reshape(-1, 1, 28, 28),
        "y": np.asarray(data.targets, np.int64),
        "x_test": np.asarray(data.test_features, np.float32).reshape(-1, 1, 28, 28),
        "y_test": np.asarray(data.test_targets, np.int64),
    }
    for name, array in arrays.items():
        np.save(folder / name, array)


def measure(command: list[str]) -> tuple[float, float, float]:
    """Seconds from start to exit; and the CPU seconds and peak MB of all its processes."""
    quiet = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}
    environment = os.environ | single_threaded_blas() | quiet
    began, peak, cpu = time.monotonic(), 0, dict[int, float]()
    with psutil.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            if time.monotonic() - began > _LIMIT_S:
                process.terminate()
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                cpu |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
                peak = max(peak, sum(member.memory_full_info().pss for member in family))
            time.sleep(1)
    if process.returncode:
        sys.exit(f"{' '.join(command)} ended with {process.returncode}")
    return time.monotonic() - began, sum(cpu.values()), peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=750)
    parser.add_argument("--rivals", metavar="PYTHON")
    parser.add_argument("--only", nargs="+", metavar="WORD", help="rows whose names hold one")
    arguments = parser.parse_args()
    print("| | accuracy | rounds/s | whole command, s | CPU, s | memory, MB |")
    print("| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as name:
        write_work(folder := Path(name), arguments.rounds)
        ours = [sys.executable, "-m", "orchestrator", "run", str(EXAMPLE), "--set", "attacks=[]"]
        ours += ["--set", f"rounds={arguments.rounds}", "--nodes"]
        rival = ["-m", "benchmarks.neural_rivals"]
        commands = {
            "bare loop": [sys.executable, *rival, "bare"],
            "p2p-agent, 1 node": [*ours, "1", "--out"],
            "p2p-agent, 10 nodes": [*ours, "10", "--out"],
        }
        if arguments.rivals:
            commands["ByzFL"] = [arguments.rivals, *rival, "byzfl"]
            commands["Flower, 10 clients"] = [arguments.rivals, *rival, "flower"]
        for index, (title, command) in enumerate(commands.items()):
            if not any(word in title for word in arguments.only or [title]):
                continue
            wall_s, cpu_s, mb = measure([*command, str(out := folder / str(index))])
            summary = json.loads((out / "summary.json").read_text())
            print(
                f"| {title} | {summary['model']['accuracy']:.3f} | "
                f"{summary['rounds_per_second']:.1f} | {wall_s:.0f} | {cpu_s:.0f} | {mb:,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
