"""Sites whose rows differ, with default settings. `sites = "alike"` is the usual control."""

import numpy as np
import pytest

from orchestrator.metrics import Evaluator
from orchestrator.topology.network import load_network
from p2p_agent.algorithms.judges.deviance import Deviance
from p2p_agent.algorithms.mixing import Drift
from p2p_agent.algorithms.schedules import staged
from p2p_agent.problems.supervised.oracle import capped, shares
from tests.harness import ROOT, SCHEDULES, in_memory
from tests.networks import run_blocks

CENTERS = 2.5 * np.random.default_rng(0).standard_normal((4, 5)) / np.sqrt(2)
MIXES = [[60, 40, 0, 0], [90, 10, 20, 0], [10, 50, 30, 0], [0, 0, 6, 14], [40, 40, 40, 0]]
ALIKE = {"sites": "alike"}


def table(path, kind="softmax", mixes=MIXES, spread=1.0):
    """A site for each mix of classes. In a regression, a class is a region with its own level."""
    rng = np.random.default_rng(1)
    site = np.repeat(np.arange(len(mixes)), np.sum(mixes, axis=1))
    y = np.concatenate([np.repeat(np.arange(len(mix)), mix) for mix in mixes])
    x = CENTERS[y] + spread * rng.standard_normal((len(y), 5))
    if kind == "least-squares":
        y = x @ [2, -1, 1, 0, 3] + y + rng.standard_normal(len(y))
    np.savez(path := path / "rows.npz", x=x, y=y, site=site)
    split = {"partition": "column", "partition_column": "site"}
    return {"kind": kind, "data": str(path), "intercept": True, "regularization": 0.01} | split


def network(problem, attack=None, algorithm=None, rounds=600, graph=None):
    graph = graph or {"kind": "ring", "agents": 5, "reach": 2}
    attacks = [attack | {"agents": [4]}] if attack else []
    content = {"rounds": rounds, "graph": graph, "problem": problem, "attacks": attacks}
    return load_network(content | {"algorithm": algorithm or {}}, {})


def run(*arguments, **changes):
    """The loss gap, who was ever named, and the engine."""
    made = network(*arguments, **changes)
    engine = in_memory(made, finish=False)
    metrics = Evaluator(made.topology, made.graph)(np.array(engine.agents), engine.x).metrics
    return metrics["gap_mean"], np.flatnonzero(engine.readings().get("since", [])).tolist(), engine


@pytest.mark.parametrize(("kind", "near"), [("softmax", 0.003), ("least-squares", 0.01)])
def test_the_pooled_model_is_found_and_a_small_site_with_its_own_class_is_not_named(
    kind, near, tmp_path
):
    problem = table(tmp_path, kind)
    gap, named, _ = run(problem)
    assert gap < near and not named
    assert run(problem, algorithm=ALIKE)[0] > 3 * near


def test_a_site_that_holds_only_the_rare_one_of_two_classes_is_not_named(tmp_path):
    mixes = [[150, 4], [120, 0], [200, 6], [0, 40], [90, 2]]
    gap, named, _ = run(table(tmp_path, "logistic", mixes, spread=3))
    assert gap < 0.005 and not named


def test_a_regression_site_with_a_level_of_its_own_is_not_named(tmp_path):
    np.savez(
        tmp_path / "d.npz", x=np.ones((60, 1)), y=np.repeat([4, 4, 1], 20), s=np.arange(60) // 20
    )
    problem = {"kind": "least-squares", "data": str(tmp_path / "d.npz"), "regularization": 0}
    problem |= {"partition": "column", "partition_column": "s"}
    _, named, engine = run(problem, graph={"kind": "complete", "agents": 3}, rounds=1000)
    assert not named and engine.x == pytest.approx(3, abs=0.05)


def test_on_a_path_the_drift_correction_keeps_agents_together(tmp_path, monkeypatch):
    def apart():
        engine = run(table(tmp_path, "least-squares"), graph={"kind": "path", "agents": 5})[2]
        return np.ptp(engine.x, axis=0).max()

    with_it = apart()
    monkeypatch.setattr(Drift, "before_mixing", lambda *_: None)
    assert apart() > 2 * with_it


PUSH = {"kind": "python", "attack": f"{__name__}:push"}


def push(agent, rng):
    return lambda x, gradient, t: gradient + 0.3


@pytest.mark.parametrize("start", [0, 300])
@pytest.mark.parametrize(
    ("attack", "evidence"),
    [
        ({"kind": "label-flip"}, "of its labels; above all, its rows labelled"),
        ({"kind": "sign-flip"}, "as if the gradient's sign were flipped"),
        ({"kind": "stealth"}, "No rows can cause that"),
        ({"kind": "decoy", "point": -0.3, "scale": 0.2}, "of the promise"),
        (PUSH, "No rows can cause that"),
    ],
    ids=["label-flip", "sign-flip", "stealth", "decoy", "push"],
)
def test_a_quiet_attacker_is_named_with_its_cause(attack, evidence, start, tmp_path):
    _, named, engine = run(table(tmp_path), attack | {"start": start}, rounds=start + 300)
    assert named == [4]
    assert engine.readings()["suspect"][4]
    assert evidence in engine.algorithm.evidence(4)


@pytest.mark.parametrize("kind", ["softmax", "least-squares"])
def test_naming_a_flipper_is_what_saves_the_model(kind, tmp_path, monkeypatch):
    problem, flip = table(tmp_path, kind), {"kind": "label-flip"}
    gap, named, _ = run(problem, flip)
    assert named == [4]
    monkeypatch.setattr(Deviance, "review", lambda *_: False)
    assert run(problem, flip)[0] > 5 * gap


def test_a_site_that_recovers_is_released(tmp_path):
    gap, named, engine = run(table(tmp_path), {"kind": "label-flip", "stop": 250}, rounds=800)
    assert named == [4] and not engine.readings()["suspect"].any() and gap < 0.003


def test_rows_do_not_buy_control(tmp_path, monkeypatch):
    problem = table(tmp_path, mixes=[*MIXES[:4], [3000, 3000, 3000, 0]])
    made = network(problem, {"kind": "label-flip"})
    counts = in_memory(network(problem, rounds=1)).problem.data.counts
    tables = made.topology.problem, made.topology.algorithm
    assert shares(*tables, counts)[4] == 0.5 and [*capped(*tables, counts)] == [4]
    assert sum(shares(*tables, counts).values()) == pytest.approx(1)
    assert run(problem, {"kind": "label-flip"})[1] == [4]
    monkeypatch.setattr(staged, "BEGIN", -100)
    assert run(problem | {"max_share": 1}, {"kind": "label-flip"})[1] != [4]


def test_written_schedules_take_the_weights_from_the_first_round(tmp_path):
    problem = table(tmp_path, "least-squares")
    dsgd = {"kind": "dsgd", "step": {"scale": 3, "decay": 1}, "offset": 100}
    rows, equal = (run(problem | {"weighting": w}, None, dsgd, 1500) for w in ("rows", "equal"))
    assert max(rows[0], equal[0]) < 0.02  # each against its own objective
    assert np.abs(rows[2].x - equal[2].x).max() > 0.05


@pytest.mark.parametrize("algorithm", [{}, SCHEDULES, {"step": SCHEDULES["step"]}])
def test_the_bits_depend_neither_on_placement_nor_on_resuming(algorithm, tmp_path):
    made = network(table(tmp_path), {"kind": "label-flip"}, algorithm, rounds=270)
    assert np.array_equal(run_blocks(made, [[0], [1, 3], [2, 4]], 221), run_blocks(made))


@pytest.mark.parametrize("partition", ["iid", "shared"])
def test_one_row_in_a_batch_does_not_run_away(partition):
    problem = {"kind": "logistic", "data": str(ROOT / "examples" / "pumps.csv"), "label": "failed"}
    problem |= {"ignore": ["serial", "model"], "scaling": "standard", "intercept": True}
    problem |= {"partition": partition, "batch": 1}
    gap, named, _ = run(problem, rounds=1000)
    assert gap < 0.03 and not named
    assert run(problem, algorithm=ALIKE, rounds=1000)[0] > 0.3


def test_a_poisoned_hub_does_not_make_its_leaves_fail_the_slope_test(tmp_path):
    problem = table(tmp_path) | {"partition": "shared", "partition_column": None}
    attack = {"kind": "stealth", "agents": [0, 4, 8]}
    graph = {"kind": "star", "agents": 12}
    content = {"rounds": 60, "graph": graph, "problem": problem, "attacks": [attack]}
    since = in_memory(load_network(content, {}), finish=False).readings()["since"]
    assert np.flatnonzero(since).tolist() == [0, 4, 8]


def plants(path, change, count=6):
    """A regression on sites of 80 rows. `change(x, y, site)` gives its features and labels."""
    rng, site = np.random.default_rng(2), np.arange(80 * count) // 80
    x = rng.standard_normal((len(site), 3))
    x, y = change(x, 20 + x @ [3, 2, -1] + rng.standard_normal(len(site)), site)
    np.savez(path := path / "plants.npz", x=x, y=y, site=site)
    problem = {"kind": "least-squares", "data": str(path), "scaling": "standard", "intercept": True}
    problem |= {"partition": "column", "partition_column": "site", "regularization": 1e-5}
    return {"problem": problem, "graph": {"kind": "complete", "agents": count}}


@pytest.mark.parametrize("count", [4, 6])
def test_a_site_in_fahrenheit_is_named_and_leaves_no_mark(count, tmp_path):
    sites = plants(tmp_path, lambda x, y, site: (x, np.where(site == 1, 1.8 * y + 32, y)), count)
    _, named, engine = run(**sites, rounds=900)
    assert named == [1] and "above what the other sites' model" in engine.algorithm.evidence(1)
    assert engine.x[:, -1] == pytest.approx(20, abs=1)


def of_all_sizes(x, y, site):
    size = np.array([0.5, 1, 1, 2, 4, 12])[site]
    return np.c_[x[:, 1:], size * (8 + x[:, 0])], size * y


HONEST = {
    "levels": lambda x, y, site: (x, y + np.array([0, 20, -10, 10, 45, 30])[site]),
    "a feature explains its level": lambda x, y, site: (np.c_[x, site == 1], y + 50 * (site == 1)),
    "sizes": of_all_sizes,
    "Simpson's paradox": lambda x, y, site: (x[:, :1] - 2 * site[:, None], y + 8 * site),
}


@pytest.mark.parametrize("difference", HONEST)
def test_regression_sites_that_differ_honestly_are_not_named(difference, tmp_path):
    sites = plants(tmp_path, HONEST[difference])
    _, named, engine = run(**sites, rounds=700)
    assert not named and not engine.problem.left_out


@pytest.mark.parametrize(
    "attack",
    [{"kind": "decoy", "point": -5, "scale": 1}, {"kind": "sensor-offset", "value": 100}],
    ids=["decoy", "sensor-offset"],
)
def test_a_regression_names_a_gradient_that_no_size_explains(attack, tmp_path):
    sites = plants(tmp_path, lambda x, y, site: (x, y))
    _, named, engine = run(**sites, attack=attack, rounds=100)
    cause = "of the promise" if attack["kind"] == "decoy" else "far too long"
    assert named == [4] and cause in engine.algorithm.evidence(4)
