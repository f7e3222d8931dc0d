import numpy as np
import pytest

from p2p_agent.algorithms.local.tally import Tally
from p2p_agent.algorithms.state import State
from p2p_agent.errors import InputError
from tests.networks import network


def after_one_exchange(measured):
    votes = Tally(State(len(measured), 1), cautious=True)
    votes.declare(["size"], bounds=[])
    columns = np.zeros((len(measured), len(votes)))
    with np.errstate(all="ignore"):
        votes.open(0, columns)
        assert np.isnan(votes.quantile("size", 0.5)).all()
        votes.vote("size", np.array(measured))
        columns[:] = columns.mean(axis=0)
        votes.open(1, columns)
    return votes.agreed("size")


@pytest.mark.parametrize("size", np.geomspace(1e-7, 1e8, 23))
def test_one_exchange_finds_a_level_of_any_scale(size):
    assert after_one_exchange([size, size, np.nan]) == pytest.approx(size, rel=0.1)


@pytest.mark.parametrize("lie", [1e-300, 1e300, np.inf])
def test_a_minority_controls_no_size(lie):
    assert 1.5 < after_one_exchange([3.0] * 7 + [lie] * 3)[0] < 6


def test_only_a_kind_with_an_optimizer_takes_local_steps():
    with pytest.raises(InputError, match=r"algorithm\.local_steps is for PyTorch"):
        network("logistic", {"local_steps": 5})
