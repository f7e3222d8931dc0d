"""Each test here is of one clause of a judge, and fails if that clause is taken out."""

import numpy as np
import pytest

from orchestrator.topology.network import load_network
from tests.algorithms.test_auto import advance, attack, build, users
from tests.algorithms.test_sites import plants, run, table
from tests.algorithms.test_suspects import named
from tests.harness import in_memory

FLIP = {"kind": "label-flip"}


@pytest.mark.parametrize(
    ("lie", "sign"),
    [
        (attack("constant", value=2), "it does not change when the iterate does"),
        (attack("gaussian", std=1), "it jumps about"),
    ],
)
def test_a_lie_no_longer_than_the_first_gradients_is_told_by_how_it_moves(lie, sign):
    """A Python oracle has no loss, so there is no slope test."""
    engine = advance(build(users(), [lie]), 300)
    assert named(engine) == [1, 6] and sign in engine.algorithm.evidence(1)


def turn(agent, rng):
    """The true gradient, and beside it as much again."""

    def turned(x, gradient, t):
        aside = 1 - gradient * gradient.sum() / (gradient @ gradient)
        return gradient + aside * np.linalg.norm(gradient) / np.linalg.norm(aside)

    return turned


def test_a_gradient_that_keeps_half_of_its_promise_fails_across(tmp_path):
    _, suspects, engine = run(table(tmp_path), {"kind": "python", "attack": f"{__name__}:turn"})
    assert suspects == [4] and "Across its gradient" in engine.algorithm.evidence(4)


def test_a_site_of_one_rare_class_is_allowed_for_where_the_classes_overlap(tmp_path):
    mixes = [[150, 4], [120, 0], [200, 6], [0, 40], [90, 2]]
    assert run(table(tmp_path, "logistic", mixes, spread=4), rounds=400)[1] == []


@pytest.mark.parametrize("spread", [4, 7])
def test_a_flipper_whose_loss_is_not_far_off_is_named_by_its_correlation(spread, tmp_path):
    mixes = [[300, 30], [300, 50], [300, 20], [30, 200], [100, 100]]
    assert run(table(tmp_path, "logistic", mixes, spread), FLIP, rounds=400)[1] == [4]


def test_the_class_balance_of_very_skewed_sites_is_discounted(tmp_path):
    """It takes both the weights by influence, and the allowance for labels that are mostly met."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((6000, 5))
    y = x @ [1.5, 1, 1, 0.5, 0] - 1.8 + rng.logistic(size=6000) > 0
    np.savez(tmp_path / "rows.npz", x=x, y=1 * y)
    problem = {"kind": "logistic", "data": str(tmp_path / "rows.npz"), "intercept": True}
    content = {
        "rounds": 500,
        "seed": 1,
        "graph": {"kind": "ring", "agents": 15, "reach": 3},
        "problem": problem | {"partition": "dirichlet", "concentration": 0.1},
        "attacks": [FLIP | {"agents": [2, 7, 11]}],
    }
    ever = set(
        np.flatnonzero(in_memory(load_network(content, {}), finish=False).readings()["since"])
    )
    assert {2, 7} <= ever <= {2, 7, 11}


def test_labels_of_the_wrong_sign_are_named_where_no_feature_explains_them(tmp_path):
    noise = np.random.default_rng(0).standard_normal(480)
    sites = plants(tmp_path, lambda x, y, site: (x, 20 + noise))
    assert run(**sites, attack=FLIP, rounds=400)[1] == [4]


def test_labels_that_belong_to_other_rows_are_named(tmp_path):
    sites = plants(tmp_path, lambda x, y, site: (x, np.where(site == 1, y[::-1], y)))
    assert run(**sites, rounds=400)[1] == [1]
