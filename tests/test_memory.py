import pytest

import orchestrator
from p2p_agent.errors import InputError
from p2p_agent.node import engines
from p2p_agent.node.engines import make_engine
from tests.networks import PROBLEMS, content, network


def test_what_cannot_fit_is_refused_before_a_node_starts(monkeypatch, tmp_path):
    monkeypatch.setattr(engines, "installed_bytes", lambda: 10**9)
    large = PROBLEMS["python"] | {"dimension": 5_000_000}
    with pytest.raises(InputError, match=r"need at least 2\.4 GB, and this machine has 1\.0 GB"):
        orchestrator.run(content(large), out=tmp_path / "run", nodes=1)
    assert not (tmp_path / "run").exists()

    made = network(PROBLEMS["python"] | {"dimension": 100_000_000})
    with pytest.raises(InputError, match="need at least"):
        make_engine(made.topology, made.graph, [0])
