"""The mathematics, with no sockets."""

import threading

import networkx as nx
import numpy as np
import pytest

from orchestrator.metrics import Evaluator
from orchestrator.topology.network import load_network
from p2p_agent.algorithms.mixing import average
from p2p_agent.algorithms.neighborhood import Neighborhood, metropolis
from p2p_agent.problems.oracle import Block
from p2p_agent.streams import Stream, generator
from tests.harness import SCHEDULES, in_memory, topology

GRAPH = {i: sorted(n) for i, n in sorted(nx.barabasi_albert_graph(30, 4, seed=1).adjacency())}


def run(content):
    network = load_network(content, {})
    return in_memory(network, finish=False), Evaluator(network.topology, network.graph)


@pytest.mark.parametrize("absent", [set(), {0, 5}])
def test_weights_are_symmetric_and_stochastic_also_without_some_agents(absent):
    present = [i for i in GRAPH if i not in absent]
    w = np.array([[metropolis(GRAPH, i, absent).get(j, 0) for j in present] for i in present])
    assert np.array_equal(w, w.T) and w.min() >= 0
    np.testing.assert_allclose(w.sum(axis=1), 1)


@pytest.mark.parametrize("width", [1, 2, 9, 5000])
@pytest.mark.parametrize("absent", [frozenset(), frozenset({1})])
@pytest.mark.parametrize("agents", [[0], [29], [2, 7, 20], list(range(2, 30))])
def test_every_block_sums_with_the_bits_of_a_plain_loop(agents, absent, width):
    z = np.random.default_rng(0).standard_normal((30, width))
    block = Neighborhood(GRAPH, agents, width)
    block.values[:] = z[list(block.row_of)]
    block.exclude(absent)
    average(block)
    plain = [sum(w * z[j] for j, w in metropolis(GRAPH, i, absent).items()) for i in agents]
    assert block.own.tobytes() == np.array(plain).tobytes()


def test_a_page_of_random_numbers_is_the_same_in_any_order_of_reading():
    stream = Stream(seed=5, purpose=2, agent=7)
    for page in [0, 1, 2, 2, 10**9, 3, 0]:
        plain = generator(5, 2, 7)
        plain.bit_generator.advance((page + 1) * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128)
        drawn = [rng.integers(99, size=9, dtype=np.uint32) for rng in (stream.page(page), plain)]
        assert np.array_equal(*drawn)


def test_sensors_of_the_papers_grid_read_26_46_and_81_places():
    grid = {"kind": "grid", "rows": 25, "columns": 25}
    network = load_network(topology(graph=grid, problem={"kind": "sensing"}), {})
    problem = network.topology.problem.build(Block(network.graph, [0, 12, 312], 0))
    assert problem.support.mask.sum(axis=1).tolist() == [26, 46, 81]


FAULTS = {
    "nan": "np.full(3, np.nan)",
    "infinite": "np.array([0, -np.inf, 0])",
    "overflowing": "np.full(3, 1e308)",
    "wrong shape": "np.zeros(4)",
    "scalar": "1.0",
    "text": "'no'",
    "none": "None",
    "raises": "1 / 0",
    "exits": "sys.exit(3)",
    "hangs": "threading.Event().wait(20)",
}


def with_faulty_oracle(tmp_path, answer, algorithm):
    (tmp_path / "faulty.py").write_text(
        "import sys, threading\nimport numpy as np\n"
        f"def make(agent_id, rng):\n    return lambda x: {answer} if agent_id == 2 else x - 1\n"
    )
    problem = {"kind": "python", "oracle": f"{tmp_path}/faulty.py:make", "dimension": 3}
    timeout = {"timeout_s": 2} if "wait" in answer else {}
    return run(topology(rounds=100, problem=problem | timeout, algorithm=algorithm, attacks=[]))[0]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_oracle_is_counted_and_spoils_no_iterate(tmp_path, fault):
    threads = threading.active_count()
    engine = with_faulty_oracle(tmp_path, FAULTS[fault], SCHEDULES)
    assert engine.readings()["faults"].tolist() == [0, 0, 100, 0]
    np.testing.assert_allclose(engine.x, 1, atol=0.02)
    assert threading.active_count() <= threads + 2


def test_control_under_dsgd_one_nan_spoils_every_iterate(tmp_path):
    engine = with_faulty_oracle(
        tmp_path, FAULTS["nan"], {"kind": "dsgd", "step": SCHEDULES["step"]}
    )
    assert np.isnan(engine.x).all()


def test_clip_vrg_withstands_the_attack_that_defeats_dsgd():
    errors = []
    for algorithm in (SCHEDULES, {"kind": "dsgd", "step": SCHEDULES["step"]}):
        engine, evaluate = run(topology(agents=8, rounds=500, algorithm=algorithm))
        errors.append(evaluate(np.arange(8), engine.x).metrics["error_max"])
    assert errors[0] < 1 and errors[1] > 10
