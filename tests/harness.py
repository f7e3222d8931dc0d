"""What tests of real processes share."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import tomli_w

from orchestrator.launchers.local import reserve_port
from p2p_agent.node.engines import conclude_alone, make_engine

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")

KEYLESS_GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00NULL" + bytes(48)  # ZMTP 3.0

SCHEDULES = {
    "step": {"scale": 2, "decay": 0.82},
    "clip": {"scale": 5, "decay": 0.17},
    "averaging": {"scale": 2, "decay": 0.66},
}


def topology(agents=4, rounds=200, **changes):
    """A ring with a noisy quadratic problem, on which agent 1 is attacked."""
    return {
        "rounds": rounds,
        "graph": {"kind": "ring", "agents": agents},
        "problem": {"kind": "quadratic", "dimension": 6, "noise_variance": 1},
        "algorithm": SCHEDULES,
        "attacks": [{"kind": "constant", "value": 50, "agents": [1]}],
    } | changes


def in_memory(network, finish=True):
    """The engine of all agents, after the network's rounds and finish with no sockets."""
    engine = make_engine(network.topology, network.graph, list(network.graph))
    with np.errstate(all="ignore"):
        for t in range(network.topology.rounds):
            engine.step(t)
            engine.mix()
        if finish:
            conclude_alone(engine, network.topology.rounds, network.names)
    return engine


def write_toml(path, content):
    path.write_text(tomli_w.dumps(content))
    return path


def wait_for(condition, timeout_s=90):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


def read_json(path):
    return json.loads(path.read_text()) if path.exists() else {}


def wait_for_round(folder, t):
    wait_for(lambda: read_json(folder / "status.json").get("round", 0) >= t)


def events(folder, kind):
    *lines, _being_written = (folder / "events.jsonl").read_text().split("\n")
    return [event for event in map(json.loads, lines) if event["kind"] == kind]


def final(folder):
    with np.load(folder / "final.npz") as result:
        return result["x"]


class Process(subprocess.Popen):
    log: Path

    @property
    def output(self):
        return self.log.read_text()

    def finish(self, code=0, timeout_s=150):
        assert self.wait(timeout_s) == code, self.output
        assert "Traceback" not in self.output, self.output
        return self.output

    def nodes(self):
        """An orchestrator's node processes, by their --id."""
        lines = {
            child: " ".join(child.cmdline()).split()
            for child in psutil.Process(self.pid).children(recursive=True)
        }
        return {w[w.index("--id") + 1]: child for child, w in lines.items() if "--id" in w}


class Spawner(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self._count = folder, 0

    def __call__(self, program, *arguments, **options):
        self._count += 1
        log = self.folder / f"process-{self._count}.log"
        with log.open("w") as file:
            process = Process(
                [Path(sys.executable).with_name(program), *map(str, arguments)],
                **{"cwd": self.folder, "stdout": file, "stderr": file} | options,
                start_new_session=True,
            )
        process.log = log
        self.callback(self._end, process)
        return process

    def orchestrator(self, *arguments, **options):
        return self("p2p-orchestrator", *arguments, **options)

    def agent(self, ids, *arguments, peers="peers.toml"):
        return self("p2p-agent", "--id", ids, "--peers", peers, "--out", f"out{ids}", *arguments)

    def port(self):
        return reserve_port(self, "127.0.0.1")

    @staticmethod
    def _end(process):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
