"""The learning problems' gradients, against finite differences of losses written out here."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import logsumexp

from orchestrator.experiments.simulation import simulate
from orchestrator.metrics import Evaluator
from p2p_agent.problems.oracle import Block
from tests.networks import PROBLEMS, network

LOSSES = {
    "logistic": lambda x, a, y: np.log1p(np.exp(-(2 * y - 1) * (a @ x))),
    "least-squares": lambda x, a, y: (a @ x - y) ** 2 / 2,
    "softmax": lambda x, a, y: logsumexp(x.reshape(3, -1) @ a) - x.reshape(3, -1)[int(y)] @ a,
}


def problem_of(table):
    made = network(table)
    return made.topology.problem.build(Block(made.graph, range(6), 0))


@pytest.mark.parametrize("kind", LOSSES)
def test_an_agent_with_one_row_gets_that_rows_gradient(kind, tmp_path):
    rng = np.random.default_rng(0)
    path = tmp_path / "rows.npz"
    np.savez(path, x=rng.standard_normal((6, 4)), y=np.arange(6) % (3 - (kind == "logistic")))
    table = {"kind": kind, "data": str(path), "partition": "iid", "regularization": 0.3}
    problem = problem_of(table | {"intercept": True})
    x, gradients = rng.standard_normal((2, 6, problem.dimension))
    problem.gradients(0, x, gradients)

    def loss(x, row):
        return LOSSES[kind](x, problem.data.features[row], problem.data.targets[row]) + 0.15 * x @ x

    for agent, (row,) in problem.data.shards.items():
        assert_allclose(gradients[agent], approx_fprime(x[agent], loss, 1e-7, row), atol=1e-5)


@pytest.mark.parametrize("kind", LOSSES)
def test_mini_batches_average_to_zero_at_the_optimum_and_not_elsewhere(kind):
    table = PROBLEMS[kind] | {"partition": "shared", "batch": 20_000}
    made, problem = network(table), problem_of(table)
    optimum = Evaluator(made.topology, made.graph).optimum
    x, gradients = np.tile(optimum, (6, 1)), np.empty((6, len(optimum)))
    x[0, 0] += 1
    problem.gradients(0, x, gradients)
    assert np.abs(gradients[1:].mean(axis=0)).max() < 0.007 < 0.04 < gradients[0, 0]


@pytest.mark.parametrize("kind", ["logistic", "softmax"])
def test_huge_scores_do_not_overflow(kind):
    problem = problem_of(PROBLEMS[kind])
    x, gradients = 1e6 * np.random.default_rng(0).standard_normal((2, 6, problem.dimension))
    with np.errstate(over="raise", invalid="raise"):
        problem.gradients(0, x, gradients)
    assert np.isfinite(gradients).all()


@pytest.mark.parametrize("kind", LOSSES)
def test_clip_vrg_learns_each_problem(kind):
    made = network(PROBLEMS[kind] | {"partition": "shared", "batch": 256}, rounds=300)
    result = simulate(made, Evaluator(made.topology, made.graph))
    assert 0 <= result.final["gap_mean"] < 0.1 * result.start["gap_mean"]
