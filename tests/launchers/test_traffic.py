"""The model of docs/measurements/traffic.md against real nodes, and the estimate from it."""

import numpy as np
import pytest

from orchestrator.topology.network import load_network
from orchestrator.topology.placement import place
from p2p_agent.protocol.links import plan_links
from p2p_agent.settings.peers import read_peers
from tests.harness import ROOT, read_json, topology
from tests.launchers.commands import orchestrate

pytestmark = pytest.mark.deploy


def _plan(peers, agents, dimension):
    """A round's messages, and the bytes of iterates in them."""
    links = plan_links(peers, agents)
    return len(links), 8 * dimension * sum(len(link.sends) for link in links)


def test_a_node_sends_each_neighboring_node_one_message_with_its_border(tmp_path):
    grid, rounds = ROOT / "examples/paper-grid.toml", 300
    orchestrate("run", grid, "--nodes", 4, "--rounds", rounds, "--out", tmp_path)
    peers, nodes = read_peers(tmp_path / "peers.toml"), read_json(tmp_path / "status.json")["nodes"]
    for agents, node in zip(peers.stations.values(), nodes, strict=True):
        messages, size = _plan(peers, agents, 625)
        assert messages <= node["numbers"]["sent_messages"] / rounds < 2 * messages
        assert size <= node["numbers"]["sent_bytes"] / rounds < 1.1 * size


def test_the_estimate_for_10_000_agents_follows_from_the_real_placement():
    grid = {"kind": "grid", "rows": 100, "columns": 100, "diagonals": True}
    network = load_network(topology(graph=grid), {})
    groups = place(network, 100)
    peers = network.peers(groups, [f"ipc://{group[0]}" for group in groups])
    messages, sizes = np.array([_plan(peers, group, 784) for group in groups]).T
    manual = (ROOT / "docs/measurements/traffic.md").read_text()
    for name, reduce in [("the average host", np.mean), ("the busiest host", np.max)]:
        assert f"| {name} | {reduce(messages):.1f} | {reduce(sizes) / 1000:.0f} kB |" in manual
