"""A Compose project for a topology, laid out like the repository so that one file serves both."""

import math
import os
import re
import secrets
import shutil
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import tomli_w

import orchestrator
import p2p_agent
from orchestrator.init.examples import examples
from orchestrator.launchers.host_list import COLLECTOR_PORT
from orchestrator.launchers.user_files import UserFiles
from orchestrator.topology.graphs import File, Positions
from orchestrator.topology.network import Network
from p2p_agent.data.known import known_folder
from p2p_agent.graphs.ids import format_ids

IMAGE_USER = "10001:10001"
ROWS = "rows"  # in the project, for the files of a table that has been split
_BUILD_FILES = ("Dockerfile", ".dockerignore", "pyproject.toml")

_HEAD = """\
# Written by `p2p-orchestrator deploy compose`. Start it with `docker compose up`.
# The run folder is runs/compose. `stop` checkpoints, and the next `up` goes on.
# With P2P_AGENT_KEEP_PAGE=1 the page stays up after the run, until Ctrl-C.

x-container: &container
  image: ${{P2P_AGENT_IMAGE:-p2p-agent:local}}
  pull_policy: never
  user: ${{P2P_AGENT_USER:-{user}}}
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 20s

x-node: &node
  <<: *container
  depends_on:
    collector:
      condition: service_healthy  # or a short run could end unheard
  networks: [agents]
  dns: [127.0.0.1]  # so the name of an agent that is down is not asked for outside
  restart: "{restart}"

networks:
  agents:
    internal: true  # no way out
  page: {{}}

services:
  # Runs first, and ends: makes the keys and the peers file, and hands each volume to its owner.
  setup:
    <<: *container
    build:
      context: .
      args: [P2P_AGENT_BASE]
    pull_policy: build
    user: root
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    network_mode: none
    command: >-
      p2p-orchestrator deploy compose-setup --user ${{P2P_AGENT_USER:-{user}}}
      {groups}
    volumes:
      - ./{topology}:/input/topology.toml:ro
      - ./runs:/work/runs
      - peers:/peers
      - collector:/volumes/collector
{setup_volumes}
  collector:
    <<: *container
    depends_on:
      setup:
        condition: service_completed_successfully
    command: >-
      p2p-orchestrator collect /peers/peers.toml --key /own/key --out runs/compose --resume
      --web 0.0.0.0:8080 --report
    healthcheck:  # is port {port} open? A connection without a key would be reported
      test: [CMD, grep, -qs, ":{port:04X} 0*:0000 0A", /proc/net/tcp, /proc/net/tcp6]
      interval: 2s
      start_period: 10m
    environment:
      P2P_AGENT_KEEP_PAGE: ${{P2P_AGENT_KEEP_PAGE:-0}}
      P2P_AGENT_WEB_URL: http://127.0.0.1:${{P2P_AGENT_PORT:-8080}}/
    networks: [agents, page]
    ports: ["127.0.0.1:${{P2P_AGENT_PORT:-8080}}:8080"]
    volumes:
      - ./runs:/work/runs
      - peers:/peers:ro
      - collector:/own
{collector_volumes}"""

_NODE = """
  {name}:
    <<: *node
    command: p2p-agent --id {ids} --peers /peers/peers.toml --key /own/key --out /own/run --resume
    volumes:
      - peers:/peers:ro
      - {name}:/own
{volumes}"""

_ENV = """\
# Compose would name the project after its folder, and share containers and volumes with any other
# of that name. To run a copy of this folder beside it, give the copy another name here.
COMPOSE_PROJECT_NAME={name}
"""


def service_name(agents: Sequence[int]) -> str:
    return f"agent-{agents[0]}"


def write_project(
    out: Path, source: Path, network: Network, groups: Sequence[Sequence[int]]
) -> None:
    _copy_source(out)
    user_files = UserFiles(network.topology, list(network.graph), math.inf, out.resolve() / ROWS)
    topology = user_files.relocate(network.topology)
    if isinstance(topology.graph, File | Positions):
        graph = topology.graph.changed(path=_graph_name(topology.graph))
        topology = topology.changed(graph=graph)
    example = source.resolve().parent.name == "examples" and source.stem in examples()
    name = f"examples/{source.stem}.toml" if example else "topology.toml"
    content = topology.model_dump(exclude={"baselines"}, exclude_none=True)
    (out / name).write_text(tomli_w.dumps(content), "utf-8")
    (out / "docker-compose.yml").write_text(
        _compose_file(name, network, groups, user_files, partial(_source, out, source)), "utf-8"
    )
    word = "-".join(re.findall("[a-z0-9]+", (topology.name or "").lower()))[:24].strip("-")
    (out / ".env").write_text(_ENV.format(name=f"{word or 'p2p'}-{secrets.token_hex(4)}"))


def _source(out: Path, topology: Path, file: Path) -> str:
    """Relative if both lie in the topology file's folder, so that this can be moved whole."""
    home, out = topology.resolve().parent, out.resolve()
    together = file.is_relative_to(home) and out.is_relative_to(home)
    return os.path.relpath(file, out) if together else str(file)


def _copy_source(out: Path) -> None:
    """The image is built from this very release, whether it is a checkout or a wheel."""
    package = Path(orchestrator.__file__).parent
    root = package / "image" if (package / "image").is_dir() else package.parent
    for name in _BUILD_FILES:
        shutil.copyfile(root / name, out / name)
    skipped = shutil.ignore_patterns("__pycache__", "examples", "image")
    example = next(iter(examples().values()))
    for folder in (package, Path(p2p_agent.__file__).parent, example.parent):
        shutil.copytree(folder, out / folder.name, ignore=skipped, copy_function=shutil.copyfile)


def _compose_file(
    topology: str,
    network: Network,
    groups: Sequence[Sequence[int]],
    user_files: UserFiles,
    source: Callable[[Path], str],
) -> str:
    def mounts(files: Mapping[str, Path]) -> str:
        return "".join(
            f"      - {{type: bind, source: {_quoted(source(path))}, "
            f"target: {_quoted(f'/input/{name}')}, read_only: true}}\n"
            for name, path in files.items()
        )

    problem, graph = network.topology.problem, network.topology.graph
    known = {}
    if problem.known_data and (folder := known_folder(problem.known_data)):
        known[f"known/{problem.known_data}"] = folder
    everything = user_files.files(list(network.graph)) | known
    drawing = {_graph_name(graph): Path(graph.path)} if isinstance(graph, File | Positions) else {}
    names = [service_name(group) for group in groups]
    head = _HEAD.format(
        # The user's files may be readable by no one else.
        user=f"{os.getuid()}:{os.getgid()}" if everything and os.getuid() else IMAGE_USER,
        restart="no" if network.topology.network.on_silence == "stop" else "on-failure:3",
        groups=" ".join(map(format_ids, groups)),
        topology=topology,
        port=COLLECTOR_PORT,
        setup_volumes="".join(f"      - {name}:/volumes/{name}\n" for name in names)
        + mounts(everything | drawing),
        collector_volumes=mounts(
            everything if network.topology.privacy is None else user_files.files([])
        ),
    )
    nodes = [
        _NODE.format(name=name, ids=format_ids(ids), volumes=mounts(user_files.files(ids) | known))
        for name, ids in zip(names, groups, strict=True)
    ]
    volumes = [f"  {name}:\n" for name in ["peers", "collector", *names]]
    return "".join([head, *nodes, "\nvolumes:\n", *volumes])


def _graph_name(graph: File | Positions) -> str:
    return f"graph/{Path(graph.path).name}"


def _quoted(text: str) -> str:
    """A YAML string that Compose will not interpolate."""
    escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text)
    return '"' + "".join(escaped).replace("$", "$$") + '"'
