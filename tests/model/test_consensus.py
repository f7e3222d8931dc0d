"""A minority of iterates, whatever they hold, cannot spoil the one that is saved."""

import numpy as np
import pytest

from p2p_agent.problems.model import consensus

HONEST = 1 + 0.01 * np.random.default_rng(0).standard_normal((5, 20))


def test_agents_that_agree_are_averaged():
    x, whose = consensus(np.arange(5), HONEST)
    assert (x == HONEST.mean(axis=0)).all() and whose == "the mean of agents 0-4"


@pytest.mark.parametrize("lie", [2.0, -1e99, np.inf, np.nan])
def test_a_minority_that_no_one_suspects_is_left_out(lie):
    iterates = np.vstack([HONEST, np.full((4, 20), lie)])
    x, whose = consensus(np.arange(9), iterates)
    assert np.abs(x - 1).max() < 0.02 and whose == "the mean of agents 0-4"
    assert not np.abs(iterates.mean(axis=0) - 1).max() < 0.4


def test_suspects_count_only_if_there_is_no_one_else():
    iterates = np.array([[1.0], [9.0], [9.0]])
    assert consensus(np.arange(3), iterates) == (9, "the mean of agents 1-2")
    assert consensus(np.arange(3), iterates, [1, 2]) == (1, "the iterate of agent 0")
    assert consensus(np.arange(3), iterates, [0, 1, 2])[0] == 9
