"""A folder for each host: the peers file, its own key and files, and two ways to start it."""

import re
import shlex
import shutil
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from orchestrator.launchers.host_list import Host, check_together
from orchestrator.launchers.user_files import UserFiles
from orchestrator.topology.network import Network, dump_peers
from orchestrator.topology.placement import MAX_NODES, place
from p2p_agent.errors import InputError
from p2p_agent.graphs.ids import format_ids, name_agents
from p2p_agent.quoting import printable
from p2p_agent.settings.peers import Peers
from p2p_agent.transport.keys import Key, new_key, write_key

STARTUP_TIMEOUT_S = 600.0  # someone has to go from host to host

_SCRIPT = """\
#!/bin/sh
# Starts {who}, from its checkpoints if it has any. Arguments are passed on.
cd "$(dirname "$0")" && exec {command} "$@"
"""

_UNIT = """\
[Unit]
Description=p2p-agent run "{name}": {who}
Wants=network-online.target
After=network-online.target
# A run that has ended is not started again at boot.
ConditionPathExists=!{folder}/run/final.npz
StartLimitIntervalSec=1d
StartLimitBurst=20

[Service]
User={user}
WorkingDirectory={folder}
Environment={search_path}
# A system user has no home, and data sets and caches are kept in one.
StateDirectory=p2p-agent/{user}
Environment=HOME=/var/lib/p2p-agent/{user}
ExecStart=/usr/bin/env {command}
# SIGTERM makes it checkpoint and exit with 130. Bad input is 2.
SuccessExitStatus=130
TimeoutStopSec=20
Restart=on-failure
RestartPreventExitStatus={final_codes}
RestartSec=2
NoNewPrivileges=yes
PrivateTmp=yes
ProtectSystem=full
ReadWritePaths={quoted_folder}

[Install]
WantedBy=multi-user.target
"""


@dataclass(frozen=True)
class Site:
    """How the hosts are set up: bundles lie in `prefix`, and the programs in its `venv`."""

    prefix: str
    user: str

    def __post_init__(self) -> None:
        if not self.prefix.startswith("/") or ":" in self.prefix or not self.prefix.isprintable():
            raise InputError(
                f"--prefix {self.prefix}: should be an absolute path, "
                "with no colon or control character"
            )
        if not re.fullmatch(r"\w[\w.@-]{0,63}", self.user, re.ASCII):
            raise InputError(f"--user {self.user}: this is not a user's name")


class Bundle(NamedTuple):
    name: str
    host: Host
    key: Key
    agents: list[int]  # none for the collector

    @property
    def who(self) -> str:
        return name_agents(self.agents) if self.agents else "the collector"

    @property
    def unit(self) -> str:
        return f"p2p-{'agent' if self.agents else 'collector'}-{self.host.advertised.port}.service"

    @property
    def command(self) -> str:
        """Ids and checked addresses hold nothing that a shell and systemd would read apart."""
        words = ["p2p-orchestrator", "collect", "peers.toml"]
        if self.agents:
            words = ["p2p-agent", "--id", format_ids(self.agents), "--peers", "peers.toml"]
        words += ["--key", "secret.key", "--out", "run", "--resume"]
        return shlex.join(words + ["--listen", str(self.host.bound)] * bool(self.host.bound))


def plan_bundles(network: Network, hosts: Sequence[Host], collector: Host) -> list[Bundle]:
    """One for each host, in the list's order, and the collector's last."""
    check_together([*hosts, collector])
    if len(hosts) > (most := min(len(network.graph), MAX_NODES)):
        raise InputError(f"{hosts[most].place}: this topology can use at most {most} hosts")
    words = [host.advertised.host.replace(":", "_") for host in hosts]  # scp trips over colons
    uses = Counter([*words, "collector", "venv"])
    bundles = []
    for word, host, agents in zip(words, hosts, place(network, len(hosts)), strict=True):
        name = word if uses[word] == 1 else f"{word}+{host.advertised.port}"
        bundles.append(Bundle(name, host, new_key(), agents))
    return [*bundles, Bundle("collector", collector, new_key(), [])]


def write_bundles(
    out: Path, network: Network, bundles: Sequence[Bundle], user_files: UserFiles, site: Site
) -> None:
    peers = _peers(network, bundles)
    text = dump_peers(user_files.relocate(peers))
    for bundle in bundles:
        folder = out / bundle.name
        write_key(folder / "secret.key", bundle.key)
        (folder / "peers.toml").write_text(text, "utf-8")
        for name, source in user_files.files(bundle.agents).items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, folder / name)
        (folder / bundle.unit).write_text(_unit(bundle, peers, site), "utf-8")
        (folder / "start.sh").write_text(_SCRIPT.format(who=bundle.who, command=bundle.command))
        (folder / "start.sh").chmod(0o755)


def _peers(network: Network, bundles: Sequence[Bundle]) -> Peers:
    *nodes, collector = bundles
    timeouts = network.topology.network
    if "startup_timeout_s" not in timeouts.model_fields_set:
        timeouts = timeouts.changed(startup_timeout_s=STARTUP_TIMEOUT_S)
    return network.peers(
        [node.agents for node in nodes],
        [str(node.host.advertised) for node in nodes],
        [node.key.public for node in nodes],
        collector=str(collector.host.advertised),
        collector_key=collector.key.public,
        network=timeouts,
    )


def _unit(bundle: Bundle, peers: Peers, site: Site) -> str:
    prefix = PurePosixPath(site.prefix)
    unit = _UNIT.format(
        name=printable(peers.name or ""),
        who=bundle.who,
        folder=prefix / bundle.name,
        user=site.user,
        quoted_folder=_quoted(str(prefix / bundle.name)),
        search_path=_quoted(f"PATH={prefix}/venv/bin:/usr/local/bin:/usr/bin"),
        command=bundle.command,
        final_codes="1 2" if peers.network.on_silence == "stop" else "2",
    )
    return unit.replace("%", "%%")  # the template uses no specifier


def _quoted(text: str) -> str:
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text) + '"'
