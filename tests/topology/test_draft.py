"""`init --data` writes a topology file that runs, and does well, unedited."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from orchestrator.topology.network import load_network
from tests.experiments.conftest import cli
from tests.harness import SHARED, in_memory, needs_shared
from tests.model.tables import shops

__all__ = ["cli"]

ROWS = np.arange(200)
RANDOM = np.random.default_rng(0).permutation(200)


def init(cli, frame, options="", **how):
    frame.to_csv("rows.csv", **{"index": False} | how)
    printed = cli(f"init --data rows.csv {options}")
    return tomllib.loads(Path("topology.toml").read_text()), printed


def learned(rounds=300):
    engine = in_memory(load_network(Path("topology.toml"), {"rounds": rounds}))
    return engine.problem.blank.fitted(engine.x[0], "a test's iterate")


def test_each_column_gets_its_role_and_what_is_left_out_is_told(cli):
    days = pd.Timestamp("2021-03-01") + pd.to_timedelta(ROWS % 40, "D")
    left_out = {
        "customerID": 7 * (RANDOM % 150),
        "line": ROWS + 1,
        "account": 4_000_000_000 + 977 * RANDOM,
        "name": [f"shop {i}" for i in RANDOM],
        "opened": days.strftime("%Y-%m-%d"),
        "seen": days.strftime("%d/%m/%Y %H:%M"),
        "paid": days.strftime("%b %d, %Y"),
        "order date": days.strftime("%Y%m%d"),
        "created_at": 1.6e9 + 1000 * RANDOM,
        "rent": [f"${i % 30 * 100:,}" for i in RANDOM],
        "country": "CH",
        "remark": None,
    }
    kept = {
        "price": 100_000 + RANDOM**2,
        "body mass index": 20 + RANDOM % 15,
        "year built": 1950 + RANDOM % 70,
        "age": np.where(ROWS % 9, RANDOM % 60, "unknown"),
        "store_id": RANDOM % 3,
        'rooms "#1"\n': np.array(["1", "2", "3+"])[RANDOM % 3],
        "owner": np.array(["a", "b", "c"])[ROWS % 3],
    }
    frame = shops(200).drop(columns=["size", "sales"]).assign(**left_out, **kept)
    written, printed = init(cli, frame, "--label open --site owner", index=True)
    problem = written["problem"]
    assert problem["ignore"] == [1, *left_out]
    assert all(f'"{name}"' in printed for name in left_out)
    assert problem["categorical"] == ["town", "store_id", 'rooms "#1"']
    assert problem["missing_values"] == {"age": ["unknown"]}
    assert (written["graph"]["agents"], problem["partition_column"]) == (3, "owner")
    assert (learned().predict(frame) == frame["open"]).mean() > 0.85


@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        (np.array(["Yes", "yes", "no"])[RANDOM % 3], "logistic"),
        (RANDOM % 2 * 2.5, "logistic"),
        (np.where(ROWS % 7, RANDOM % 5, np.nan), "softmax"),
        (RANDOM % 26, "softmax"),
        (RANDOM % 60 + 18, "least-squares"),
        (np.where(ROWS % 50, RANDOM / 7, "not known"), "least-squares"),
    ],
)
def test_the_kind_follows_from_the_label(cli, labels, kind):
    written, printed = init(cli, pd.DataFrame({"a": np.sin(ROWS), "b": ROWS % 3, "c": labels}))
    assert (written["problem"]["kind"], written["problem"]["label"]) == (kind, "c")
    assert "The label is a guess" in printed


def test_a_tiny_table_whose_label_lies_far_from_zero(cli):
    frame = pd.DataFrame({"x": range(1, 9), "y": 2000 + 0.5 * np.arange(8)})
    assert "too few to hold some out" in init(cli, frame)[1]
    np.testing.assert_allclose(learned(600).predict(frame), frame["y"], atol=0.05)


def test_many_sites_get_a_sparse_graph_and_a_file_with_no_header_positions(cli):
    frame = shops(200).dropna()[["open", "area"]].assign(site=lambda shop: shop.index % 25)
    written, _ = init(cli, frame, "--label 1 --site -1", header=False)
    assert written["graph"] == {"kind": "random-regular", "agents": 25, "degree": 8}
    assert (written["problem"]["label"], written["problem"]["partition_column"]) == (1, 3)


def test_arrays_are_taken_too(cli):
    np.savez("rows.npz", x=np.uint8(RANDOM.reshape(100, 2)), y=ROWS[:100] % 3)
    cli("init --data rows.npz --out sub/topology.toml")
    problem = tomllib.loads(Path("sub/topology.toml").read_text())["problem"]
    assert [problem[key] for key in ("kind", "data", "scaling")] == [
        "softmax",
        "../rows.npz",
        "pixels",
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--data rows.csv --label slaes", "did you mean 'sales'?"),
        ("--data rows.csv --label name", "neither classes nor all numbers"),
        ("--data rows.csv --label country", "has nothing to predict"),
        ("--data rows.csv --out rows.csv", "already exists"),
        ("--label sales", "goes with --data"),
        ("csv --data rows.csv", "either an example's name or --data"),
    ],
)
def test_what_cannot_work_is_refused(cli, options, cause):
    shops(200).assign(name=[f"n{i}" for i in ROWS], country="CH").to_csv("rows.csv", index=False)
    assert cause in cli(f"init {options}", 2)
    assert not Path("topology.toml").exists()


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(
    ("train", "test", "label", "site", "pooled"),
    [
        ("heart/train.csv", "heart/test.csv", "disease", "site", 0.7897),
        ("penguins.csv", "penguins.csv", "species", "island", 0.997),
    ],
)
def test_real_sites_come_within_a_point_of_the_pooled_fit(cli, train, test, label, site, pooled):
    cli(f"init --data {SHARED / train} --label {label} --site {site}")
    cli("run topology.toml --out run")
    cli(f"predict run {SHARED / test} --out out.csv")
    table = pd.read_csv("out.csv")
    assert (table["prediction"] == table[label]).mean() >= pooled - 0.01


def test_a_site_in_another_unit_does_not_set_the_penalty(cli):
    pressure = (101_325 + RANDOM / 20) * np.where(ROWS % 5, 1, 10)
    frame = pd.DataFrame({"x": RANDOM / 7, "site": ROWS % 5, "y": pressure})
    assert init(cli, frame)[0]["problem"]["regularization"] * 101_325 < 0.01


def test_names_that_repeat_over_visits_are_left_out_and_told(cli):
    person = ROWS // 4
    columns = {
        "hospital": person % 3,
        "who": [f"Madeup {i}" for i in person],
        "chart": 70_000_000 + 7919 * RANDOM[person],
        "family": [f"f{i % 24}" for i in person],
        "diagnosis": [f"d{i % 20}" for i in RANDOM],
        "age": 20 + RANDOM[person] % 60,
        "ill": RANDOM[person] % 2,
    }
    content, printed = init(cli, pd.DataFrame(columns), "--label ill --site hospital")
    assert content["problem"]["ignore"] == ["who", "chart", "family"]
    assert content["problem"]["categorical"] == ["diagnosis"]
    assert 'looks like names or ids: "who"' in printed and 'one site only: "family"' in printed
