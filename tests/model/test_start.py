"""`problem.start` puts every agent where an earlier model left off."""

import numpy as np
import pytest

from orchestrator import InputError
from orchestrator.launchers.user_files import UserFiles
from orchestrator.topology.network import load_network
from p2p_agent.node.engines import make_engine
from tests.harness import topology
from tests.model.tables import learning, shops, trained


def begun(content):
    network = load_network(content, {})
    engine = make_engine(network.topology, network.graph, list(network.graph))
    assert (engine.x == engine.x[0]).all()
    return engine


@pytest.fixture
def earlier(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shops().to_csv("old.csv", index=False)
    shops(seed=1).iloc[:, ::-1].to_csv("new.csv", index=False)
    model, _ = trained(learning("old.csv"))
    model.save(".")
    return model


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"scaling": "none"},
        {"classes": ["True", "False"]},
        {"kind": "softmax", "label": "open", "ignore": ["size", "sales"]},
        {"ignore": ["size"]},
    ],
    ids=["other means and order", "unscaled", "classes swapped", "softmax", "one more column"],
)
def test_a_model_is_converted_so_that_it_predicts_the_same(earlier, keys):
    engine, frame = begun(learning("new.csv", start=".", **keys)), shops().dropna()
    model = engine.problem.blank.fitted(engine.x[0], "the start")
    found = model.predict_proba(frame)[:, model.classes.index(True)]
    np.testing.assert_allclose(found, earlier.predict_proba(frame)[:, 1], atol=1e-9)
    assert found.std() > 0.1


def test_a_column_that_the_data_lack_is_held_at_its_mean(earlier, caplog):
    engine = begun(learning("new.csv", start="model.json", ignore=["size", "sales", "area"]))
    frame = shops().dropna().assign(area=np.nan)
    found = engine.problem.blank.fitted(engine.x[0], "the start").predict_proba(frame)
    np.testing.assert_allclose(found, earlier.predict_proba(frame), atol=1e-9)
    assert 'lack the model\'s features ["area"]' in caplog.text


def test_any_problem_starts_from_an_array_or_a_runs_iterates(tmp_path):
    point, problem = np.arange(6.0), {"kind": "quadratic", "dimension": 6}
    np.save(tmp_path / "x.npy", point)
    np.savez(tmp_path / "final.npz", ids=[0, 1, 2], x=[point, point, 1e9 + point])
    for start in (tmp_path / "x.npy", tmp_path):
        assert (begun(topology(problem=problem | {"start": str(start)})).x == point).all()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"kind": "least-squares"}, "a logistic model cannot start a least-squares problem"),
        ({"kind": "softmax"}, r'its classes are \["False", "True"\]'),
        ({"scaling": "unit-norm"}, "cannot be converted"),
        ({"start": "short.npy"}, "it has 2 entries, and the problem has 8"),
        ({"start": "nan.npy"}, "not finite"),
        ({"start": "pickled.npy"}, "not numbers as numpy.save writes them"),
        ({"start": "old.csv"}, "not a run's model.json"),
        ({"start": "nowhere"}, "there is no file or folder"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(earlier, keys, cause):
    np.save("short.npy", [1.0, 2.0])
    np.save("nan.npy", np.full(8, np.nan))
    np.save("pickled.npy", np.array([{}] * 8))
    with pytest.raises(InputError, match=f"problem.start: .*{cause}"):
        begun(learning("new.csv", **{"start": "model.json"} | keys))


def test_the_file_follows_the_nodes_to_other_machines(earlier, tmp_path):
    settings = load_network(learning("new.csv", start="."), {}).topology
    files = UserFiles(settings, [0, 1, 2], max_bytes=0)
    assert files.files([1])[files.relocate(settings).problem.start] == tmp_path / "model.json"
