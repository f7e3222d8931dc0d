"""Each attack does what `docs/reference/attacks.md` says, to its victims only."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from orchestrator.experiments.presets import KINDS
from p2p_agent.attacks.oracle import Attacked, choose_victims
from p2p_agent.attacks.settings import NonFinite, OnOracle
from p2p_agent.errors import InputError
from p2p_agent.files.schema import kinds
from p2p_agent.problems.oracle import Block
from tests.networks import ATTACKS, PROBLEMS, network, run_blocks

VICTIMS, OTHERS = [1, 4], [0, 2, 3, 5]
EXACT = {"kind": "quadratic", "dimension": 5}


def oracle(problem, attacks):
    made = network(problem, attacks=[{"agents": VICTIMS} | attack for attack in attacks])
    return Attacked(
        made.topology.problem.build(Block(made.graph, range(6), 0)), made.topology.attacks
    )


def observe(*attacks, problem="quadratic", rounds=6, threshold=None):
    """The victims' iterates, honest gradients and reported ones, as (round, victim, entry)."""
    clean, attacked = oracle(problem, []), oracle(problem, attacks)
    x = np.random.default_rng(1).standard_normal((rounds, 6, clean.problem.width))
    honest, reported = np.empty((2, *x.shape))
    with np.errstate(invalid="ignore"):
        for t in range(rounds):
            clean.gradients(t, x[t], threshold, honest[t])
            attacked.gradients(t, x[t], threshold, reported[t])
    assert_array_equal(reported[:, OTHERS], honest[:, OTHERS])
    return x[:, VICTIMS], honest[:, VICTIMS], reported[:, VICTIMS]


def test_no_kind_is_left_out_of_the_tests_or_of_compare():
    assert set(ATTACKS) == set(kinds(OnOracle)) - {"backdoor"} == {*KINDS, "python"}


def test_constant():
    assert (observe(ATTACKS["constant"])[2] == 7).all()


def test_gaussian_is_fresh_noise_for_each_victim_and_round():
    noise = observe({"kind": "gaussian", "mean": 5, "std": 3}, rounds=400)[2]
    assert (noise.mean(), noise.std()) == pytest.approx((5, 3), abs=0.15)
    assert len(np.unique(noise)) == noise.size


@pytest.mark.parametrize("problem", PROBLEMS)
def test_sign_flip(problem):
    _, honest, reported = observe(ATTACKS["sign-flip"], problem=problem)
    assert_array_equal(reported, -2 * honest)


@pytest.mark.parametrize(
    ("kind", "change"),
    [("label-flip", lambda y: -y), ("sensor-offset", lambda y: y + 2), ("stuck", np.ones_like)],
)
def test_attacks_on_readings(kind, change):
    x, honest, reported = observe(ATTACKS[kind])
    assert_allclose(x - reported, change(x - honest), atol=1e-12)


@pytest.mark.parametrize("problem", ["logistic", "softmax", "least-squares"])
@pytest.mark.parametrize("kind", ["label-flip", "sensor-offset", "stuck"])
def test_attacks_on_rows_equal_training_on_a_damaged_file(kind, problem, tmp_path):
    features = np.random.default_rng(0).standard_normal((30, 4))
    labels = np.arange(30) % (2 if problem == "logistic" else 3)
    damaged = {
        "label-flip": (features, -labels if problem == "least-squares" else labels.max() - labels),
        "sensor-offset": (features + 2, labels),
        "stuck": (np.ones_like(features), labels),
    }[kind]
    np.savez(tmp_path / "clean.npz", x=features, y=labels)
    np.savez(tmp_path / "damaged.npz", x=damaged[0], y=damaged[1])
    on = {n: {"kind": problem, "data": str(tmp_path / f"{n}.npz")} for n in ("clean", "damaged")}
    reported = observe(ATTACKS[kind], problem=on["clean"])[2]
    assert_allclose(reported, observe(problem=on["damaged"])[1], atol=1e-12)


@pytest.mark.parametrize("point", [4, [1, 2, 3, 4, 5]])
def test_decoy_is_the_gradient_of_a_bowl_around_its_point(point):
    x, _, reported = observe({"kind": "decoy", "point": point, "scale": 3})
    assert_allclose(reported, 3 * (x - point))


@pytest.mark.parametrize("problem", ["quadratic", "sensing"])
def test_stealth_stays_just_under_each_victims_threshold(problem):
    threshold = np.arange(1.0, 7)
    reported = observe(ATTACKS["stealth"], problem=problem, threshold=threshold)[2]
    assert_allclose(np.linalg.norm(reported[0], axis=1), 0.99 * threshold[VICTIMS])
    assert (reported == reported[0]).all()


def test_stealth_with_no_threshold_is_as_loud_as_honesty_and_all_push_one_way():
    _, honest, reported = observe(ATTACKS["stealth"])
    assert_allclose(np.linalg.norm(reported, axis=2), 0.99 * np.linalg.norm(honest, axis=2))
    assert (np.sign(reported) == np.sign(reported[0, 0])).all()


def test_non_finite_takes_turns():
    reported = observe(ATTACKS["non-finite"], rounds=5)[2]
    assert_array_equal(reported[:, 0, 0], [np.nan, np.inf, -np.inf, 1e308, np.nan])


def test_inner_product_and_little_is_enough_use_exponentially_weighted_moments():
    _, honest, against = observe(ATTACKS["inner-product"])
    little = observe(ATTACKS["little-is-enough"])[2]
    for t in range(len(honest)):
        weights = [0.9**t, *(0.1 * 0.9 ** (t - s) for s in range(1, t + 1))]
        mean = np.average(honest[: t + 1], 0, weights)
        deviation = np.sqrt(np.average((honest[: t + 1] - mean) ** 2, 0, weights))
        assert_allclose(against[t], -2 * mean)
        assert_allclose(little[t], mean - 1.5 * deviation)


@pytest.mark.parametrize("kind", ATTACKS)
def test_a_second_question_in_a_round_does_not_change_later_rounds(kind):
    once, twice = (oracle("quadratic", [ATTACKS[kind]]) for _ in range(2))
    x, expected, reported = np.ones((3, 6, 5))
    for t in range(3):
        once.gradients(t, x, None, expected)
        twice.gradients(t, x, None, reported)
        assert_array_equal(reported, expected)
        twice.gradients(t, 9 * x, None, reported)


@pytest.mark.parametrize("kind", ATTACKS)
def test_a_sensor_can_only_lie_about_the_places_that_it_reads(kind):
    attack = ATTACKS[kind] | {"agents": [0]}
    attacked = oracle("sensing", [attack])
    mask, reported = attacked.problem.support.mask, np.empty((6, attacked.problem.width))
    with np.errstate(invalid="ignore"):
        attacked.gradients(3, np.ones_like(reported), None, reported)
    assert not mask[0].all()
    assert not reported[mask == 0].any()


@pytest.mark.parametrize(
    ("timing", "rounds"),
    [
        ({"start": 9}, [9, 10, 11]),
        ({"stop": 2}, [0, 1]),
        ({"period": 4}, [0, 1, 4, 5, 8, 9]),
        ({"start": 1, "stop": 9, "period": 4, "duty": 0.25}, [1, 5]),
    ],
)
@pytest.mark.parametrize("kind", ["constant", "label-flip", "python"])
def test_start_stop_and_period(kind, timing, rounds):
    _, honest, reported = observe(ATTACKS[kind] | timing, rounds=12)
    assert np.flatnonzero((honest != reported).any(axis=(1, 2))).tolist() == rounds


def test_attacks_on_one_agent_apply_in_the_files_order():
    reported = observe(ATTACKS["constant"], ATTACKS["sign-flip"] | {"agents": [4]})[2]
    assert (reported[:, 0] == 7).all()
    assert (reported[:, 1] == -14).all()


def test_drawn_victims_are_apart_and_a_larger_share_contains_a_smaller():
    def victims(*choices):
        return choose_victims([NonFinite(kind="non-finite", **c) for c in choices], range(20), 3)

    groups = victims({"count": 5}, {"agents": [0, 1]}, {"fraction": 0.5})
    assert [*map(len, groups)] == [5, 2, 10]
    assert len(set().union(*groups)) == 17
    assert set(*victims({"fraction": 0.2})) < set(*victims({"fraction": 0.4}))


def users(tmp_path, body):
    path = tmp_path / "attack.py"
    path.write_text(f"def make(agent, rng):\n    return lambda x, gradient, t: {body}\n")
    return {"kind": "python", "attack": f"{path}:make", "agents": VICTIMS}


def test_a_users_attack_sees_its_agent_the_iterate_the_gradient_and_the_round(tmp_path):
    x, honest, reported = observe(users(tmp_path, "agent * x + t * gradient"))
    rounds, agents = np.arange(6)[:, None, None], np.array(VICTIMS)[:, None]
    assert_allclose(reported, agents * x + rounds * honest)


@pytest.mark.parametrize(
    ("body", "words"),
    [("1 / 0", "ZeroDivisionError: division by zero (attack.py, line 2)"), ("x[:2]", "shape (2,)")],
)
def test_a_users_attack_that_fails_is_a_fault_and_the_rest_go_on(tmp_path, body, words):
    attack = users(tmp_path, body)
    x, reported = np.ones((2, 6, 5))
    failures = oracle(EXACT, [attack]).gradients(0, x, None, reported)
    assert sorted(failures) == VICTIMS
    assert words in failures[1]
    assert not reported[VICTIMS].any()
    final = run_blocks(network(EXACT, attacks=[attack], rounds=200))
    assert_allclose(final, run_blocks(network(EXACT, rounds=200)), atol=0.01)


@pytest.mark.parametrize(
    ("problem", "attack", "words"),
    [
        ("python", ATTACKS["label-flip"], "keeps its data to itself"),
        ("quadratic", {"kind": "decoy", "point": [1, 2]}, "has 2 entries"),
        ("quadratic", ATTACKS["stealth"] | {"agents": [6]}, "no agent 6"),
        ("quadratic", ATTACKS["stealth"] | {"start": 5, "stop": 5}, "after start"),
    ],
)
def test_an_attack_that_cannot_work_is_refused(problem, attack, words):
    with pytest.raises(InputError, match=words):
        oracle(problem, [attack])
