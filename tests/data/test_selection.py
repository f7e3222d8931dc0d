"""Which rows are used: merged classes, the hold-out, and what a user is told of the rest."""

import numpy as np
import pytest

from p2p_agent import input_warnings
from p2p_agent.data.dataset import load
from p2p_agent.data.settings import BINARY, MULTICLASS, DataSettings
from p2p_agent.errors import InputError
from tests.data.samples import load_content, write

GRADES = "a,label\n" + "".join(f"{row},{row % 4}\n" for row in range(8))
ROWS = [f"{row},{'xyz'[row % 3]},{int(row % 5 == 0)}\n" for row in range(150)]
BY_SITE = {"partition": "column", "partition_column": "site"}


@pytest.mark.parametrize(
    ("classes", "names", "targets"),
    [
        ([0, [1, 2, 3]], ("0", "1+2+3"), [0, 1, 1, 1]),
        ([0, "*"], ("0", "not 0"), [0, 1, 1, 1]),
        (["*", [1, 3]], ("not 1+3", "1+3"), [0, 1, 0, 1]),
        ([[2, 1], 3], ("2+1", "3"), [0, 0, 1]),
    ],
)
def test_classes_merge(classes, names, targets):
    data = load_content(GRADES, classes=classes)
    assert data.classes == names and data.targets.tolist() == 2 * targets


@pytest.mark.parametrize(
    ("classes", "message"),
    [
        (None, r'classes = \["0", "\*"\]'),
        ([0, [0, 1]], "twice"),
        (["*", "*"], "twice"),
        ([0, [1, 7]], "no row has the class '7'"),
        ([[0, 1, 2, 3], "*"], r"no row has the class '\*'"),
    ],
)
def test_classes_that_cannot_be_meant_are_refused(classes, message):
    with pytest.raises(InputError, match=message):
        load_content(GRADES, classes=classes)


def test_a_holdout_takes_its_share_of_each_site_and_class_and_sets_no_constant():
    table = "row,site,label\n" + "".join(ROWS)
    data = load_content(table, agents=range(3), holdout=0.2, missing="mean", **BY_SITE)
    assert sorted([*data.features[:, 0], *data.test_features[:, 0]]) == [*range(150)]
    assert [(t.read, t.used, t.held_out) for t in data.tallies] == [(50, 40, 10)] * 3
    assert [data.test_targets[rows].sum() for rows in data.test_shards.values()] == [2] * 3
    assert data.fitted.means == [data.features.mean()]


def test_a_site_holds_out_the_same_rows_of_a_file_of_its_own_and_the_seed_chooses_them():
    def held(rows, agents, seed):
        settings = DataSettings(
            data=write("rows.csv", "row,site,label\n" + "".join(rows)), holdout=0.3, **BY_SITE
        )
        data = load(settings, BINARY, agents, agents, seed)
        return data.test_features[data.test_shards[1], 0].tolist()

    assert held(ROWS, [0, 1, 2], 5) == held(ROWS[1::3], [1], 5) != held(ROWS[1::3], [1], 6)


def test_a_holdout_leaves_every_class_a_row_or_is_refused():
    assert sorted(load_content(GRADES, MULTICLASS, holdout=0.99).targets) == [0, 1, 2, 3]
    with pytest.raises(InputError, match="too few rows for holdout"):
        load_content(GRADES, MULTICLASS, holdout=0.01)


def test_rows_are_counted_at_the_site_that_lost_them():
    table = "a,site,label\n1,x,0\n,x,1\n2,x,1\n3,Y,0\n4,y,2\n5,,1\n"
    data = load_content(table, agents=[4, 7], missing="drop", classes=[0, 1], **BY_SITE)
    assert [t[:4] for t in data.tallies] == [(4, "x", 3, 2), (7, "Y", 2, 1), (None, "", 1, 0)]
    np.testing.assert_array_equal(data.features[data.shards[7]], [[3]])


def test_a_warning_is_said_once_in_each_run_though_the_cache_answers(caplog, monkeypatch):
    settings = DataSettings(data=write("rows.csv", GRADES), classes=[0, 1])
    for _run in range(2):
        input_warnings.forget()
        caplog.clear()
        for _ in range(2):
            load(settings, BINARY, [0], [0], 0)
        assert caplog.text.count('left out 4 rows labelled ["2", "3"]') == 1
        monkeypatch.delattr("p2p_agent.data.building.prepare", raising=False)
