"""A run that spoils its model says so, and keeps its best."""

import numpy as np
import pytest

import orchestrator
from orchestrator.runs.outcome_text import describe
from orchestrator.topology.network import load_network, write_peers
from p2p_agent.node.engines import make_engine
from p2p_agent.problems.best.keeper import Keeper
from p2p_agent.problems.best.review import review
from p2p_agent.problems.catalog import load_model
from p2p_agent.problems.model import consensus
from tests.harness import Spawner, final, in_memory, read_json
from tests.neural.training import NETS, content, named, network, score, train

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.torch

LOCAL = {"local_steps": 10}
SPOILING = NETS.with_name("spoiling.py")
RISING = {"optimizer": f"{SPOILING}:rising"}


def accuracy(folder, rows):
    data = np.load(rows)
    return (load_model(folder).predict(data["x_test"]) == data["y_test"]).mean()


def reviewed(made, folder, site=None):
    """Of the whole network, or as one site sees it."""
    engine, rounds = make_engine(made.topology, made.graph, [*made.graph]), made.topology.rounds
    ids = np.array([*made.graph] if site is None else [site])
    problem = engine.problem if site is None else engine.problem.of([site])
    keeper = Keeper.of(problem, made.topology, folder, anew=True)
    with np.errstate(all="ignore"):
        for t in range(rounds):
            engine.step(t)
            engine.mix()
            if keeper.due(t + 1):
                keeper.consider(t + 1, ids, engine.x[ids], named(engine))
        x, _ = consensus(ids, engine.x[ids], named(engine))
        return review(keeper, x, named(engine), engine.overflows)


def test_a_run_keeps_its_best_from_before_a_resume(rows, tmp_path):
    healthy = orchestrator.run(content(rows, None, 10, LOCAL, **RISING), out=tmp_path, nodes=1)
    assert not healthy.summary["advice"]
    assert "best" not in healthy.summary["model"]
    assert not (tmp_path / "best").exists()

    result = orchestrator.resume(tmp_path, rounds=25)
    (advice,) = [text for text in result.summary["advice"] if "far worse" in text]
    assert "problem.learning_rate" in advice
    assert advice in describe(result)
    best = result.summary["model"]["best"]
    assert 0 < best["round"] <= 10
    assert accuracy(tmp_path / "best", rows) == pytest.approx(best["accuracy"])
    assert best["accuracy"] > 0.9 > 0.4 > accuracy(tmp_path, rows)
    assert score(train(rows, rounds=1, start=str(tmp_path / "best"))) > 0.9
    assert not [*tmp_path.glob("nodes/*/best*")]


@pytest.mark.parametrize("keys", [RISING, {}], ids=["collapse", "healthy"])
def test_nodes_with_no_collector_do_the_same_and_train_as_ever(rows, tmp_path, keys):
    made = network(rows, None, 25, LOCAL, options={"dropout": 0.1}, **keys)
    with Spawner(tmp_path) as spawn:
        addresses = [f"tcp://127.0.0.1:{spawn.port()}" for _ in range(2)]
        write_peers(tmp_path / "peers.toml", made.peers([[0], [1, 2, 3, 4]], addresses))
        logs = [node.finish() for node in [spawn.agent("0"), spawn.agent("1-4")]]
    assert np.array_equal(final(tmp_path / "out0")[0], in_memory(made).x[0])
    for out, log in zip([tmp_path / "out0", tmp_path / "out1-4"], logs, strict=True):
        summary = read_json(out / "summary.json")
        assert (
            len(summary["advice"]) == (out / "best").exists() == ("far worse" in log) == bool(keys)
        )
        if keys:
            assert summary["model"]["best"]["accuracy"] > 0.85
            assert accuracy(out / "best", rows) > 0.85 > 0.4 > accuracy(out, rows)


def test_under_privacy_the_node_alone_knows(rows, tmp_path):
    topology = content(rows, None, 25, LOCAL, **RISING) | {"privacy": {}}
    result = orchestrator.run(topology, out=tmp_path, nodes=1)
    assert "far worse" in read_json(tmp_path / "nodes/agent-0/summary.json")["advice"][0]
    assert accuracy(tmp_path / "nodes/agent-0/best", rows) > 0.9
    assert "far worse" not in describe(result) + (tmp_path / "events.jsonl").read_text()


def test_a_good_ending_removes_an_earlier_best(rows, tmp_path):
    reviewed(network(rows, None, 25, LOCAL, **RISING), tmp_path).save(tmp_path / "best")
    assert (tmp_path / "best/model.safetensors").exists()
    reviewed(network(rows, None, 5, LOCAL), tmp_path).save(tmp_path / "best")
    assert not (tmp_path / "best").exists()


def test_constant_outputs_with_no_better_model(rows, tmp_path):
    found = reviewed(network(rows, None, 10, LOCAL, optimizer=f"{SPOILING}:at_once"), tmp_path)
    assert "the same class" in found.advice[0]
    assert "never was a better" in found.advice[0]
    assert not found.best


@pytest.mark.parametrize("rate", [30.0, 1e3])
@pytest.mark.parametrize("site", [None, 0])
def test_steps_that_blow_up(rows, tmp_path, rate, site):
    made = network(rows, None, 10, LOCAL, optimizer="sgd", learning_rate=rate)
    found = reviewed(made, tmp_path, site)
    assert found.advice[0].endswith("Try a smaller problem.learning_rate")
    assert found.scores["loss"] < 50


def test_with_no_optimizer_the_advice_is_of_the_step(rows, tmp_path):
    algorithm = {"kind": "dsgd", "step": {"scale": 1e4, "decay": 0}}
    result = orchestrator.run(content(rows, None, 40, algorithm), out=tmp_path, nodes=1)
    assert result.status == "diverged"
    assert 'problem.optimizer = "adamw", or a smaller algorithm.step' in describe(result)
    assert load_model(tmp_path / "best")


def table(folder, y, x, test=None):
    tests = {} if test is None else {"x_test": test[1], "y_test": test[0]}
    np.savez(folder / "rows.npz", x_train=x, y_train=y, **tests)
    return folder / "rows.npz"


@pytest.mark.parametrize("site", [None, 0])
def test_overfitting_counts(tmp_path, site):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(1150, 8))
    y = (x[:, 0] > 0) ^ ((rng.random(1150) < 0.25) & (np.arange(1150) < 150))
    data = table(tmp_path, y[:150] * 1, x[:150], (y[150:] * 1, x[150:]))
    keys = {"options": {"outputs": 2}, "learning_rate": 0.01, "concentration": 100.0}
    (advice,) = reviewed(network(data, None, 40, LOCAL, **keys), tmp_path, site).advice
    assert "fewer rounds" in advice


def test_a_rare_class_that_is_never_the_likeliest_is_no_collapse(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 8))
    data = table(tmp_path, (rng.random(4000) < 0.04 + 0.06 * (x[:, 0] > 0)) * 1, x)
    made = network(data, None, 10, LOCAL, options={"outputs": 2}, concentration=100.0)
    assert not reviewed(made, tmp_path).advice


@pytest.mark.parametrize("site", range(5))
def test_a_site_whose_rows_fare_worse_for_the_others_sake_is_not_warned(tmp_path, site):
    rng = np.random.default_rng(0)
    y = rng.integers(4, size=2000)
    data = table(tmp_path, y, rng.normal(size=(2000, 8)) + np.eye(8)[y])
    made = network(data, None, 10, LOCAL, concentration=0.2)
    assert not reviewed(made, tmp_path, site).advice


def test_nor_is_a_poisoned_one(rows, tmp_path):
    assert not reviewed(network(rows, {"kind": "label-flip"}, 15, LOCAL), tmp_path, 2).advice


@pytest.mark.parametrize("keys", [RISING, {}], ids=["collapse", "healthy"])
def test_numbers_for_labels(tmp_path, keys):
    x = np.random.default_rng(0).normal(size=(1000, 8))
    topology = content(table(tmp_path, 0.3 * x[:, 0], x), None, 25, LOCAL, loss="mse", **keys)
    del topology["problem"]["concentration"], topology["problem"]["partition"]
    topology["problem"]["options"] = {"outputs": 1}
    advice = reviewed(load_network(topology, {}), tmp_path, 0).advice
    assert ["the same number" in text for text in advice] == [True] * bool(keys)
