import datetime
import gzip
import re
import shutil
import subprocess
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from orchestrator.inputs.data import save_table
from p2p_agent.data import limits
from p2p_agent.data.formats import Dialect, read_table
from p2p_agent.data.formats.tables import delimited
from p2p_agent.data.settings import BINARY, MULTICLASS, REGRESSION
from p2p_agent.errors import InputError
from tests.data.samples import load_content, load_path, write

FRAME = pd.DataFrame(
    {
        "dose": [0.1, 1.234, np.nan, -2.5e-7, 1e21, 3.0],
        "visits": pd.array([1, None, 3, 4, 5, 600_000_000_000], "Int64"),
        "smokes": [True, False, True, True, False, False],
        "level": [1.5, "?", 2, 0.25, "NA", 7],
        "city": pd.Categorical(["Genève", "NA", None, "a,b", 'say "x"', "two\nlines"]),
        "ward": [1, 2, 2, None, 10, 1],
        "seen": pd.to_datetime(["2024-01-31"] * 3 + ["2024-02-01"] * 3),
        "label": [True, False, False, True, True, False],
    }
)
KEYS: dict[str, Any] = {
    "categorical": ["city", "ward", "seen"],
    "missing": "mean",
    "outliers": "keep",
}

WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.astype(
        dict.fromkeys(frame.columns[frame.dtypes == "object"], str)
    ).to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "jsonl": lambda frame, path: frame.astype(
        dict.fromkeys(frame.select_dtypes("datetime"), str)
    ).to_json(path, orient="records", lines=True, double_precision=15),
    "frame": lambda frame, path: save_table(frame, "data", path),
}


def saved(frame: pd.DataFrame, kind: str) -> str:
    WRITERS[kind](frame, path := Path(f"rows.{kind}"))
    return str(path)


def workbook(**sheets: list[list[object]]) -> str:
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    return "book.xlsx"


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_bits(kind: str) -> None:
    text, other = (
        load_path(saved(FRAME, one), scaling="standard", **KEYS) for one in ("csv", kind)
    )
    assert other.features.shape == (6, 14)
    assert other.features.tobytes() == text.features.tobytes()
    assert other.targets.tolist() == [1, 0, 0, 1, 1, 0]
    assert (other.classes, other.recipe) == (("False", "True"), text.recipe)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_table_is_read_with_no_label(kind: str) -> None:
    table = read_table(saved(FRAME, kind))
    assert (table.names, len(table)) == (list(FRAME), 6)
    assert table.text(table.require("City"))[:4] == ["Genève", "NA", "", "a,b"]
    assert table.text(table.require(-2))[-1] == "2024-02-01"
    np.testing.assert_array_equal(table.numbers([0, 2]), FRAME[["dose", "smokes"]].astype(float))


@pytest.mark.parametrize(
    ("kind", "row"), [("csv", 3), ("xlsx", 3), ("jsonl", 2), ("parquet", 2), ("frame", 2)]
)
def test_a_fault_is_placed_as_the_format_counts_rows(kind: str, row: int) -> None:
    frame = pd.DataFrame({"a": [1, "lots", 3], "label": [0, 1, 1]})
    with pytest.raises(InputError, match=f"row {row}, column 'a': 'lots'.*missing_values"):
        load_path(saved(frame, kind))


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("markers", "features"),
    [
        ([-999, "Not asked"], [[1, 0, 1], [4, 5, 1]]),
        (["-999.0", "not asked"], [[1, 0, 1], [4, 5, 1]]),
        ({"A": [-999, "not asked"], "b": [0], "c": ["not asked"]}, [[4, 5, 1]]),
    ],
)
def test_a_users_own_markers_are_gaps(kind: str, markers: Any, features: list[Any]) -> None:
    frame = pd.DataFrame({"a": [1, -999, "NOT ASKED", 3, 4], "b": [0, 1, 2, 3, 5]})
    frame = frame.assign(c=["x", "x", "x", "not asked", "x"], label=1)
    keys: dict[str, Any] = {"categorical": ["c"], "missing": "drop", "missing_values": markers}
    assert load_path(saved(frame, kind), REGRESSION, **keys).features.tolist() == features


def test_markers_for_a_misspelt_column_are_refused() -> None:
    with pytest.raises(InputError, match="did you mean 'dose'"):
        load_content("dose,label\n1,0\n2,1", missing_values={"doze": [1]})


def test_a_label_na_among_words_is_never_dropped_in_silence(
    caplog: pytest.LogCaptureFixture,
) -> None:
    rows, told = "a,label\n1,EU\n2,NA\n3,AS\n4,NA\n", "'NA' counts as missing in 2 of 4 rows"
    with pytest.raises(InputError, match=rf'row 3.*{told}.*classes = \["AS", "EU", "NA"\]'):
        load_content(rows, MULTICLASS)
    assert len(load_content(rows, MULTICLASS, classes=["AS", "EU", "NA"]).targets) == 4
    assert len(load_content(rows, missing="drop", missing_values=["NA"]).targets) == 2
    assert told not in caplog.text
    assert len(load_content(rows, missing="drop").targets) == 2
    assert told in caplog.text


@pytest.mark.parametrize(("twins", "warned"), [("2.1 2.10", 1), ("007 7", 1), ("1.0 +1", 0)])
def test_codes_that_are_one_number_are_warned_of(
    twins: str, warned: int, caplog: pytest.LogCaptureFixture
) -> None:
    load_content("c,label\n{},0\n{},1".format(*twins.split()), categorical=["c"])
    assert caplog.text.count("are the same number") == warned


@pytest.mark.parametrize("kind", ["parquet", "frame"])
@pytest.mark.parametrize("index", [[7, 3, 5], range(3)])
def test_a_frames_index_is_no_feature(kind: str, index: Any) -> None:
    frame = pd.DataFrame({"a": [1, 2, 3], "y": [0, 1, 1]}, index=index)
    for one in (frame, frame.rename_axis("id")):
        assert load_path(saved(one, kind), label=-1).features.tolist() == [[1], [2], [3]]
    by_name = load_path(saved(frame.rename_axis("id"), kind), REGRESSION, label="id")
    assert by_name.targets.tolist() == list(index)


def test_a_sheet_is_read_as_people_lay_it_out() -> None:
    header = [None, "size", "net pay", "sick"]
    rows = [[], [None, "Survey"], [], header, [None, 1.234, "0,5", "yes"], [], header]
    path = workbook(notes=[["Read me"]], data=[*rows, [None, 2, 1.234, "no"]], blank=[])
    assert load_path(path, label="sick").features.tolist() == [[1.234, 0.5], [2, 1.234]]
    assert read_table(path, ["sick"]).lines.tolist() == [5, 8]


def test_of_two_sheets_that_fit_the_user_chooses() -> None:
    path = workbook(
        old=[["a", "label"], [1, 0], [2, 1]], new=[["a", "label"], [3, 0], [4, 1]], empty=[]
    )
    for keys, message in [({}, r'sheet to one of \["old", "new"\]'), ({"sheet": "x"}, "no sheet")]:
        with pytest.raises(InputError, match=message):
            load_path(path, **keys)
    assert load_path(path, sheet="New").features.tolist() == [[3], [4]]


def test_times_in_a_sheet_are_spelt_alike() -> None:
    times = [datetime.datetime(2024, 1, 1, hour) for hour in (0, 1)]
    table = read_table(workbook(one=[["time", "value"], *([time, 1] for time in times)]))
    assert table.text(0) == ["2024-01-01 00:00:00", "2024-01-01 01:00:00"]


def test_json_lines_match_by_key_and_may_be_packed() -> None:
    lines = '{"a": 1, "label": 0}\r\n\r\n{"label": 1, "b": 2.5, "a": null}\r\n'
    data = load_content(gzip.compress(lines.encode("utf-8-sig")), missing="zero")
    assert data.features.tolist() == [[1, 0], [0, 2.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a": 1, "label": 0}\n{"a": 1, "label"', "row 2: JSON Lines.*character"),
        ('{"a": 1, "a": 2, "label": 0}', "row 1.*twice"),
        ('[{"a": 1, "label": 0}]', "row 1.*lines=True"),
        ('{"a": ' + "[" * 100_000, "nested too deeply"),
        ('{"a": [1, 2], "label": 0}', "row 1, column 'a'.*not a number"),
        ('{"a": "\\ud800", "label": 0}', "escape"),
        ('{"\\ud800": 1, "label": 0}', "escape"),
    ],
)
def test_a_mistake_in_json_lines_is_named(content: str, message: str) -> None:
    with pytest.raises(InputError, match=message):
        load_content(content)


@pytest.mark.parametrize("kind", ["parquet", "xlsx"])
def test_damage_anywhere_gives_a_message_or_a_table(kind: str) -> None:
    whole = Path(saved(FRAME, kind)).read_bytes()
    with pytest.raises(InputError, match="damaged"):
        load_content(whole[:-30])
    refused = 0
    for at in range(8, len(whole), len(whole) // 60):
        try:
            table = read_table(write("bad", whole[:at] + b"\xff\xfe" + whole[at + 2 :]))
            assert {len(table.text(at)) for at in range(len(table.names))} == {len(table)}
        except InputError:
            refused += 1
    assert refused > 10


def test_a_far_cell_is_refused_before_the_sheet_is_laid_out() -> None:
    book = openpyxl.load_workbook(workbook(one=[["a", "label"], [1, 0], [2, 1]]))
    book.active["XFD1048576"].number_format = "0.00"
    book.save("styled.xlsx")
    assert len(load_path("styled.xlsx").targets) == 2
    book.active["XFD1048576"] = 1
    book.save("far.xlsx")
    with pytest.raises(InputError, match=r"1,048,576 rows x 16,384 columns.*limit of 20,000,000"):
        load_path("far.xlsx")


def test_a_text_that_parquet_repeats_counts_each_time() -> None:
    notes = pa.DictionaryArray.from_arrays(np.zeros(60_000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"note": notes}), "rows.parquet", store_schema=False)
    assert Path("rows.parquet").stat().st_size < 50_000
    with pytest.raises(InputError, match="unpacks to more than the limit of 4,294,967,296"):
        read_table("rows.parquet")


def edited(path: str, old: bytes, new: bytes) -> str:
    with zipfile.ZipFile(path) as source, zipfile.ZipFile("edited.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(old, new, source.read(name)))
    return "edited.xlsx"


def test_a_sheet_whose_cells_have_no_addresses_is_measured_too() -> None:
    path = workbook(one=[[1] * 500, [2]])
    assert len(read_table(edited(path, rb'<c r="\w+"', b"<c"), None).columns) == 500
    with pytest.raises(InputError, match="limit of 20,000,000"):
        read_table(edited(shutil.copy("edited.xlsx", "bare.xlsx"), b'<row r="2', b'<row r="200000'))


def test_a_text_that_a_workbook_shares_counts_each_time(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 10**6)

    def sharing(rows: int) -> str:
        path = workbook(one=[["a", "b"], *[[1, "x"]] * rows])
        path = edited(path, b't="inlineStr"><is><t>x</t></is>', b't="s"><v>1</v>')
        with zipfile.ZipFile(path, "a") as zipped:
            texts = f"<sst><si><t>y</t></si><si><t>{'x' * 30_000}</t></si></sst>"
            zipped.writestr("xl/sharedStrings.xml", texts)
        return path

    assert read_table(sharing(30)).text(1) == ["x" * 30_000] * 30
    with pytest.raises(InputError, match="unpacks to more than the limit of 1,000,000"):
        read_table(sharing(40))


@pytest.mark.parametrize(
    ("kind", "limit"),
    [
        *((kind, limit) for kind in WRITERS for limit in ("MAX_ROWS", "MAX_COLUMNS")),
        ("parquet", "MAX_CELLS"),
        ("parquet", "MAX_DECODED_BYTES"),
        ("xlsx", "MAX_SHEET_CELLS"),
        ("xlsx", "MAX_WORKBOOK_BYTES"),
        ("jsonl", "MAX_LOOSE_CELLS"),
    ],
)
def test_limits(kind: str, limit: str, monkeypatch: pytest.MonkeyPatch) -> None:
    path = saved(FRAME, kind)
    monkeypatch.setattr(limits, limit, 4)
    with pytest.raises(InputError, match="limit of 4"):
        read_table(path)


def test_a_workbook_that_unpacks_too_far_is_refused(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(limits, "FREE_UNPACKED_BYTES", 0)
    path = saved(FRAME, "xlsx")
    assert len(read_table(path)) == 6
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as zipped:
        zipped.writestr("xl/padding.xml", " " * 2**23)
    with pytest.raises(InputError, match="200 times its size"):
        read_table(path)


CELLS = [
    "1",
    "2.5",
    "",
    " ",
    "x",
    '"q"',
    '"a,b"',
    '"a\nb"',
    '"',
    '5"',
    ' "p" ',
    "#",
    '""',
    "a",
    "b",
]


@settings(max_examples=100, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=2).map(",".join), max_size=4))
def test_arrow_splits_a_file_as_the_csv_module_does(lines: list[str]) -> None:
    def read() -> object:
        try:
            table = read_table(path, ["b"], Dialect(delimiter=","))
        except InputError as error:
            return str(error)
        return table.lines.tolist(), [[cell.strip() for cell in table.text(at)] for at in (0, 1)]

    path = write("rows.csv", "\n".join(["a,b", *["1,2"] * 5, *lines]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_split_regular", lambda *_: None)
        plain = read()
    assert read() == plain


def test_a_regular_file_needs_only_arrow(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.delattr(delimited, "_split")
    values = np.random.default_rng(0).normal(size=(12_000, 2))
    rows = [f'{a!r};"{b!r}";NA'.replace(".", ",") for a, b in values.tolist()]
    table = read_table(write("rows.csv", "\n".join(["Title", "a;b;c", "", *rows])))
    np.testing.assert_array_equal(table.numbers([0, 1, 2]), np.c_[values, np.full(12_000, np.nan)])
    assert table.lines[-1] == 12_003


def test_only_a_table_loads_arrow_and_none_loads_pandas() -> None:
    write("rows.svm", "0 1:1\n1 2:1")
    write("rows.csv", "a,c,label\n1.5,x,0\n\nNA,y,1\n")
    program = """
import sys
from pathlib import Path
from p2p_agent.data import formats
from p2p_agent.data.settings import BINARY, DataSettings
for name, keys in [("rows.svm", {}), ("rows.csv", {"categorical": ["c"]})]:
    formats.read(Path(name), DataSettings(data=name, **keys), BINARY, training=True)
    print([name for name in ("pyarrow", "pandas", "python_calamine") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", program]).split() == [
        b"[]",
        b"['pyarrow']",
    ]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("a,label\n1,0\n2,1", {"sheet": "one"}),
        ("a,label\n1,0\n2,1", {"ignore": ["label"]}),
        ("a,b,label\n1,x,0\n2,y,1", {"categorical": ["b"], "ignore": ["b"]}),
        ("0 1:1\n1 2:1", {"label": -1}),
        (pd.DataFrame({"a": [1, 2], "label": [0, 1]}).to_parquet(), {"delimiter": ";"}),
    ],
    ids=range(5),
)
def test_a_key_that_the_file_has_no_use_for_is_warned_of(
    content: str | bytes, keys: dict[str, Any], caplog: pytest.LogCaptureFixture
) -> None:
    load_content(content, **keys)
    assert f"problem.{next(iter(keys))} has no effect" in caplog.text


def test_a_row_of_totals_is_warned_of(caplog: pytest.LogCaptureFixture) -> None:
    rows = "name,a,label\n" + "".join(f"x,{at},{at}.5\n" for at in range(6))
    load_content(rows, REGRESSION, ignore=["name"])
    assert not caplog.text
    load_content(rows + "Total,15,18", REGRESSION, ignore=["name"])
    assert "row 8: holds the sums" in caplog.text


@pytest.mark.parametrize("cell", ["(0.5)", "0.5-", "$12", "12 %"])
def test_a_number_with_a_unit_is_not_taken_for_a_category(cell: str) -> None:
    with pytest.raises(InputError, match=r"row 2.*write it as a plain number"):
        load_content(f"a,label\n{cell},0\n{cell},1")


@pytest.mark.parametrize("task", [BINARY, MULTICLASS])
@pytest.mark.parametrize("spellings", [("1 0", "TRUE FALSE"), ("true false", "1 0", "TRUE FALSE")])
def test_sites_may_spell_truth_differently(task: Any, spellings: tuple[str, ...]) -> None:
    for site, words in enumerate(spellings):
        write(f"{site}.csv", "c,label\n{0},{0}\n{1},{1}".format(*words.split()))
    sites = range(len(spellings))
    data = load_path("{agent}.csv", task, sites, partition="files", categorical=["c"])
    assert data.features.tolist() == [[0, 1], [1, 0]] * len(sites)
    assert data.targets.tolist() == [1, 0] * len(sites)
