from pathlib import Path

import numpy as np
import pytest

import orchestrator
from orchestrator.topology.network import load_network
from p2p_agent.errors import InputError
from p2p_agent.node.engines import make_engine
from tests.harness import in_memory
from tests.networks import ALGORITHMS, ATTACKS, run_blocks
from tests.neural.training import NETS, content, named, network, score, train

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.torch

RECIPES = Path(__file__).with_name("recipes.py")
LOCAL = {"local_steps": 12}


def local(rows, attack=None, rounds=20, algorithm=None, **keys):
    return train(rows, attack, rounds, LOCAL | (algorithm or {}), **keys)


@pytest.mark.parametrize("recipe", ["with_momentum", "by_shape"])
def test_a_lone_agent_follows_the_users_recipe_exactly(rows, recipe):
    from tests.neural import recipes

    keys = content(rows, None, 4, LOCAL, optimizer=f"{RECIPES}:{recipe}", partition="shared")
    del keys["problem"]["concentration"]
    made = load_network(keys | {"graph": {"kind": "complete", "agents": 1}}, {})
    problem = make_engine(made.topology, made.graph, [0]).problem
    module = problem._flat.module
    optimizer, scheduler = getattr(recipes, recipe)([*module.parameters()])
    for step in range(48):
        inputs, labels = problem.sites[0].take(problem.batches.at(step)[0, 1:])[:2]
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(module(inputs[0]), labels.long()).backward()
        optimizer.step()
        scheduler.step()
    assert np.allclose(in_memory(made).x[0], problem._flat.vector(), atol=1e-5)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"options": {"norm": True, "dropout": 0.1}},
        {"loss": f"{NETS}:scaled"},
        {"optimizer": "sgd"},
        {"optimizer": "torch.optim:RMSprop", "learning_rate": 0.003},
        {"optimizer": f"{RECIPES}:by_shape"},  # its scheduler runs out
    ],
)
def test_few_rounds_learn_and_name_no_one(rows, keys):
    engine = local(rows, **keys)
    assert score(engine) > 0.95
    assert not engine.readings()["since"].any()


def test_they_learn_more_than_as_many_rounds_of_one_step(rows):
    assert score(local(rows, rounds=6)) > 0.95 > score(train(rows, rounds=6)) + 0.2


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_every_rule_takes_them(rows, kind):
    assert score(local(rows, algorithm={"kind": kind})) > 0.9


@pytest.mark.parametrize("optimizer", ["adamw", "sgd"])
@pytest.mark.parametrize("kind", ATTACKS)
def test_an_attacker_is_withstood_and_named_within_few_rounds(rows, kind, optimizer):
    engine = local(rows, ATTACKS[kind], optimizer=optimizer)
    assert score(engine) > 0.93
    assert named(engine) == [2] or (kind == "sensor-offset" and not named(engine))  # a short row


@pytest.mark.parametrize(
    ("dataset", "attack", "suspects"),
    [
        ("pictures", {"kind": "sensor-offset", "value": 0.5}, [2]),
        ("pictures", {"kind": "sensor-offset", "value": -1}, [2]),
        ("pictures", {"kind": "stuck", "value": 0.3}, [2]),
        ("one_site_darker", None, []),
        ("all_blank", None, []),
    ],
)
def test_shifted_or_stuck_pictures_are_named_and_darker_ones_are_not(dataset, attack, suspects):
    keys = {"dataset": f"{RECIPES}:{dataset}", "options": {"inputs": 256}}
    engine = local(None, attack, 10, **keys)
    assert np.flatnonzero(engine.readings()["since"]).tolist() == named(engine) == suspects
    assert all("inputs" in engine.evidence(row) for row in suspects)


def test_clipping_alone_holds_back_even_the_first_change(rows):
    def accuracy(**algorithm):
        return score(
            local(rows, {"kind": "constant", "value": 1e4}, 20, algorithm, optimizer="sgd")
        )

    assert accuracy(quarantine=False) > 0.85
    assert accuracy(kind="dsgd") < 0.6


def test_a_false_gradient_moves_nothing_even_before_it_is_named(rows):
    attacks = [{"kind": "constant", "value": value} for value in (1e3, -1e3)]
    assert np.array_equal(*(local(rows, attack, 2).x for attack in attacks))
    assert not np.array_equal(*(local(rows, a, 2, {"quarantine": False}).x for a in attacks))


def test_an_attack_counts_rounds_and_its_victim_comes_back(rows):
    attack = {"kind": "constant", "value": 1e6, "start": 4, "stop": 10}
    assert named(local(rows, attack, 4)) == []
    assert named(local(rows, attack, 10)) == [2]
    engine = local(rows, attack, 40)
    assert named(engine) == [] and engine.readings()["since"][2] in range(10, 40)
    norms = engine.readings()["norm"]
    assert norms[2] > 0.2 * np.median(norms)  # Adam has forgotten those gradients


def test_a_model_that_alters_its_own_gradient_is_never_named(rows):
    assert not local(rows, model=f"{NETS}:Reversed", rounds=8).readings()["since"].any()


@pytest.mark.parametrize("recipe", ["", "with_momentum", "Noisy", "two", "Habits"])
def test_neither_placement_nor_a_restart_changes_a_bit(rows, recipe):
    optimizer = f"{RECIPES}:{recipe}" if recipe else "auto"
    keys = {"options": {"norm": True, "dropout": 0.5}, "optimizer": optimizer}
    made = network(rows, ATTACKS["inner-product"], 8, {"local_steps": 6}, **keys)
    assert np.array_equal(run_blocks(made), run_blocks(made, [[0], [1, 2], [3, 4]], restart_at=3))


def test_an_optimizer_may_rebind_its_tensors_and_begin_with_a_state(rows):
    attack = {"kind": "constant", "value": 1e3, "start": 1, "stop": 4}
    odd = local(rows, attack, 30, optimizer=f"{RECIPES}:Habits")
    plain = local(rows, attack, 30, optimizer="sgd", learning_rate=0.0625)
    assert np.array_equal(odd.x, plain.x) and odd.readings()["since"][2] > 4


def test_a_scheduler_that_overshoots_its_end_leaves_no_negative_rate(rows):
    assert score(local(rows, optimizer=f"{RECIPES}:one_cycle")) > 0.95


def test_one_liar_of_two_is_named(rows):
    keys = content(rows, None, 4, LOCAL) | {"graph": {"kind": "complete", "agents": 2}}
    keys["attacks"] = [{"kind": "sign-flip", "agents": [1]}]
    assert named(in_memory(load_network(keys, {}))) == [1]


def test_baselines_take_as_many_steps(rows):
    keys = content(rows, None, 4, LOCAL) | {"baselines": [{"kind": "dsgd"}, {"local_steps": 2}]}
    assert [one.local_steps for one in load_network(keys, {}).topology.baselines] == [12, 2]
    assert load_network(keys, {"algorithm.kind": "dsgd"}).topology.algorithm.local_steps == 12


def test_labels_that_are_out_of_reach_are_reported(tmp_path):
    x = np.random.default_rng(0).normal(size=(500, 8))
    np.savez(tmp_path / "far.npz", x=x, y=2e5 + 1e4 * x[:, 0])
    keys = content(tmp_path / "far.npz", None, 5, LOCAL, loss="mse", options={"outputs": 1})
    (advice,) = orchestrator.run(keys, out=tmp_path / "run", nodes=1).summary["advice"]
    assert "scale the labels" in advice


def test_adapters_and_attention_get_an_optimizer_and_other_modules_do_not(rows):
    def stored(**keys):
        return "optimizer0" in train(rows, rounds=1, **keys).snapshot()

    assert stored(model=f"{RECIPES}:Adapted")
    assert not stored(model=f"{RECIPES}:Adapted", algorithm={"step": 0.1})
    assert not stored(options={"frozen": True})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"optimizer": "adam"}, 'should be .*"adamw"'),
        ({"optimizer": "none"}, "local_steps needs an optimizer"),
        ({"optimizer": "torch.optim:LBFGS"}, "LBFGS should step with no arguments"),
        ({"optimizer": f"{RECIPES}:on_plateau"}, "ReduceLROnPlateau should step with no arg"),
        ({"optimizer": f"{RECIPES}:elsewhere"}, "the parameters that it is given"),
        ({"optimizer": f"{RECIPES}:nothing"}, "it returned NoneType"),
        ({"optimizer": f"{RECIPES}:unstorable"}, "cannot be stored"),
    ],
)
def test_a_recipe_that_cannot_work_is_refused_before_the_rounds(rows, keys, message):
    with pytest.raises(InputError, match=message):
        made = network(rows, None, 1, LOCAL, **keys)
        make_engine(made.topology, made.graph, [0])


def test_sites_that_fail_all_at_once_are_not_named(rows):
    keys = content(rows, None, 30, LOCAL) | {"attacks": [{"kind": "non-finite", "count": 5}]}
    assert not in_memory(load_network(keys, {})).readings()["since"].any()
