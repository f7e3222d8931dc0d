"""A worker process and its folders, as `serve` sees them."""

import fnmatch
import math
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from p2p_agent.node.process import GRACE_S, PARENT
from p2p_agent.site.home import Home
from p2p_agent.site.links.channel import Channel
from p2p_agent.site.links.messages import Job
from p2p_agent.site.policy import Policy

REPORTS, OUTPUT = "reports.msgpack", "node.log"


class Worker:
    """Its scratch folder holds prepared rows, and reports for the asker. `reap` removes it."""

    def __init__(self, home: Home, job: Job) -> None:
        name = f"{time.strftime('%Y%m%d-%H%M%S')}-{job.id}"
        self.folder, self._scratch = home.results / name, home.scratch / name
        for folder in (home.results, home.scratch, self.folder, self._scratch):
            folder.mkdir(mode=0o700, exist_ok=True)
        self.output, self._kill_at = self.folder / OUTPUT, math.inf
        variables = {PARENT: str(os.getpid()), "P2P_AGENT_CACHE": str(self._scratch.resolve())}
        module, (ours, theirs) = "p2p_agent.site.analyses.worker", socket.socketpair()
        with theirs, self.output.open("ab") as output:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, str(home.folder.resolve()), name],
                stdin=theirs.fileno(),
                stdout=output,
                stderr=output,
                env=os.environ | variables,
                start_new_session=True,
            )
        with suppress(OSError):  # if memory runs out, it goes before `serve` does
            Path(f"/proc/{self._process.pid}/oom_score_adj").write_text("1000")
        self.channel = Channel(ours)
        self.channel.send(job)

    def reports(self, offset: int, most: int) -> bytes:
        with suppress(OSError), (self._scratch / REPORTS).open("rb") as file:
            return os.pread(file.fileno(), most, offset)
        return b""

    @property
    def has_result(self) -> bool:
        return (self.folder / "summary.json").exists() and (self.folder / "model.json").exists()

    @property
    def crash(self) -> str:
        """How it has ended, if not by `stop`, and with no word in the log."""
        code = self._process.returncode or 0
        if code < 0 and -code != signal.SIGTERM:
            return f"was killed by signal {-code}" + ", as for lack of memory" * (code == -9)
        concluded = (self.folder / "summary.json").exists()
        return f"has failed; see {self.output}" * (code in (1, 2) and not concluded)

    def stop(self, now: float) -> None:
        if self._kill_at == math.inf:
            self._kill_at = now + GRACE_S + 1
            self._process.terminate()
            self.channel.close()

    def reap(self, now: float) -> bool:
        """After `stop`: whether it has gone."""
        if now > self._kill_at:
            self._process.kill()
        if self._process.poll() is None:
            return False
        shutil.rmtree(self._scratch, ignore_errors=True)
        with suppress(OSError):
            if not self.output.stat().st_size:  # it never began
                self.output.unlink()
                self.folder.rmdir()
        return True


def prune(home: Home, policy: Policy) -> list[str]:
    """Remove the oldest results that are over the policy's limits, and return their names."""
    names = sorted(fnmatch.filter(os.listdir(home.results), "????????-??????-*"), reverse=True)  # noqa: PTH208
    running, size, removed = {path.name for path in home.scratch.iterdir()}, 0, []
    for count, name in enumerate(names):
        if name not in running:
            size += _bytes_in(f"{home.results}/{name}")
            if count and (count >= policy.keep_results or size > 1e9 * policy.keep_gigabytes):
                shutil.rmtree(home.results / name)
                removed.append(name)
    return removed


def _bytes_in(folder: str) -> int:
    """With no `Path`, whose parts Python interns: `serve` would grow with each result."""
    with os.scandir(folder) as entries:
        return sum(_bytes_in(one.path) if one.is_dir() else one.stat().st_size for one in entries)
