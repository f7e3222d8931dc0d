"""The peers file: all that a node reads."""

import json
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field

from p2p_agent.errors import InputError
from p2p_agent.files.schema import AgentId, Schema, digest
from p2p_agent.files.toml import read_toml, validate
from p2p_agent.graphs.distances import Graph, check_connected
from p2p_agent.graphs.ids import name_agents
from p2p_agent.limits import MAX_AGENTS, MAX_EDGES
from p2p_agent.settings.address import Address, PublicKey, is_local
from p2p_agent.settings.migrations import as_begun, later_keys
from p2p_agent.settings.run import RunSettings


class Peer(Schema):
    id: AgentId
    address: Address
    neighbors: list[AgentId] = []
    public_key: PublicKey | None = None
    name: str | None = None
    position: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    absent: str | None = None  # why it takes no part. Only a standing network writes this


class Peers(RunSettings):
    """Agents that share an address form a station, named by its lowest id; one node hosts it."""

    run_id: Annotated[str, Field(max_length=100)] = ""
    collector: Address | None = None
    collector_key: PublicKey | None = None
    insecure: bool = False
    peers: Annotated[list[Peer], Field(min_length=1, max_length=MAX_AGENTS)]

    def replace(self, **changes: object) -> Self:
        """As `changed`, but checked."""
        return validate(type(self), dict(self.changed(**changes)), Path("peers.toml"))

    @cached_property
    def by_id(self) -> dict[int, Peer]:
        return {peer.id: peer for peer in sorted(self.peers, key=lambda peer: peer.id)}

    @cached_property
    def graph(self) -> Graph:
        return {agent: sorted(set(peer.neighbors)) for agent, peer in self.by_id.items()}

    @cached_property
    def stations(self) -> dict[int, list[int]]:
        by_address: dict[str, list[int]] = {}
        for agent, peer in self.by_id.items():
            by_address.setdefault(peer.address, []).append(agent)
        return {agents[0]: agents for agents in by_address.values()}

    @cached_property
    def station_of(self) -> dict[int, int]:
        return {agent: station for station, agents in self.stations.items() for agent in agents}

    @cached_property
    def names(self) -> dict[int, str]:
        return {agent: peer.name for agent, peer in self.by_id.items() if peer.name}

    @cached_property
    def absent(self) -> dict[int, str]:
        return {agent: peer.absent for agent, peer in self.by_id.items() if peer.absent}

    def called(self, agents: Iterable[int]) -> str:
        return name_agents(agents, self.names)

    @property
    def keyed(self) -> bool:
        return self.peers[0].public_key is not None

    @cached_property
    def terms(self) -> dict[str, str]:
        """What every copy of the file must agree on, by name."""
        later = later_keys("algorithm")  # a collector does without these
        algorithm = self.algorithm.model_dump(exclude=later, exclude_defaults=True)
        return {
            "run_id": self.run_id,
            "graph": digest(list(self.graph.items())),
            "grouping by address": digest(list(self.stations.values())),
            "algorithm": json.dumps({"kind": self.algorithm.kind} | algorithm),
            "rounds": str(self.rounds),
        } | ({"privacy": "on"} if self.privacy else {})

    def check(self) -> None:
        self._check_graph()
        self._check_keys()
        if not self.privacy and any(peer.absent for peer in self.peers):
            raise ValueError("peers: absent needs [privacy]")

    def _check_graph(self) -> None:
        if sum(len(peer.neighbors) for peer in self.peers) > 2 * MAX_EDGES:
            raise ValueError(f"peers: over the limit of {MAX_EDGES:,} edges")
        listed = {agent: set(neighbors) for agent, neighbors in self.graph.items()}
        for index, peer in enumerate(self.peers):
            if self.by_id[peer.id] is not peer:
                raise ValueError(f"peers[{index}].id: agent {peer.id} is listed twice")
            for other in peer.neighbors:
                place = f"peers[{index}].neighbors: agent {peer.id} lists"
                if other == peer.id:
                    raise ValueError(f"{place} itself")
                if other not in listed:
                    raise ValueError(f"{place} {other}, but there is no agent {other}")
                if peer.id not in listed[other]:
                    raise ValueError(
                        f"{place} {other} as a neighbor, but agent {other} does not list {peer.id}"
                    )
        check_connected(self.graph)

    def _check_keys(self) -> None:
        for index, peer in enumerate(self.peers):
            first = self.by_id[self.station_of[peer.id]]
            if (peer.public_key is not None) != self.keyed:
                raise ValueError(f"peers[{index}].public_key: give every agent a key, or none")
            if peer.public_key != first.public_key:
                raise ValueError(
                    f"peers[{index}].public_key: agents {first.id} and {peer.id} share an "
                    "address, so they must share a key"
                )
        if self.collector_key and not self.keyed:
            raise ValueError("collector_key: needs a public_key for every agent too")
        if self.insecure and not self.privacy:
            return
        way_out = ", or set insecure = true at the file's top" * (self.privacy is None)
        exposed = [] if self.keyed else [self.by_id[first].address for first in self.stations]
        for address in exposed:
            if not is_local(address):
                raise ValueError(
                    f"{address} is not a loopback address, and the agents have no public_key. Make "
                    "keys with `p2p-orchestrator key`" + way_out
                )
        if (
            self.collector
            and not self.collector_key
            and (self.keyed or not is_local(self.collector))
        ):
            raise ValueError(
                "collector_key: the collector needs a key too. Make one with "
                "`p2p-orchestrator key`" + way_out
            )


def read_peers(path: Path) -> Peers:
    data, text = read_toml(path)
    if "graph" in data and "peers" not in data:
        raise InputError(
            f"{path}: this is a topology file, not a peers file; give it to `p2p-orchestrator run`"
        )
    peers = validate(Peers, data, path, text)
    # The orchestrator writes out every key that it knows, so one that is missing came later.
    written = {"run_id", "insecure"} <= data.keys() and "min_round_s" in data.get("network", ())
    return as_begun(peers, {}) if written and "offset" in data.get("algorithm", ()) else peers
