"""Cells that mean something other than they seem to, from the file to the prediction."""

import datetime
import os
import pickle
import pty
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sklearn

import orchestrator
from orchestrator.init.draft import draft
from p2p_agent.data import limits
from p2p_agent.data.formats import Dialect, read_table
from p2p_agent.errors import InputError
from tests.data.samples import load_content, load_path, write
from tests.model.tables import trained

RNG = np.random.default_rng(0)
YES, NOISE = RNG.random(120) < 0.5, RNG.normal(size=120).round(3)


def drafted(path, site=None):
    made = draft(Path(path), Path(), "label", site, None)
    return tomllib.loads(made.text())["problem"], " ".join(made.notes)


def model_of(path, **keys):
    problem = drafted(path)[0] | {"data": str(Path(path).resolve())} | keys
    graph = {"kind": "complete", "agents": 2}
    return trained({"rounds": 150, "graph": graph, "problem": problem})[0]


def table(path="rows.csv", **columns):
    frame = pd.DataFrame({**columns, "x": NOISE, "label": YES * 1})
    frame.to_csv(path, index=False) if path.endswith("csv") else frame.to_parquet(path)
    return frame


def test_codes_keep_their_zeros_and_stay_apart(caplog):
    table(code=np.where(YES, "0420", RNG.choice(["420", "0088"], 120)))
    assert "leading zeros" in drafted("rows.csv")[1]
    model = model_of("rows.csv")
    assert {*model.coefficients} == {"code=0420", "code=420", "code=0088", "x"}
    assert (model.predict("rows.csv") == YES).all() and "count as two codes" in caplog.text
    assert model.predict_proba({"code": 88, "x": 0})[0, 0] > 0.9  # as a spreadsheet has it
    assert (model_of("rows.csv", cell_rules=1).predict("rows.csv") != YES).any()


def test_a_code_read_as_a_quantity_is_warned_of(caplog):
    load_content("zip,label\n01234,0\n20000,1\n")
    assert "row 2, column 'zip': has a leading zero" in caplog.text


def test_sites_that_write_a_code_with_and_without_its_zeros_mean_one():
    write("0.csv", "c,label\n007,0\n12,1\n"), write("1.csv", "c,label\n7,0\n12,1\n")
    data = load_path("{agent}.csv", agents=(0, 1), partition="files", categorical=["c"])
    assert data.fitted.categories == {"c": ["007", "12"]}
    assert data.features.tolist() == [[1, 0], [0, 1]] * 2


def test_a_result_beyond_a_limit_counts_as_that_limit(caplog):
    rows = "a;label\n<0,5;0\n1,25;1\n>= 30;1\n≤2;0\n"
    assert load_content(rows).features.ravel().tolist() == [0.5, 1.25, 30, 2]
    assert "row 2, column 'a': '<0,5' counts as 0.5, and all 3 such" in caplog.text
    assert len(load_content(rows, missing="drop", missing_values=["≤2"]).targets) == 3


def test_init_tells_limits_from_bands_and_counts_other_words():
    lab = np.where(NOISE < -1, "<2", np.where(NOISE > 2, "lost", (NOISE + 3).round(2)))
    table(lab=lab, band=np.where(YES, "<50", ">50"))
    problem, notes = drafted("rows.csv")
    assert problem["categorical"] == ["band"] and problem["missing_values"] == {"lab": ["lost"]}
    assert f"in {(NOISE > 2).sum()} cells" in notes


def test_amounts_are_no_ids_and_serial_days_are_dates():
    amounts = 10**7 + RNG.choice(8 * 10**7, 120, replace=False)
    card = 4 * 10**9 + amounts // 100
    table(turnover=amounts, paid=amounts // 999, card=card, visit_date=45000 + amounts % 400)
    assert drafted("rows.csv")[0]["ignore"] == ["card", "visit_date"]


def sheet_with(left=0):
    book = openpyxl.Workbook()
    for row in [
        ["Report"],
        ["ward", "x", "label"],
        *([None, x, int(y)] for x, y in zip(NOISE, YES, strict=True)),
    ]:
        book.active.append([None] * left + row)
    for first, name in [(3, "north"), (63, "south")]:
        book.active.cell(first, left + 1, name)
        book.active.merge_cells(None, first, left + 1, first + 59, left + 1)
    return book, book.active


@pytest.mark.parametrize("left", [0, 2])
def test_merged_cells_stand_for_each_of_their_rows(left, caplog):
    sheet_with(left)[0].save("rows.xlsx")
    assert read_table("rows.xlsx", ["label"]).text(0) == ["north"] * 60 + ["south"] * 60
    assert "118 cells are merged" in caplog.text
    assert read_table("rows.xlsx", ["label"], Dialect(cell_rules=1)).text(0).count("") == 118


def test_remarks_and_formulas_with_no_value_are_left_out_for_the_true_reason():
    book, sheet = sheet_with()
    sheet["D2"], sheet["E2"], sheet["E9"], sheet["G2"] = "twice", "remark", "ask again", "Summary"
    for row in range(3, 123):
        sheet.cell(row, 4, f"=2*B{row}")
        sheet.cell(row, 7, row % 3 if row < 30 else None)
    book.save("rows.xlsx")
    problem, notes = drafted("rows.xlsx")
    assert problem["ignore"] == ["twice", "remark", 6, "Summary"]
    assert 'save it once: "twice"' in notes and 'all but 1 of 120 rows: "remark"' in notes
    with pytest.raises(InputError, match="column 'twice': holds formulas with no saved value"):
        load_path("rows.xlsx", categorical=["ward"], missing="mean", ignore=["remark"])


def test_blank_rows_get_no_prediction_and_totals_a_warning(caplog):
    frame = table(age=RNG.integers(20, 80, 120))
    model, text = model_of("rows.csv"), Path("rows.csv").read_text()
    np.testing.assert_array_equal(
        model.predict(write("new.csv", text + ",,\n")), model.predict(frame)
    )
    assert model.predict(frame.reindex([0, -1])).tolist()[1] is None
    model.predict(write("new.csv", text + f"{frame.age.sum()},0.1,\n"))
    assert "row 122: holds the sums" in caplog.text


def test_rows_that_name_a_total_are_warned_of(caplog):
    load_content("who,a,label\n" + "p,1,0\nq,2,1\nr,3,1\nSubtotal,6,1\n" * 2, ignore=["who"])
    assert "row 5, column 'who': names a total, as 2 rows" in caplog.text


@pytest.mark.parametrize("narrow", [np.float32, np.float16])
def test_a_narrow_float_is_compared_and_spelt_at_its_own_precision(narrow):
    table("rows.parquet", a=np.where(YES, -99.9, 1).astype(narrow), c=np.full(120, 0.1, narrow))
    data = load_path("rows.parquet", missing="zero", missing_values=[-99.9], categorical=["c"])
    assert data.fitted.categories == {"c": ["0.1"]} and (data.features[:, 0] == ~YES).all()


def test_dates_far_off_or_mixed_with_hours_keep_their_meaning():
    far = pa.table({"d": pa.array([0, 2**31 - 1, None], pa.date32())})
    assert read_table(far).text(0) == ["1970-01-01", "5881580-07-11", ""]
    mixed = {"d": [datetime.date(2024, 1, 1), datetime.datetime(2024, 1, 1, 5), None]}
    assert read_table(mixed).text(0) == ["2024-01-01 00:00:00", "2024-01-01 05:00:00", ""]


@pytest.mark.parametrize("unit", ["Y", "Q", "M", "W", "W-WED", "D", "h", "min", "s"])
def test_periods_are_spelt_as_pandas_spells_them(unit):
    periods = pd.period_range("1969-12-30", periods=3, freq=unit).insert(1, pd.NaT)
    pd.DataFrame({"p": periods}).to_parquet("rows.parquet")
    assert read_table("rows.parquet").text(0) == [str(p).replace("NaT", "") for p in periods]


def test_periods_need_no_pandas():
    pd.DataFrame({"p": pd.period_range("2024-01", periods=1, freq="M")}).to_parquet("p.parquet")
    code = "from p2p_agent.data.formats import read_table; print(read_table('p.parquet').text(0))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "['2024-01']\n"


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical, pl.Enum(["a", "b"])])
def test_polars_text_trains_and_predicts(kind):
    frame = pl.DataFrame(
        {"c": pl.Series([*np.where(YES, "a", "b").tolist()], dtype=kind), "label": YES}
    )
    problem = {"kind": "logistic", "data": frame, "categorical": ["c"]}
    content = {"rounds": 30, "graph": {"kind": "path", "agents": 2}, "problem": problem}
    model = orchestrator.run(content, nodes=1).model
    frame.write_parquet("rows.parquet")
    assert (model.predict(frame) == YES).all() and (model.predict("rows.parquet") == YES).all()


def test_a_partitioned_folder_is_one_table():
    frame = table(site=np.where(NOISE > 0, "St Mary/East", "Lyon"), year=2020 + YES)
    frame.to_parquet("parts", partition_cols=["site", "year"])
    write("parts/_SUCCESS", "")
    data = load_path("parts", agents=(0, 1), partition="column", partition_column="site")
    assert [tally.name for tally in data.tallies] == ["Lyon", "St Mary/East"]
    assert sorted(data.features.tolist()) == sorted(frame[["x", "year"]].to_numpy().tolist())


def test_pandas_default_json_is_told_how_to_be_written():
    table().to_json("rows.json")
    with pytest.raises(InputError, match='orient="records", lines=True'):
        load_path("rows.json")


def test_long_lists_are_never_spelt_out():
    count = limits.MAX_LIST_ENTRIES + 1
    lists = pa.ListArray.from_arrays([0, 0, count], np.zeros(count, np.int8))
    pq.write_table(pa.table({"v": lists, "x": [1, 2], "label": [0, 1]}), "rows.parquet")
    with pytest.raises(InputError, match="parquet, column 'v': holds lists"):
        load_path("rows.parquet")
    assert load_path("rows.parquet", ignore=["v"]).features.tolist() == [[1], [2]]


def test_init_refuses_a_name_with_the_mark_for_an_agent():
    with pytest.raises(InputError, match="name cannot hold"):
        drafted(write("{agent}.csv", "a,label\n1,0\n2,1\n"))


def test_an_escape_in_a_cell_cannot_steer_a_terminal(spawn):
    table(c=np.where(YES, "a\x1b[2J", "b")).head(2).to_csv("new.csv", index=False)
    model_of("rows.csv").save("model.json")
    ours, theirs = pty.openpty()
    spawn.orchestrator("predict", "model.json", "new.csv", stdout=theirs).finish()
    shown = os.read(ours, 9999)
    os.close(ours), os.close(theirs)
    assert b"a\\x1b[2J" in shown and b"\x1b" not in shown
    assert "\x1b" in spawn.orchestrator("predict", "model.json", "new.csv").finish()


COLUMNS = {
    "codes": (np.where(YES, "007", "012"), True),
    "twin codes": (np.where(YES, "07", "7"), True),
    "dates": (pd.to_datetime(np.where(YES, "2023-05-01", "2023-06-01")), True),
    "narrow floats": (np.where(YES, 0.1, 0.7).astype(np.float32), True),
    "spaced": (np.where(YES, "New  York", "Bern"), True),
    "truths": (np.where(YES, "True", " FALSE"), False),
    "commas": (np.where(YES, "1.234,5", "0,25"), False),
    "thousands": (np.where(YES, "1,234,000.5", "0.25"), False),
    "limits": (pd.Categorical(np.where(YES, "<2", np.where(NOISE > 1, "n/a", "7"))), False),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_the_pipeline_predicts_as_the_model_does(name):
    column, categorical = COLUMNS[name]
    frame = table("rows.parquet", a=column)
    model = model_of("rows.parquet", ignore=[], categorical=["a"] * categorical)
    with sklearn.config_context(transform_output="pandas"):
        pipeline = pickle.loads(pickle.dumps(model.to_sklearn()))
        np.testing.assert_allclose(pipeline.predict_proba(frame), model.predict_proba(frame))
    assert [*pipeline[:-1].get_feature_names_out()] == [*model.coefficients]
    assert (model.predict(frame) == YES).mean() > 0.9
    if not categorical:
        with pytest.raises(ValueError, match="seven"):
            pipeline.predict(frame.assign(a="seven"))


def test_full_width_digits_are_digits_and_a_stray_full_stop_is_told(caplog):
    data = load_content("a,c,label\n\uff12\uff0e\uff15,Bern,0\n1,Bern.,1\n", categorical=["c"])
    assert data.features[:, 0].tolist() == [2.5, 1]
    assert "'Bern' and 'Bern.' count as two values" in caplog.text
