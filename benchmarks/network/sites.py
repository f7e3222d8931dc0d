"""Owners who type the real commands, each in a folder of its own."""

import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks.network.relay import Relay
from orchestrator.launchers.local import reserve_port
from p2p_agent.site.home import Home
from p2p_agent.site.presence import presence

BIN = Path(sys.executable).parent


class Sites(ExitStack):
    """The first that is added founds the network. Each link has `delay_s` each way."""

    def __init__(self, folder: Path, delay_s: float = 0) -> None:
        super().__init__()
        self.folder, self._delay_s = folder, delay_s
        self.names: list[str] = []
        self.serving: dict[str, subprocess.Popen[bytes]] = {}
        self.proxies: dict[str, Relay] = {}

    def home(self, name: str) -> Home:
        return Home(self.folder / name)

    def run(self, program: str, *arguments: object, code: int | None = 0) -> str:
        """All that it prints."""
        words = [str(BIN / program), *map(str, arguments)]
        done = subprocess.run(words, cwd=self.folder, capture_output=True, text=True, timeout=170)
        said = done.stdout + done.stderr
        if code not in (None, done.returncode) or "Traceback" in said:
            raise RuntimeError(f"{words} ended with {done.returncode}:\n{said}")
        return said

    def site(self, *arguments: object, code: int | None = 0) -> str:
        return self.run("p2p-site", *arguments, code=code)

    def invite(self, name: str, *more: object, by: str = "") -> str:
        return self.site("invite", by or self.names[0], "--name", name, *more).strip()

    def add(
        self,
        name: str,
        rows: Any = None,
        listens: bool = False,
        proxy: bool = False,
        line: str = "",
    ) -> None:
        options: list[object] = []
        if rows is not None:
            rows.to_csv(self.folder / f"rows-of-{name}.csv", index=False)
            options += ["--data", f"rows-of-{name}.csv"]
        if listens:
            port = told = reserve_port(self, "127.0.0.1")
            if self._delay_s:
                told = self.enter_context(closing(Relay(port, self._delay_s))).port
                options += ["--bind", f"tcp://127.0.0.1:{port}"]
            options += ["--listen", f"tcp://127.0.0.1:{told}"]
        if proxy:
            self.proxies[name] = self.enter_context(closing(Relay()))
            options += ["--proxy", f"127.0.0.1:{self.proxies[name].port}"]
        if self.names:
            self.site("join", name, line or self.invite(name), *options)
        else:
            self.site("create", name, "--name", name, *options)
        self.names.append(name)
        self.serve(name)

    def serve(self, name: str, *program: str) -> None:
        with (self.folder / f"{name}.out").open("a") as output:
            words = [*(program or [str(BIN / "p2p-site")]), "serve", name]
            process = subprocess.Popen(words, cwd=self.folder, stdout=output, stderr=output)
        self.serving[name] = process
        self.callback(process.wait)
        self.callback(process.terminate)

    def kill(self, name: str) -> None:
        (process := self.serving.pop(name)).kill()
        process.wait()

    def up(self, name: str) -> set[str]:
        found = presence(home := self.home(name))
        return {*map(home.members().called, found.up if found else ())}

    def settle(self, *names: str) -> None:
        """Return once these, or all that are served, see each other and nobody else."""
        wanted, deadline = {*(names or self.serving)}, time.monotonic() + 60
        while not all(self.up(name) == wanted for name in wanted):
            if time.monotonic() > deadline:
                raise TimeoutError({name: self.up(name) for name in wanted})
            time.sleep(0.1)

    def log(self, name: str) -> str:
        return self.home(name).log_file.read_text()

    def set_policy(self, name: str, **changes: object) -> None:
        path = self.home(name).policy_file
        path.write_text(tomli_w.dumps(tomllib.loads(path.read_text()) | changes))


def hospitals_behind_listeners(sites: Sites, frame: Any) -> None:
    """The first two listen, and the rest only dial."""
    for at, (name, rows) in enumerate(frame.groupby("site")):
        sites.add(name, rows.drop(columns="site"), listens=at < 2)
    sites.settle()
