import tracemalloc

import numpy as np
import pytest

import orchestrator
from p2p_agent.errors import InputError
from p2p_agent.node import checkpoints, engines
from p2p_agent.node.engines import make_engine
from p2p_agent.problems.model import consensus
from p2p_agent.protocol import wire
from tests.harness import final, topology
from tests.networks import PROBLEMS, content, network
from tests.processes.by_hand import assert_same_bits, quiet_result

LONG = {"kind": "quadratic", "dimension": 2_200_000, "noise_variance": 1}
ROW_BYTES = 8 * LONG["dimension"]


def test_what_cannot_fit_is_refused_before_a_node_starts(monkeypatch, tmp_path):
    monkeypatch.setattr(engines, "installed_bytes", lambda: 10**9)
    large = PROBLEMS["python"] | {"dimension": 12_500_000}
    with pytest.raises(InputError, match=r"need at least 2\.4 GB, and this machine has 1\.0 GB"):
        orchestrator.run(content(large), out=tmp_path / "run", nodes=1)
    assert not (tmp_path / "run").exists()

    made = network(PROBLEMS["python"] | {"dimension": 100_000_000})
    with pytest.raises(InputError, match="need at least"):
        make_engine(made.topology, made.graph, [0])


def rows_allocated(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / ROW_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("copied", [False, True])
def test_a_large_checkpoint_is_written_from_where_it_lies(monkeypatch, tmp_path, copied):
    monkeypatch.setattr(checkpoints, "_COPIED_BYTES", 2 * ROW_BYTES if copied else 0)
    store, x = checkpoints.Checkpoints(tmp_path, {}, 10), np.ones((1, LONG["dimension"]))
    assert (rows_allocated(lambda: store.write(10, {"values": x})) > 0.5) == copied
    x[:] = 2
    store.wait()
    assert (store.read(10)["values"] == 1).all()


def test_a_large_checkpoint_that_cannot_be_written_holds_nothing_up(monkeypatch, tmp_path):
    monkeypatch.setattr(checkpoints, "_COPIED_BYTES", 0)
    (tmp_path / "file").touch()
    store = checkpoints.Checkpoints(tmp_path / "file" / "folder", {}, 10)
    store.write(10, {"values": np.ones(3)})
    with pytest.raises(OSError):
        store.wait()


@pytest.mark.parametrize(("bits", "most"), [(None, 0.2), (4, 1.2)])
def test_mixing_takes_no_row_for_a_neighbor(bits, most):
    made = network(LONG, {"kind": "dsgd", "step": 0.1, "bits": bits})
    engine = make_engine(made.topology, made.graph, [1])
    engine.step(0)
    assert rows_allocated(engine.mix) < most


def test_a_long_sample_and_a_consensus_take_few_copies():
    x = np.random.default_rng(0).random((4, LONG["dimension"]))
    sample = wire.Sample(1, wire.pack_ids([0]), 2, 3.0, x[0].tobytes(), {"norm": bytes(8)})
    assert rows_allocated(lambda: wire.encode(sample)) < 1.1
    assert wire.decode(wire.encode(sample)) == sample
    assert rows_allocated(lambda: consensus(np.arange(4), x)) < 3.1


def test_long_rows_give_the_bits_of_one_process(tmp_path):
    long = topology(agents=3, rounds=4, problem=LONG, checkpoint_every=2)
    result = orchestrator.run(long, out=tmp_path / "run", nodes=3)
    assert_same_bits(final(result.folder), quiet_result(long))
