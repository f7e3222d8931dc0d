"""One run of a contestant. Its iterates are kept with their times, and scored afterwards."""

import json
import os
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, NamedTuple

import msgpack
import numpy as np
import psutil
import tomli_w

from benchmarks.slow_links.links import Links
from orchestrator.launchers.local import reserve_port
from p2p_agent.arrays import Floats
from p2p_agent.node.process import single_threaded_blas
from p2p_agent.protocol import wire
from p2p_agent.transport.inlet import Inlet
from p2p_agent.transport.keys import new_key, write_key
from p2p_agent.transport.sockets import new_context

ROOT = Path(__file__).parents[2]
SITES = 4
_LIMIT_S = 3600
_QUIET = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}
_SAMPLE = msgpack.unpackb(wire.encode(wire.Sample(0, b"", 0, 0.0, b"", {})))[1]


class Point(NamedTuple):
    round: int
    seconds: float
    x: Floats


class Trace(NamedTuple):
    points: list[Point]
    round_bytes: float

    @property
    def round_s(self) -> float:
        """Without the first round, which warms up."""
        first, last = self.points[0], self.points[-1]
        return (last.seconds - first.seconds) / (last.round - first.round)


class _Processes(ExitStack):
    def __init__(self, checkout: Path) -> None:
        super().__init__()
        self._checkout, self._logs = checkout, dict[psutil.Popen, Path]()
        self._deadline = time.monotonic() + _LIMIT_S

    def start(self, log: Path, *command: object) -> None:
        env = os.environ | single_threaded_blas() | _QUIET | {"PYTHONPATH": str(self._checkout)}
        with log.open("w") as file:
            words = [*map(str, command)]
            process = psutil.Popen(words, cwd=self._checkout, env=env, stdout=file, stderr=file)
        self._logs[process] = log
        self.callback(self._end, process)

    def running(self) -> bool:
        time.sleep(0.2)
        for process, log in self._logs.items():
            if process.poll() or time.monotonic() > self._deadline:
                sys.exit(f"a process failed or took too long:\n{log.read_text()[-2000:]}")
        return any(process.poll() is None for process in self._logs)

    @staticmethod
    def _end(process: psutil.Popen) -> None:
        if process.poll() is None:
            for member in [*process.children(recursive=True), process]:
                member.kill()
            process.wait()


def ours(work: Path, checkout: Path, settings: dict[str, Any], rates: Sequence[float]) -> Trace:
    """The iterates are site 0's. It alone sends telemetry, and not through the relay."""
    folder, (own_key, *keys) = Path(mkdtemp(dir=work)), [new_key() for _ in range(1 + SITES)]
    with Links(SITES, rates) as links, _Processes(checkout) as nodes:
        address = f"tcp://127.0.0.1:{reserve_port(links, '127.0.0.1')}"
        links.callback((context := new_context()).term)
        inlet = Inlet(context, {0: address}, own_key, {keys[0].public}, 2**30, 1000)
        links.enter_context(closing(inlet))
        for site, key in enumerate(keys):
            entries = [
                {
                    "id": other,
                    "address": f"tcp://127.0.0.1:{links.port(site, other)}",
                    "neighbors": [i for i in range(SITES) if i != other],
                    "public_key": keys[other].public,
                }
                for other in range(SITES)
            ]
            line = {} if site else {"collector": address, "collector_key": own_key.public}
            (out := folder / str(site)).mkdir()
            (out / "peers.toml").write_text(tomli_w.dumps(settings | line | {"peers": entries}))
            write_key(out / "key", key)
            files = "--peers", out / "peers.toml", "--key", out / "key", "--out", out
            nodes.start(out / "log", sys.executable, "-m", "p2p_agent", "--id", site, *files)
        reports = []
        while nodes.running():
            reports += inlet.drain(0, 1000)
        time.sleep(0.2)
        reports += inlet.drain(0, 1000)
    summaries = [json.loads(path.read_text()) for path in folder.glob("*/summary.json")]
    if troubled := [one["message"] for one in summaries if one["status"] != "finished"]:
        sys.exit(f"the run was not whole: {troubled}")
    began = min(one["numbers"]["began"] for one in summaries)
    # Not `wire.decode`: it refuses another release's version, and a sample is the same in both.
    unpacked = (msgpack.unpackb(data) for _, data in reports)
    samples = [wire.Sample(*fields[2:]) for fields in unpacked if fields[1] == _SAMPLE]
    points = [Point(s.round, s.time - began, np.frombuffer(s.x, np.float32)) for s in samples]
    sent = links.carried or sum(one["numbers"]["sent_bytes"] for one in summaries)
    return Trace(points, sent / settings["rounds"])


def flower(work: Path, python: str, rounds: int, rates: Sequence[float]) -> Trace:
    """The last of the `rates` is the server's."""
    out = Path(mkdtemp(dir=work), "result.npz")
    with Links(SITES + 1, rates) as links, _Processes(ROOT) as server:
        ports = [links.port(site, SITES) for site in (SITES, *range(SITES))]
        program = python, "-m", "benchmarks.slow_links.flower"
        server.start(out.with_name("log"), *program, work, out, rounds, *ports)
        while server.running():
            pass
    with np.load(out) as result:
        times, iterates = result["times"], result["iterates"]
    points = [Point(t + 1, times[t] - times[0], x) for t, x in enumerate(iterates)]
    return Trace(points, links.carried / rounds)
