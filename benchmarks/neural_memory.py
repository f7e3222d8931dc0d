"""A node's peak memory while it trains all of ResNet-18, against a bare PyTorch loop. Linux only.

python -m benchmarks.neural_memory [--optimizer sgd|adamw] [--set algorithm.bits=4 ...]

The bare loop has the model, the batch and one site's rows. The nodes write checkpoints and report
to a collector. `--optimizer` is the bare loop's; give the nodes theirs with `--set`.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from orchestrator.topology.network import load_network
from p2p_agent.node.process import single_threaded_blas
from p2p_agent.problems.oracle import Block

ROOT = Path(__file__).parent.parent
EXAMPLE = ROOT / "examples" / "resnet.toml"
SETTINGS = ["rounds=20", 'problem.options.train=[""]', "graph.agents=3", "graph.reach=1"]
BARE = """
import json, runpy, sys, numpy, torch
folder, kind, (model, options, batch, steps) = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
x, y = (torch.from_numpy(numpy.load(f"{folder}/{name}.npy")) for name in "xy")
file, _, name = model.rpartition(":")
model = runpy.run_path(file)[name](**options)
trained = [p for p in model.parameters() if p.requires_grad]
optimizer = torch.optim.SGD(trained, 1e-3, 0.9) if kind == "sgd" else torch.optim.AdamW(trained)
for _ in range(steps):
    rows = torch.randint(len(y), [batch])
    optimizer.zero_grad()
    torch.nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
    optimizer.step()
"""


def bare_command(folder: Path, optimizer: str, settings: list[str]) -> list[str]:
    pairs = [setting.split("=", 1) for setting in settings]
    network = load_network(EXAMPLE, {key: _value(text) for key, text in pairs})
    table = network.topology.problem
    data = table.build(Block(network.graph, [0], network.topology.seed)).data
    assert data and data.shards
    keys, rows = table.model_dump(), data.shards[0]
    np.save(folder / "x", np.asarray(data.features[rows], np.float32).reshape(-1, *keys["shape"]))
    np.save(folder / "y", np.asarray(data.targets[rows], np.int64))
    work = json.dumps([keys["model"], keys["options"], keys["batch"], network.topology.rounds])
    return [sys.executable, "-c", BARE, str(folder), optimizer, work]


def _value(text: str) -> object:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def peaks(command: list[str]) -> tuple[float, float]:
    """The most resident MB of the command's own process, and of any node that it starts."""
    environment, own, node = os.environ | single_threaded_blas(), 0, 0
    with psutil.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                own = max(own, _high_water(process.pid))
                for child in process.children(recursive=True):
                    if "--id" in " ".join(child.cmdline()):
                        node = max(node, _high_water(child.pid))
            time.sleep(0.05)
    if process.returncode:
        sys.exit(f"{' '.join(command)} ended with {process.returncode}")
    return own / 1e6, node / 1e6


def _high_water(pid: int) -> int:
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimizer", choices=["sgd", "adamw"], default="sgd")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    settings = [*SETTINGS, "attacks=[]", *arguments.set]
    with tempfile.TemporaryDirectory() as name:
        bare, _ = peaks(bare_command(folder := Path(name), arguments.optimizer, settings))
        run = [sys.executable, "-m", "orchestrator", "run", str(EXAMPLE), "--out", f"{name}/run"]
        orchestrator, node = peaks(run + [word for one in settings for word in ("--set", one)])
        summary = json.loads((folder / "run" / "summary.json").read_text())
    print("| bare loop, MB | largest node, MB | ratio | orchestrator, MB | rounds/s |")
    print("| --- " * 5 + "|")
    print(
        f"| {bare:,.0f} | {node:,.0f} | {node / bare:.2f} | {orchestrator:,.0f} "
        f"| {summary['rounds_per_second']:.2f} |"
    )


if __name__ == "__main__":
    main()
