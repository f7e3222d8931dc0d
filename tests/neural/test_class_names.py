"""Sites whose Datasets have each numbered the classes that they hold."""

from functools import partial

import numpy as np
import pytest

import orchestrator
from p2p_agent.errors import InputError, RunError
from p2p_agent.problems.oracle import Block, Tampering
from p2p_agent.problems.torch.data.class_names import Profile, agreed, merged
from tests.neural.training import content, network, of_file, score, train

pytest.importorskip("torch")
pytestmark = pytest.mark.torch

own = partial(of_file, "texts", "linear")
COLOURS = ["blue", "green", "red", "white"]


@pytest.mark.parametrize(
    ("lists", "expected"),
    [
        (["cba", "cba"], "cba"),
        (["cb", "cba"], "cba"),
        (["ba", "cba"], "cba"),
        (["bc", "ac"], "abc"),
        ([["", "z"], ["", "", "", "a"]], "0z2a"),
    ],
)
def test_an_order_is_kept_where_it_can_be(lists, expected):
    assert merged([[*names] for names in lists]) == [*expected]


@pytest.mark.parametrize(("forgers", "expected"), [(1, "bc"), (0, "abc")])
def test_a_forger_cannot_add_a_class(forgers, expected):
    lists = enumerate(["abc", "bc", "bc"])
    told = {i: Profile(classes=[[*names]]).model_dump_json().encode() for i, names in lists}
    assert agreed(told | {3: b"void"}, forgers) == [*expected]


def test_labels_do_not_shift_on_any_number_of_nodes_or_on_resuming(tmp_path):
    orchestrator.run(content(None, rounds=30, **own("folders")), out=tmp_path / "run", nodes=2)
    result = orchestrator.resume(tmp_path / "run", rounds=80)
    assert result.summary["model"]["accuracy"] == 1
    assert result.model.predict(np.eye(4)).tolist() == COLOURS
    assert 'agent 3 lacks the classes ["green"]' in str(result.summary["warnings"])
    assert np.array_equal(result.x, train(None, rounds=80, **own("folders")).x)


def test_control_without_names_they_do(tmp_path):
    keys = own("nameless") | {"test_dataset": own("backwards")["dataset"], "classes": COLOURS}
    assert score(train(None, rounds=80, **keys)) < 0.8


@pytest.mark.parametrize(
    ("keys", "expected"),
    [(own("backwards"), COLOURS[::-1]), (own("folders", classes=COLOURS[::-1]), COLOURS[::-1])],
)
def test_a_common_or_written_order_is_kept(keys, expected):
    engine = train(None, rounds=80, **keys)
    assert engine.problem.blank.classes == expected and score(engine) == 1


def test_an_attacked_site_keeps_the_numbers():
    problem = train(None, rounds=1, **own("folders")).problem
    assert [*problem.of([1], Tampering(flip=True)).classes] == COLOURS


def test_a_run_that_began_without_an_agreement_makes_none():
    made = network(None, **own("backwards"))
    profiles = partial(made.topology.problem.profiles, Block(made.graph, [0], 0))
    assert profiles(unagreed=False) and not profiles(unagreed=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"classes": COLOURS[:3]}, "agent 0: its class 'white' is not in"),
        ({"options": {"outputs": 3}}, "outputs for 3 classes, and the Datasets together have 4"),
    ],
)
def test_a_mistake_is_told_before_the_rounds(keys, message):
    with pytest.raises(InputError, match=message):
        train(None, **own("folders", **keys) | {"test_dataset": None})


def test_under_privacy_sites_that_differ_must_be_given_the_classes(tmp_path):
    def run(name, keys):
        topology = content(None, rounds=60, **keys) | {"privacy": {}}
        return orchestrator.run(topology, out=tmp_path / name, nodes=1)

    with pytest.raises((InputError, RunError), match=r"classes in problem\.classes"):
        run("differ", own("folders"))
    for name, keys in ("given", own("folders", classes=COLOURS)), ("alike", own("backwards")):
        assert run(name, keys).model.predict(np.eye(4)).tolist() == COLOURS


def test_an_image_folder(tmp_path):
    pytest.importorskip("torchvision")
    from PIL import Image

    for agent in range(5):
        for name in COLOURS[agent % 2 :]:
            (folder := tmp_path / str(agent) / name).mkdir(parents=True)
            Image.new("RGB", (1, 1), name).save(folder / "0.png")
    (tmp_path / "m.py").write_text(
        "from torch import nn\nfrom torchvision import datasets, transforms\n"
        "def net(): return nn.Sequential(nn.Flatten(), nn.Linear(3, 4))\n"
        f"def rows(i=0): return datasets.ImageFolder(f'{tmp_path}/{{i}}', transforms.ToTensor())\n"
    )
    sets = dict.fromkeys(["dataset", "test_dataset"], f"{tmp_path}/m.py:rows")
    engine = train(None, rounds=100, model=f"{tmp_path}/m.py:net", **sets)
    assert score(engine) == 1 and engine.problem.blank.classes == COLOURS
