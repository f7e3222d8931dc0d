"""Hugging Face's models, data sets, collators and adapters, as they come."""

from functools import partial

import numpy as np
import pytest

import orchestrator
from p2p_agent.errors import InputError
from p2p_agent.problems.oracle import Tampering
from tests.neural.test_habits import saved
from tests.neural.training import content, of_file, score, train

torch = pytest.importorskip("torch")
peft = pytest.importorskip("peft")
pytest.importorskip("transformers")
pytest.importorskip("datasets")
pytestmark = pytest.mark.torch

own = partial(of_file, "hugging")


@pytest.mark.parametrize(
    "keys", [own("bert", "table", collate="padding"), own("bert", "encodings")]
)
def test_a_classifier_learns(keys):
    assert score(train(None, rounds=40, **keys)) > 0.9


@pytest.mark.parametrize(
    ("keys", "shift"),
    [
        (own("gpt", "texts.py:counted"), 1),
        (own("gpt", "texts.py:counted", loss="cross-entropy"), 1),
        (own("t5", "texts.py:answered"), 0),
        (own("bert", "texts.py:tagged", options={"head": "Token"}), 0),
        (own("bert", "texts.py:rated", options={"labels": 1}), None),
    ],
)
def test_scores_are_those_of_each_row_alone_and_flipped_labels_act(keys, shift, tmp_path):
    from tests.neural import texts

    engine = train(None, rounds=25, **keys)
    problem, module = engine.problem, saved(engine, tmp_path).module
    losses, fits = [], []
    for row in getattr(texts, keys["dataset"].rpartition(":")[2])():
        labels = torch.tensor([row.get("labels", row.get("label"))])
        found = module(input_ids=torch.tensor([row["input_ids"]]), labels=labels)
        if shift is None:
            fit = [(found.logits - labels).item() ** 2]
        else:
            fit = (found.logits.argmax(2)[0, : -shift or None] == labels[0, shift:]).tolist()
        losses, fits = losses + [found.loss.item()] * len(fit), fits + fit
    fit = score(engine, "rmse") ** 2 if shift is None else score(engine)
    assert (score(engine, "loss"), fit) == pytest.approx((np.mean(losses), np.mean(fits)), 1e-4)
    assert score(engine, "loss") < problem.scores(problem.initial, 1)["test"]["loss"]
    flipped = problem.of([0], Tampering(flip=True))
    assert flipped.losses(0, engine.x[:1])[0] > problem.losses(0, engine.x)[0]


@pytest.mark.parametrize(
    ("dataset", "message"),
    [("splits", r'DatasetDict of \["train"\]'), ("stream", "load it without streaming")],
)
def test_what_is_no_table_of_rows_is_refused(dataset, message):
    with pytest.raises(InputError, match=message):
        train(None, **own("bert", dataset))


def check_adapter(folder, module):
    from tests.neural.hugging import base

    files = {path.name for path in (folder / "adapter").iterdir()}
    assert files == {"adapter_config.json", "adapter_model.safetensors"}
    ids = {"input_ids": torch.tensor([[1, 5, 6], [2, 7, 8]])}
    loaded = peft.PeftModel.from_pretrained(base(), folder / "adapter").eval()
    assert torch.allclose(loaded(**ids).logits, module(**ids).logits, atol=1e-6)
    assert not torch.allclose(base().eval()(**ids).logits, module(**ids).logits, atol=1e-2)


def test_an_adapter_inside_a_module_is_saved_and_saved_over(tmp_path, caplog):
    for rounds in 1, 10:
        engine = train(None, rounds=rounds, **own("Wrapped", "texts.py:rows"))
        model = saved(engine, tmp_path)
    check_adapter(tmp_path, model.module)
    assert "outside its adapter" not in caplog.text and not [*tmp_path.glob(".*")]


def test_a_run_its_node_and_its_model_each_leave_an_adapter(tmp_path):
    topology = content(None, rounds=10, **own("lora", "table"))
    result = orchestrator.run(topology, out=tmp_path / "run", nodes=1)
    result.model.save(tmp_path)
    models = [*tmp_path.rglob("model.json")]
    assert len(models) == 3
    for path in models:
        check_adapter(path.parent, orchestrator.load_model(path).module)
    assert result.model.classes == ["x", "y", "z"]
