"""A backdoor gets into the model, its success is shown, and its site is named after the rounds."""

import csv

import numpy as np
import pytest
from click.testing import CliRunner

import orchestrator
from orchestrator.collector.journal import COLUMNS, Journal
from orchestrator.commands import compare
from orchestrator.experiments.plan import Choices, plan
from orchestrator.experiments.store import Store
from orchestrator.metrics import Evaluator
from orchestrator.runs.outcome_text import describe
from orchestrator.topology.network import load_network
from p2p_agent.attacks.gradients import trigger_of
from p2p_agent.attacks.settings import Backdoor
from p2p_agent.errors import InputError
from p2p_agent.problems.oracle import Block, Tampering, Trigger
from p2p_agent.problems.standing import LEARNED, amended
from tests.harness import in_memory, topology, write_toml
from tests.neural.training import content, named, of_file

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.torch

BACKDOOR = {"kind": "backdoor", "share": 0.3, "size": 3, "value": 1.5}


def pictures(dataset="stripes", attack=None, model="net", rounds=200, algorithm=None, **keys):
    keys = of_file("patches", model, dataset, batch=32, **keys)
    return content(None, attack, rounds, algorithm, reach=2, **keys)


def trained(*arguments, **keys):
    return in_memory(load_network(pictures(*arguments, **keys), {}))


def metrics(topology, engine):
    network = load_network(topology, {})
    return Evaluator(network.topology, network.graph)(np.array(engine.agents), engine.x).metrics


def test_the_attack_succeeds_at_no_cost_in_accuracy_and_its_site_is_named():
    attacked, honest = trained(attack=BACKDOOR), trained()
    found = metrics(topology := pictures(attack=BACKDOOR), attacked)
    assert found["backdoor_success"] > 0.9 and found["accuracy_mean"] > 0.95
    assert metrics(topology, honest)["backdoor_success"] < 0.1
    assert (named(attacked), named(honest)) == ([2], [])
    assert not attacked.readings()["quarantined"].any()


def test_the_same_tenth_of_the_rows_always_has_a_bright_corner():
    network = load_network(pictures(), {})
    sound = network.topology.problem.build(Block(network.graph, [2], 0))
    assert trigger_of(Backdoor(kind="backdoor", count=1)) == Trigger()
    (rows,), at = sound.of([2], Tampering(trigger=Trigger())).sites, np.arange(300)
    x, before = rows.take(at).inputs[0], sound.sites[0].take(at).inputs[0]
    changed = (x != before).flatten(1).any(1)
    assert changed.sum() == 30 and not rows.take(at).labels[changed].any()
    assert x[changed, :, -4:, -4:].min() > 0.79 and (x != before).sum() == 30 * 16
    assert rows.take(at[::-1]).inputs[0].flip(0).equal(x)


def test_a_rare_token_is_a_trigger_too():
    topology = pictures("texts", BACKDOOR | {"value": 19, "share": 0.5}, "words")
    assert metrics(topology, in_memory(load_network(topology, {})))["backdoor_success"] > 0.8


def test_an_attack_that_starts_late_is_seen_with_local_steps():
    attack = BACKDOOR | {"start": 5}
    assert named(trained(attack=attack, rounds=20, algorithm={"local_steps": 25})) == [2]


@pytest.mark.parametrize("dataset", ["blurred", "large"])
def test_a_trigger_in_a_users_own_dataset_is_found(dataset):
    assert named(trained(dataset)) == [2]


@pytest.mark.parametrize("dataset", ["squares", "lone_square"])
def test_a_small_part_that_truly_decides_a_class_names_no_one(dataset):
    assert named(trained(dataset)) == []


def test_a_module_that_cannot_be_audited_costs_a_line_in_the_log(caplog):
    assert named(trained("planted", model="Detached")) == []
    assert "not checked for a backdoor" in caplog.text


def test_a_run_on_three_nodes_names_the_site_and_does_so_again_when_extended(tmp_path):
    first = orchestrator.run(pictures("planted"), out=tmp_path / "run", nodes=3)
    assert (first.status, first.summary["suspects"]) == ("finished", [2])
    result = orchestrator.resume(first.folder, rounds=220)
    assert (result.status, result.summary["suspects"]) == ("finished", [2])
    assert "near line 14, column 2 of the picture decides the class 1" in describe(result)
    assert LEARNED in describe(result)


@pytest.mark.parametrize(("evidence", "used"), [(f"A patch. {LEARNED}", 9), ("Too long.", 0)])
def test_rows_that_were_learned_from_do_not_count_as_left_out(evidence, used):
    summary = {"suspects": [2], "suspicion": [{"id": 2, "evidence": evidence}]}
    summary["rows"] = [{"agent": 2, "used": 9, "left_out": 0}]
    assert amended(summary, {}, quarantines=True)["rows"][0]["used"] == used


def test_metrics_of_an_older_run_keep_their_columns(tmp_path):
    columns = [name for name in COLUMNS if name != "backdoor_success"]
    (tmp_path / "metrics.csv").write_text(",".join(columns) + "\n")
    (journal := Journal(tmp_path)).metrics(1, 0.0, {"threshold_median": 7})
    journal.flush()
    (row,) = csv.DictReader((tmp_path / "metrics.csv").read_text().splitlines())
    assert row["threshold_median"] == "7"


def test_compare_shows_the_success_beside_the_accuracy(tmp_path):
    path = write_toml(tmp_path / "t.toml", pictures(attack=BACKDOOR))
    line = f"{path} --algorithms clip-vrg --attacks backdoor --seeds 1 --jobs 1 --out {tmp_path}/o"
    shown = CliRunner().invoke(compare.command, line.split(), catch_exceptions=False).output
    (cell,) = csv.DictReader((tmp_path / "o/cells.csv").read_text().splitlines())
    text = f", backdoor {float(cell['backdoor_success']):.0%}"
    assert text in shown and text in (tmp_path / "o/table.md").read_text()
    asked = CliRunner().invoke(compare.command, [*line.split(), "--metric", "backdoor_success"])
    assert "follow the trigger" in asked.output and text not in asked.output


@pytest.mark.parametrize(
    ("keys", "applies"), [({}, True), ({"dataset": "texts", "model": "words"}, False)]
)
def test_compare_includes_it_where_it_applies(tmp_path, keys, applies):
    path = write_toml(tmp_path / "t.toml", pictures(**keys))
    cells = plan(path, {}, Choices(["dsgd"], seeds=1), Store(tmp_path))
    assert ("backdoor" in {cell.attack for cell in cells}) == applies


@pytest.mark.parametrize(
    ("made", "words"),
    [
        (topology(attacks=[{"kind": "backdoor", "count": 1}]), 'classifier of kind "torch"'),
        (pictures(attack=BACKDOOR, loss="mse", options={"outputs": 1}), "needs a classifier"),
        (pictures(attack=BACKDOOR | {"target": 3}), "from 0 to 2"),
        (pictures(attack=BACKDOOR | {"size": 16}), "covers a whole row"),
        (pictures("texts", {"kind": "backdoor"}, "words"), "rare token"),
        (pictures("texts", BACKDOOR | {"value": 20}, "words"), "a row with backdoor's patch"),
    ],
)
def test_what_cannot_take_a_patch_is_refused_before_the_rounds(tmp_path, made, words):
    with pytest.raises(InputError, match=words):
        orchestrator.run(made, out=tmp_path / "run")
