"""Dict items, collate functions, a module's own loss, bfloat16 and a user's metric."""

import json
from functools import partial

import numpy as np
import pytest

import orchestrator
from orchestrator.runs.outcome_text import describe
from orchestrator.topology.network import load_network
from p2p_agent.errors import InputError
from p2p_agent.node.engines import make_engine
from tests.harness import in_memory
from tests.neural.test_habits import saved
from tests.neural.training import content, named, network, of_file, score, train

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.torch

own = partial(of_file, "texts")


@pytest.mark.parametrize(
    "keys",
    [
        own("Bag", "rows"),
        own("Bag", "unmasked"),
        own("Bag", "triples"),
        own("Bag", "raw", collate="pad"),
        own("Bag", "worded", classes=["x", "y", "z"]),
        *(own("WithLoss", "rows", options={"form": form}) for form in ("dict", "tuple", "scalar")),
    ],
)
def test_it_learns_with_no_wrapper(keys):
    assert score(train(None, rounds=60, **keys)) > 0.9


@pytest.mark.parametrize(("written", "right"), [({}, 0), ({"loss": "cross-entropy"}, 1)])
def test_a_written_loss_wins_over_the_modules_own_in_a_stored_file_too(written, right):
    keys = own("WithLoss", "rows", options={"contrary": True}, **written)
    stored = network(None, **keys).topology.problem.model_dump(exclude_none=True)
    assert stored["loss"] == "cross-entropy"
    engine = in_memory(load_network(content(None, rounds=60) | {"problem": stored}, {}))
    assert score(engine) == pytest.approx(right, abs=0.1)


def test_the_digest_in_a_checkpoint_of_format_1_has_no_new_key():
    problem = network(None, **own("Bag", "rows", loss="cross-entropy")).topology.problem
    keys = problem.model_dump(exclude_defaults=True).keys()
    assert keys == {"kind", "model", "dataset", "test_dataset", "batch"}


def test_without_labels_there_is_a_loss_and_no_score(tmp_path):
    topology = content(None, rounds=40, **own("Unsupervised", "unlabelled"))
    model = orchestrator.run(topology, out=tmp_path / "run", nodes=1).summary["model"]
    assert model["loss"] < model["start_loss"] / 2 and not {"accuracy", "rmse"} & model.keys()


@pytest.mark.parametrize("form", ["dict", "scalar"])
def test_a_site_that_flips_the_labels_of_a_modules_own_loss_is_named(form):
    engine = train(None, {"kind": "label-flip"}, **own("WithLoss", "rows", options={"form": form}))
    assert named(engine) == [2] and score(engine) > 0.95


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (own("Bag", "ragged"), "part 1 of an item has the shape .* set problem.collate"),
        (own("Bag", "raw", collate="WORDS"), "problem.collate: .* it is int, not a function"),
        (own("Bag", "raw"), r'its columns are \["idx", .* the module takes \["input_ids"'),
        (own("Bag", "unlabelled"), 'its items have no "labels"'),
        (own("Bag", "worded"), "if they are names, set problem.classes"),
        (own("Bag", "rows", metric="absent"), "problem.metric: .*absent"),
        (own("Unsupervised", "unlabelled", attack={"kind": "label-flip"}), "label-flip needs"),
    ],
)
def test_a_mistake_is_told_before_the_rounds(keys, message):
    with pytest.raises(InputError, match=message):
        train(None, **keys)


def test_the_saved_model_predicts_from_dicts(tmp_path):
    from tests.neural.texts import rows

    model, items = saved(train(None, rounds=80, **own("Bag", "rows")), tmp_path), rows(count=130)
    chosen = model.predict(items)
    assert np.mean(chosen == [item["label"] for item in items]) > 0.95
    assert np.array_equal(model.predict({k: [i[k] for i in items] for k in items[0]}), chosen)
    assert model.predict_proba(items[0]).shape == (1, 3)
    with pytest.raises(InputError, match=r'takes the inputs \["input_ids", "attention_mask"\]'):
        model.predict(np.ones((2, 3)))


def rounding(inside):
    keys = {"model": own("Autocasting", "")["model"], "options": {"inside": inside}}
    return keys if inside else keys | {"autocast": "bfloat16"}


@pytest.mark.parametrize("inside", [False, True])
def test_under_bfloat16_only_a_site_that_flips_signs_is_named(rows, inside):
    engine = train(rows, {"kind": "sign-flip"}, 120, **rounding(inside))
    assert named(engine) == [2] and score(engine) > 0.93
    flat = engine.problem._flat
    assert torch.bfloat16 in flat.module.seen and flat.weights.dtype == torch.float32


@pytest.mark.parametrize("inside", [False, True])
def test_a_short_move_keeps_its_promise_under_bfloat16(rows, inside, monkeypatch):
    engine = in_memory(network(rows, rounds=30, **rounding(inside)))
    problem, x, m = engine.problem, engine.x, np.empty_like(engine.x)

    def error():
        problem.gradients(31, x, m)
        move = 1e-4 * m * (np.linalg.norm(x, axis=1) / np.linalg.norm(m, axis=1))[:, None]
        rise = problem.losses(31, x + move) - problem.losses(31, x)
        return np.abs(rise / np.vecdot(move, m) - 1).max()

    assert error() < 0.05
    rounded = problem.passes.training_loss
    monkeypatch.setattr(problem.passes, "training_loss", lambda batch, _: rounded(batch))
    assert error() > 0.2


def test_a_metric_sees_all_rows_at_once_and_is_reported(rows, tmp_path):
    topology = content(rows, rounds=10, metric=own("", "", metric="spread")["metric"])
    result = orchestrator.run(topology, out=tmp_path / "run", nodes=1)
    model = result.summary["model"]
    assert (result.status, model["metric_rows"], model["metric_below"]) == ("finished", 600, -4)
    assert "metric below    -4, of the saved model on test rows" in describe(result)
    [node] = (path for path in result.folder.rglob("summary.json") if path.parent != result.folder)
    assert json.loads(node.read_text())["model"]["metric_below"] == -4
    assert any("rows: metric below -4" in log.read_text() for log in result.folder.glob("logs/*"))


def test_a_metric_that_raises_does_not_cost_the_model(caplog):
    made = network(None, **own("Bag", "rows", metric="broken"))
    engine = make_engine(made.topology, made.graph, [0])
    assert engine.problem.scores(engine.x[0], 1)["test"]["rows"] == 60
    objective = made.topology.problem.objective(made.topology, made.graph)
    [advice] = objective.verdict(engine.x[0], objective, False)[1]
    assert "ZeroDivisionError: no positives" in advice and advice in caplog.text


@pytest.mark.parametrize(("smoothing", "expected"), [(0.0, "next class"), (0.1, None)])
def test_a_shifted_loss_is_recognised_over_a_whole_vocabulary(smoothing, expected):
    from p2p_agent.problems.torch.losses import meaning

    logits = 3 * torch.randn(2, 4, 50_000, generator=torch.Generator().manual_seed(0)) - 80
    labels = logits.argmax(2).roll(1, 1)
    pair = logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten()
    loss = torch.nn.functional.cross_entropy(*pair, label_smoothing=smoothing)
    assert meaning(loss, logits, labels) == expected
