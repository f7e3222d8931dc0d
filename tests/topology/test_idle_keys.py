from pathlib import Path
from typing import Any

import pytest

from orchestrator.topology.network import load_network
from p2p_agent.algorithms.settings import Schedule
from p2p_agent.errors import InputError
from p2p_agent.settings.peers import read_peers
from p2p_agent.settings.unused_keys import idle_keys

TOPOLOGY = {
    "rounds": 100,
    "graph": {"kind": "ring", "agents": 4},
    "problem": {"kind": "logistic", "data": "rows.csv"},
    "attacks": [{"kind": "sign-flip", "count": 1}],
}


@pytest.mark.parametrize("key", ["partition_column", "concentration"])
def test_a_way_to_split_needs_its_partition(key: str) -> None:
    with pytest.raises(InputError, match=f"problem.{key} needs partition ="):
        load_network(TOPOLOGY, {f"problem.{key}": 1})


@pytest.mark.parametrize(
    ("idle", "remedy"),
    [
        (
            {"problem.concentration": 2, "problem.partition": "iid"},
            {"problem.partition": "dirichlet"},
        ),
        ({"problem.max_share": 0.3}, {"problem.partition": "iid"}),
        ({"algorithm.offset": 10}, {"algorithm.step": {"scale": 1, "decay": 0.5}}),
        ({"attacks.0.duty": 0.2}, {"attacks.0.period": 10}),
        ({"attacks.0.period": 1}, {"attacks.0.period": 2}),
        ({"attacks.0.start": 100}, {"rounds": 101}),
        ({"attacks.0.fraction": 0.1}, {"graph.agents": 10}),
    ],
)
def test_a_key_with_no_effect_is_warned_of(
    idle: dict[str, Any], remedy: dict[str, Any], caplog: pytest.LogCaptureFixture
) -> None:
    load_network(TOPOLOGY, idle | remedy)
    assert not caplog.text
    load_network(TOPOLOGY, idle)
    assert "has no effect" in caplog.text and next(iter(idle)).split(".")[-1] in caplog.text


def test_the_defaults_that_a_stored_peers_file_spells_out_are_no_mistake() -> None:
    peers = read_peers(Path(__file__).parents[1] / "stored/format-1/cut-short/run/peers.toml")
    assert "concentration" in peers.problem.model_fields_set
    peers.problem.check_use(peers.algorithm)
    assert not list(idle_keys(peers, len(peers.graph)))


def test_a_number_is_a_constant_schedule() -> None:
    changes = {"algorithm.step": 0.1, "algorithm.clip": 5}
    step, clip, _ = load_network(TOPOLOGY, changes).topology.algorithm.schedules
    assert (step, clip) == (Schedule(scale=0.1, decay=0), Schedule(scale=5, decay=0))
