"""A topology with everything drawn and checked, ready to be given addresses."""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w

from orchestrator.topology.file import Topology, read_topology
from p2p_agent import input_warnings
from p2p_agent.algorithms.breakdown import past_the_proof
from p2p_agent.attacks.oracle import choose_victims
from p2p_agent.attacks.settings import with_code
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import replacing
from p2p_agent.files.toml import validate
from p2p_agent.graphs.distances import Graph, check_connected
from p2p_agent.settings.peers import Peers
from p2p_agent.settings.run import RunSettings
from p2p_agent.settings.unused_keys import idle_keys
from p2p_agent.user_code.references import source_file


@dataclass(frozen=True)
class Network:
    topology: Topology  # every attack in it lists its agents
    graph: Graph
    names: Mapping[int, str]
    positions: Mapping[int, Sequence[float]]
    warnings: Sequence[str] = ()

    def peers(
        self,
        groups: Sequence[Sequence[int]],
        addresses: Sequence[str],
        public_keys: Sequence[str] | None = None,
        **top_level: Any,
    ) -> Peers:
        """The peers file in which each group of agents is a node, with its address and key."""
        entries = [
            {
                "id": agent,
                "address": addresses[node],
                "neighbors": list(self.graph[agent]),
                "public_key": public_keys[node] if public_keys else None,
                "name": self.names.get(agent),
                "position": self.positions.get(agent),
            }
            for node, group in enumerate(groups)
            for agent in group
        ]
        shared = {key: getattr(self.topology, key) for key in RunSettings.model_fields}
        content = shared | {"run_id": secrets.token_hex(6), "peers": entries} | top_level
        return validate(Peers, content, Path("peers.toml"))


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Put the file's name before a complaint about one of its tables."""
    try:
        yield
    except InputError as error:
        tables = ("graph", "problem", "attacks", "algorithm", "privacy")
        if isinstance(source, Path) and str(error).startswith(tables):
            raise InputError(f"{source}: {error}") from None
        raise


def load_network(source: Path | Mapping[str, Any], changes: Mapping[str, Any]) -> Network:
    input_warnings.forget()
    with input_warnings.held_back() as warnings:
        topology = read_topology(source, changes)
        with blaming(source):
            network = resolve(topology)
    warnings += idle_keys(topology, len(network.graph))
    warnings += past_the_proof(topology.algorithm, network.graph)
    input_warnings.say(warnings)
    return replace(network, warnings=warnings)


def resolve(topology: Topology) -> Network:
    problem, (graph, labels) = topology.problem.laid_out(topology.graph, topology)
    topology.check_use(len(graph))
    try:
        check_connected(graph)
    except ValueError as error:
        raise InputError(f"graph: {error}") from None
    for place, path in code_files(topology).items():
        if not path.is_file():
            raise InputError(f"{place}: there is no file {path}")

    names: Mapping[int, str] = {i: str(at["name"]) for i, at in labels.items() if "name" in at}
    if problem.start and not Path(problem.start).is_file():
        raise InputError(f"problem.start: there is no file or folder {problem.start}")
    for table in [problem, *topology.attacks]:
        try:
            tomli_w.dumps(getattr(table, "options", {}))
        except TypeError as error:
            raise InputError(f"options: only what a TOML file can hold will do: {error}") from None
    resolved, names, rounds = problem.resolved(topology, graph, names)
    victims = choose_victims(topology.attacks, list(graph), topology.seed)
    attacks = [
        attack.changed(agents=agents, count=None, fraction=None)
        for attack, agents in zip(topology.attacks, victims, strict=True)
    ]
    return Network(
        topology.changed(problem=resolved, rounds=rounds, attacks=attacks),
        graph,
        names,
        {
            i: [round(float(c), 6) for c in label["pos"]]
            for i, label in labels.items()
            if isinstance(label.get("pos"), list | tuple)
        },
    )


def code_files(settings: RunSettings) -> dict[str, Path]:
    """The user's Python files, by the key that names each."""
    references = {f"attacks[{at}].attack": text for at, text, _ in with_code(settings.attacks)}
    references |= {f"problem.{key}": text for key, text in settings.problem.code.items()}
    return {key: path for key, text in references.items() if (path := source_file(text))}


def dump_peers(peers: Peers) -> str:
    """Defaults are written out, so the file means the same to every later release."""
    content = peers.model_dump(exclude_none=True)
    entries = sorted(content.pop("peers"), key=lambda entry: entry["id"])
    # tomli-w would give each neighbor a line; a list of numbers is TOML as Python prints it.
    tables = [
        "\n[[peers]]\n"
        + "".join(
            f"{key} = {value}\n" if isinstance(value, list) else tomli_w.dumps({key: value})
            for key, value in entry.items()
        )
        for entry in entries
    ]
    return "".join([tomli_w.dumps(content), *tables])


def write_peers(path: Path, peers: Peers) -> None:
    with replacing(path, durable=True) as file:
        file.write(dump_peers(peers).encode())
