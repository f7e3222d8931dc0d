import numpy as np
import pytest

from p2p_agent.errors import InputError
from p2p_agent.node.engines import make_engine
from tests.networks import ALGORITHMS, ATTACKS, run_blocks
from tests.neural.training import NETS, named, network, score, train

pytest.importorskip("torch")
pytestmark = pytest.mark.torch


@pytest.mark.parametrize(
    "keys", [{}, {"options": {"norm": True, "dropout": 0.1}}, {"loss": f"{NETS}:scaled"}]
)
def test_default_schedules_learn_and_name_no_one(rows, keys):
    engine = train(rows, **keys)
    assert score(engine) > 0.95
    assert named(engine) == []


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_every_rule_learns_with_its_automatic_step(rows, kind):
    assert score(train(rows, algorithm={"kind": kind}, rounds=120)) > 0.9


@pytest.mark.parametrize("kind", ATTACKS)
def test_an_attacker_is_withstood_and_no_one_else_is_named(rows, kind):
    engine = train(rows, ATTACKS[kind])
    assert score(engine) > 0.93
    fits_those_rows_too = kind in ("sensor-offset", "stuck")
    assert named(engine) == [2] or (fits_those_rows_too and not named(engine))


def test_the_control_without_a_defence_fails(rows):
    assert score(train(rows, ATTACKS["constant"], algorithm={"kind": "dsgd"})) < 0.6


@pytest.mark.parametrize("forgery", [{"strategy": "huge"}, {"strategy": "uphill", "scale": 100}])
def test_a_forger_is_withstood_only_if_the_agents_expect_one(rows, forgery):
    def accuracy(forgers):
        keys = {"algorithm": {"forgers": forgers}, "options": {"norm": True}, "reach": 2}
        return score(train(rows, {"kind": "forge"} | forgery, **keys))

    assert accuracy(forgers=1) > 0.95
    assert accuracy(forgers=0) < 0.6


def test_a_model_that_alters_its_own_gradient_is_no_suspect(rows):
    assert named(train(rows, model=f"{NETS}:Reversed", rounds=70)) == []


def test_a_poisoned_site_cannot_set_the_statistics_of_batch_norm(rows):
    """Its batches are a thousand deviations off. It is too early for anyone to be named."""
    keys = {"options": {"norm": True}, "rounds": 12, "algorithm": {"step": 1e-9}}
    clean, hit = (train(rows, a, **keys) for a in (None, {"kind": "sensor-offset", "value": 1e3}))
    (means, logarithms), (moved, grown) = (e.x[0, -64:].reshape(2, 32) for e in (clean, hit))
    assert np.abs(logarithms).max() > 0.3  # they do follow the rows
    assert (np.abs(moved - means) < 0.5 * np.exp(logarithms / 2)).all()
    assert np.abs(grown - logarithms).max() < 0.7


def test_neither_placement_nor_a_restart_changes_a_bit(rows):
    made = network(rows, ATTACKS["label-flip"], 40, options={"norm": True, "dropout": 0.5})
    whole = run_blocks(made)
    assert np.array_equal(whole, run_blocks(made, [[0], [1, 2], [3, 4]], restart_at=21))


def test_agents_start_alike_from_the_seed_and_frozen_parameters_stay_home(rows):
    made = network(rows, options={"frozen": True, "norm": True}, rounds=1)
    starts = [
        make_engine(made.topology.changed(seed=seed), made.graph, [0, 1]).x for seed in (0, 0, 1)
    ]
    assert starts[0].shape == (2, 32 * 4 + 4)
    assert np.array_equal(starts[0][0], starts[1][1])
    assert not np.array_equal(starts[0], starts[2])


@pytest.mark.parametrize("loss", ["mse", f"{NETS}:by_row", f"{NETS}:by_column"])
def test_a_regression_learns_however_its_loss_shapes_the_labels(tmp_path, loss):
    x = np.random.default_rng(0).normal(size=(1000, 8))
    np.savez(path := tmp_path / "rows.npz", x=x, y=np.abs(x[:, 0]) + x[:, 1])
    engine = train(path, loss=loss, options={"outputs": 1}, holdout=0.2, partition="iid")
    assert score(engine, "rmse") < 0.25  # a line leaves 0.6


def own(model, dataset, rounds=80, **keys):
    sets = dict.fromkeys(["dataset", "test_dataset"], f"{NETS}:{dataset}")
    return train(None, model=f"{NETS}:{model}", rounds=rounds, **sets, **keys)


@pytest.mark.parametrize(("dataset", "outputs"), [("one_sign", 1), ("three_signs", 3)])
def test_a_loss_that_takes_logits_makes_a_classifier(dataset, outputs):
    engine = own("mlp", dataset, loss="torch.nn:BCEWithLogitsLoss", options={"outputs": outputs})
    assert score(engine) > 0.9


@pytest.mark.parametrize(
    ("axis", "loss"), [(-1, "cross-entropy"), (1, "cross-entropy"), (1, f"{NETS}:scaled")]
)
def test_each_position_may_have_a_class(axis, loss):
    assert score(own("Tagger", "tagged", loss=loss, options={"axis": axis})) == 1


def test_an_offset_that_starts_at_zero_does_not_hold_the_steps_back():
    assert score(own("Ratings", "rated", 200, loss="mse"), "rmse") < 0.5


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        ("from_one", "has the label 6, and the model's classes are 0 to 5"),
        ("rated", 'if the label is a number, set loss = "mse"'),
        ("one_hot", "not one-hot"),
        ("loader", "it returned a DataLoader"),
    ],
)
def test_a_mistake_in_a_dataset_is_told_before_the_rounds(dataset, message):
    with pytest.raises(InputError, match=message):
        own("Tied", dataset)


def test_a_buffer_that_the_model_changes_gets_a_warning(caplog):
    own("Tied", "tokens", rounds=1)
    assert 'changes the buffers ["calls"]' in caplog.text


def test_a_file_that_seeds_as_it_is_imported_starts_alike_every_time(tmp_path):
    from p2p_agent.problems.torch.module import FlatModule

    code = "import torch\ntorch.manual_seed(42)\ndef make(): return torch.nn.Linear(2, 2)\n"
    (path := tmp_path / "seeding.py").write_text(code)
    first, again = (FlatModule(f"{path}:make", {}, seed=0).vector() for _ in range(2))
    assert np.array_equal(first, again)


def test_a_site_whose_dataset_raises_only_relays():
    keys = {"dataset": f"{NETS}:torn", "test_dataset": f"{NETS}:tokens"}
    engine = train(None, model=f"{NETS}:Tied", rounds=100, **keys)
    assert [*engine.faults] == named(engine) == [1]
    assert score(engine) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": f"{NETS}:no_module"}, "it returned int, not a torch.nn.Module"),
        ({"model": f"{NETS}:made"}, "it is a module already"),
        ({"options": {"width": 3}}, "unexpected keyword argument 'width'"),
        ({"options": {"outputs": 3}}, "has 3 outputs, and the data has 4 classes"),
        ({"options": {"inputs": 5}}, r"fails on rows of shape \[8\]"),
        ({"options": {"norm": True}, "batch": 1}, "more than 1 value per channel"),
        ({"shape": [3, 3]}, "holds 9 numbers, and a row has 8"),
        ({"loss": "hinge"}, 'should be "cross-entropy", "mse" or'),
        ({"device": "cuda:99"}, "problem.device: cuda:99 cannot be used here"),
        ({"dataset": f"{NETS}:tokens"}, "data does not go with dataset"),
    ],
)
def test_a_mistake_is_told_before_the_rounds(rows, keys, message):
    with pytest.raises(InputError, match=message):
        train(rows, **keys)
