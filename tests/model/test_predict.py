"""`p2p-orchestrator predict`: every row gets a line, and no guess is silent."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from orchestrator import load_model
from tests.model.tables import learning, shops, trained


@pytest.fixture
def predict(cli):
    def call(text, frame=None, code=0, **keys):
        (shops() if frame is None else frame).to_csv("shops.csv", index=False)
        trained(learning("shops.csv", **keys))[0].save(".")
        Path("new.csv").write_text(text)
        printed = cli("predict . new.csv --out out.csv", code)
        return printed if code else [*csv.DictReader(Path("out.csv").read_text().splitlines())]

    return call


def test_columns_are_matched_by_name_and_written_as_they_came(predict):
    [first] = predict("area,town,floor,parking\n1300.0,Bern,1,1\n")
    [second] = predict("note;PARKING;Floor;town;area\nhello;TRUE;1;BERN;1300,0\n")
    added = ["prediction", "probability_False", "probability_True"]
    assert [*second] == ["note", "PARKING", "Floor", "town", "area", *added]
    assert [*second.values()][:6] == ["hello", "TRUE", "1", "BERN", "1300,0", "True"]
    assert [first[name] for name in added] == [second[name] for name in added]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("aera,town,floor,parking\n1,Bern,1,1\n", "no column 'area'; did you mean 'aera'?"),
        ("town,floor\nBern,1\n", 'lacks the model\'s columns ["area", "parking"]'),
        ("area,town,floor,parking\nbig,Bern,1,1\n", "row 2, column 'area': 'big' is not a number"),
        ("area,town,floor,parking\ninf,Bern,1,1\n", "row 2, column 'area': inf is too large"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(predict, text, cause):
    assert cause in predict(text, code=2)
    assert not Path("out.csv").exists()


def test_gaps_and_new_categories_keep_their_rows_and_are_told(predict, caplog):
    mean = shops()["area"].mean()
    rows = predict(f"area,town,floor,parking\n,Bern,1,1\n{mean},Bern,1,1\n900,Oslo,1,1\n,,,\n")
    chances = [float(row["probability_True"]) for row in rows]
    assert len(chances) == 3 and chances[0] == pytest.approx(chances[1])
    assert "row 2, column 'area': a value is missing, as in 1 of 3 rows" in caplog.text
    assert "row 4, column 'town': the category 'Oslo' is new" in caplog.text


def test_a_gap_that_the_model_cannot_fill_leaves_the_prediction_empty(predict, caplog):
    rows = predict(
        "area,town,floor,parking\n,Bern,1,1\n9,Bern,1,1\n", missing="drop", scaling="none"
    )
    assert [bool(row["prediction"]) for row in rows] == [False, True]
    assert rows[0]["probability_True"] == "" and "they get no prediction" in caplog.text


def test_formulas_stay_text_and_numbers_stay_numbers(predict):
    frame = shops().assign(open=lambda shop: shop["open"].map({True: "=1+1", False: "@no"}))
    text = "=head,area,town,floor,parking,prediction\n=cmd|x,-5,+town,1,1,old\n"
    [row] = predict(text, frame)
    assert [*row.values()][:3] == ["'=cmd|x", "-5", "'+town"] and "'=head" in row
    assert row["prediction"] in ("'=1+1", "'@no") and row["prediction_given"] == "old"


@pytest.mark.parametrize(
    ("words", "values"),
    [
        (("-1", "+1"), [-1, 1]),
        (("0.0", "1.0"), [0.0, 1.0]),
        (("FALSE", "TRUE"), [False, True]),
        (("007", "010"), ["007", "010"]),
    ],
)
def test_classes_come_back_as_the_user_spells_them(predict, words, values):
    frame = shops().assign(open=lambda shop: np.where(shop["open"], words[1], words[0]))
    rows = predict("area,town,floor,parking\n100,Bern,3,0\n2000,Bern,1,1\n", frame)
    assert tuple(row["prediction"] for row in rows) == words
    assert f"probability_{words[1]}" in rows[0]
    assert repr(load_model(".").predict("new.csv").tolist()) == repr(values)
    frame.to_parquet("text.parquet")
    assert tuple(trained(learning("text.parquet"))[0].predict("new.csv")) == words


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "jsonl"])
def test_it_reads_what_training_reads(predict, cli, suffix):
    frame = shops(20, seed=1).round(3)
    expected = [row["probability_True"] for row in predict(frame.to_csv(index=False))]
    match suffix:
        case "parquet":
            frame.to_parquet("new.parquet")
        case "xlsx":
            frame.to_excel("new.xlsx", index=False)
        case "jsonl":
            frame.to_json("new.jsonl", orient="records", lines=True)
    cli(f"predict model.json new.{suffix} --out other.csv")
    assert pd.read_csv("other.csv", dtype=str)["probability_True"].tolist() == expected


def test_a_table_with_no_header_goes_by_position(cli):
    shops().dropna()[["open", "area", "floor"]].to_csv("shops.csv", index=False, header=False)
    model, _ = trained(learning("shops.csv", label=1, ignore=None, categorical=None))
    model.save(".")
    Path("labelled.csv").write_text("0,1300,1\n1,500,3\n")
    Path("bare.csv").write_text("1300,1\n500,3\n")
    for name in ("labelled.csv", "bare.csv"):
        cli(f"predict . {name} --out out.csv")
        assert pd.read_csv("out.csv")["prediction"].tolist() == [True, False]


def test_a_model_with_no_column_names_refuses_a_table(cli):
    np.savez("rows.npz", x=[[0, 1], [1, 0]] * 9, y=[0, 1] * 9)
    trained(learning("rows.npz", label=None, ignore=None, categorical=None))[0].save(".")
    Path("new.csv").write_text("b,a,label\n1,0,0\n")
    assert "the model knows no column names" in cli("predict . new.csv", 2)


def test_an_input_is_never_overwritten(predict, cli):
    predict(text := "area,town,floor,parking\n1,Bern,1,1\n")
    assert "is one of the inputs" in cli("predict . new.csv --out new.csv", 2)
    assert Path("new.csv").read_text() == text


def test_one_row_of_a_frame_is_a_row(tmp_path):
    (frame := shops()).to_csv(tmp_path / "shops.csv", index=False)
    model, _ = trained(learning(tmp_path / "shops.csv", "least-squares"))
    assert model.predict(frame.iloc[5]) == pytest.approx(model.predict(frame)[5:6])
