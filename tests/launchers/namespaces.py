"""Test hosts: network namespaces on a bridge of their own, with no route to anywhere else."""

import os
import secrets
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from tests.harness import Process, wait_for
from tests.launchers.commands import require, sh, succeeds


def ipv4(host):
    return f"10.77.0.{host + 1}"


def ipv6(host):
    return f"fd77::{host + 1}"


class Lab(ExitStack):
    """Host i is also called `host-i.test`. Whatever runs on a host ends with the lab."""

    def __init__(self, folder):
        super().__init__()
        require("ip", "nft")
        self._folder, self._stem, self._count = folder, f"p2p{secrets.token_hex(3)}", 0
        self._names = folder / "etc-hosts"

    def build(self, hosts):
        switch = self._namespace("switch")
        sh("ip", "-n", switch, "link", "add", "hub", "up", "type", "bridge")
        for host in range(hosts):
            name, port = self._namespace(host), f"port{host}"
            sh(
                "ip",
                "-n",
                switch,
                "link",
                "add",
                port,
                "type",
                "veth",
                "peer",
                "eth0",
                "netns",
                name,
            )
            sh("ip", "-n", switch, "link", "set", port, "master", "hub", "up")
            sh("ip", "-n", name, "address", "add", f"{ipv4(host)}/24", "dev", "eth0")
            sh("ip", "-n", name, "address", "add", f"{ipv6(host)}/64", "dev", "eth0", "nodad")
            for device in ("lo", "eth0"):
                sh("ip", "-n", name, "link", "set", device, "up")
        lines = [f"{ipv4(host)} host-{host}.test\n" for host in range(hosts)]
        self._names.write_text("".join([f"127.0.0.1 localhost {os.uname().nodename}\n", *lines]))

    def _namespace(self, host):
        if not succeeds("ip", "netns", "add", name := f"{self._stem}-{host}"):
            pytest.skip("cannot make network namespaces here")
        self.callback(sh, "ip", "netns", "delete", name)
        self.callback(self.power_off, host)
        return name

    def pids(self, host):
        return [int(pid) for pid in sh("ip", "netns", "pids", f"{self._stem}-{host}").split()]

    def power_off(self, host):
        def kill_all():
            for pid in (pids := self.pids(host)):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            return not pids

        wait_for(kill_all)

    def ip(self, host, *words):
        return sh("ip", "-n", f"{self._stem}-{host}", *words)

    def nft(self, host, rules):
        return sh("ip", "netns", "exec", f"{self._stem}-{host}", "nft", rules)

    def start(self, host, *command, cwd=None, hiding=None, **variables):
        """The folder `hiding` looks empty to the command and its children."""
        mounts = [["mount", "--bind", str(self._names), "/etc/hosts"]]
        mounts += [["mount", "-t", "tmpfs", "none", str(hiding)]] * bool(hiding)
        script = " && ".join([*map(shlex.join, mounts), 'exec "$@"'])
        inside = ["ip", "netns", "exec", f"{self._stem}-{host}", "sh", "-c", script, "sh"]
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self._count += 1
        with (log := self._folder / f"host-{host}-{self._count}.log").open("w") as file:
            process = Process(
                [*inside, *map(str, command)],
                cwd=cwd or self._folder,
                env=os.environ | {"PATH": path} | variables,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
            )
        process.log = log
        self.callback(process.wait)
        self.callback(process.kill)
        return process
