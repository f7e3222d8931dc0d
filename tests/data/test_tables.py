import gzip
import re
from typing import Any

import numpy as np
import pytest

from p2p_agent.data.settings import MULTICLASS, REGRESSION
from p2p_agent.errors import InputError
from tests.data.samples import load_content, write

CLEAN = "size,net pay,sick\n1.5,1200.25,yes\n-2,30,no\n0.125,4,yes\n"
FEATURES = [[1.5, 1200.25], [-2, 30], [0.125, 4]]
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

MESSY: dict[str, str | bytes] = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Größen\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\xa0200"),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "Excel's hint": "sep=;\n" + GERMAN,
    "aligned with spaces": CLEAN.replace("net pay", "net_pay").replace(",", "   "),
    "padded quotes": re.sub(r"([^,\n]+)", r' "\1" ', CLEAN),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "title": 'Survey, 2024\n"Draft" copy,,\nsick,the label\n\n' + CLEAN,
    "comments": "# exported\n" + CLEAN + "# a, b, c, d\n#end\n",
    "numpy's header": "# " + CLEAN,
    "case and spaces": " SIZE ,Net  Pay, Sick \n" + BODY,
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "repeated header": CLEAN.replace("no\n", "no\n\ufeffsize,net pay,sick\n"),
    "label first": re.sub(r"(.*),(.*)", r"\2,\1", CLEAN),
    "typographic minus": CLEAN.replace("-", "\u2212"),
}


@pytest.mark.parametrize("name", MESSY)
def test_a_messy_file_gives_the_clean_result(name: str) -> None:
    data = load_content(MESSY[name], label="sick")
    assert data.features.tolist() == FEATURES
    assert (data.classes, data.targets.tolist()) == (("no", "yes"), [1, 0, 1])
    assert data.recipe == load_content(CLEAN, label="sick").recipe


@pytest.mark.parametrize("content", [CLEAN, BODY, "A title\n" + BODY, GERMAN.partition("\n")[2]])
@pytest.mark.parametrize("label", [3, -1])
def test_a_label_by_position_needs_no_header(content: str, label: int) -> None:
    assert load_content(content, label=label).features.tolist() == FEATURES


@pytest.mark.parametrize(
    ("content", "message", "keys", "features"),
    [
        ("a,label\n1,0\n\nNA,1\n3,1", "row 4, column 'a'.*missing", {"missing": "drop"}, [1, 3]),
        ("a,label\n1,0\n,1\n3,1", "row 3, column 'a'.*mean", {"missing": "mean"}, [1, 2, 3]),
        ("a,label\n1,0\n?,1\n3,1", "row 3, column 'a'.*zero", {"missing": "zero"}, [1, 0, 3]),
        ("a,label\n1,0\n2,NA\n3,1", "row 3, column 'label'", {"missing": "mean"}, [1, 3]),
        ("a,label\nx,0\nw,1", r'row 2.*categorical = \["a"', {"categorical": ["A"]}, [0, 1, 1, 0]),
        ("a,b,label\n1,x,0\n2,y,1", "row 2, column 'b'.*ignore", {"ignore": ["b"]}, [1, 2]),
        (",a,label\n0,5,0\n1,6,1", r"column 1.*ignore = \[1\]", {"ignore": [1]}, [5, 6]),
        ("a\tlabel\n1,234\t0\n5\t1", "row 2, column 'a'.*decimal", {"decimal": "."}, [1234, 5]),
        ("a;label\n1.234;0\n5;1", "row 2, column 'a'.*decimal", {"decimal": ","}, [1234, 5]),
        ("a;label\n0,5;0\n1.234;1", "row 3.*row 2.*decimal", {"decimal": ","}, [0.5, 1234]),
        ("a,label\n1,No\n2,no\n3,si", "row 2.*classes", {"classes": ["no", "si"]}, [1, 2, 3]),
        ("a,label\n1,x\n2,y\n3,z", "two classes.*classes", {"classes": ["z", "x"]}, [1, 3]),
        ("a,b\n1,0\n2,1", r'label to one of \["a", "b"\]', {"label": "b"}, [1, 2]),
        ("a:label\n1:0\n2:1", "delimiter", {"delimiter": ":"}, [1, 2]),
    ],
)
def test_an_ambiguity_is_refused_until_a_key_settles_it(
    content: str, message: str, keys: dict[str, Any], features: list[float]
) -> None:
    with pytest.raises(InputError, match=f"rows.txt.*{message}"):
        load_content(content)
    assert load_content(content, **keys).features.ravel().tolist() == features


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "empty"),
        ("a,label\n", {}, "no rows"),
        (CLEAN, {"label": "sik"}, "did you mean 'sick'"),
        (CLEAN, {"label": "sick", "ignore": ["sise"]}, "did you mean 'size'"),
        (CLEAN, {"label": "sick", "classes": ["no", "maybe"]}, "no row has the class 'maybe'"),
        (BODY, {"label": "sick"}, "no header"),
        ("0,1,2\n5,6,0\n7,8,1", {"label": -1}, "is this a header"),
        ("a,A,label\n1,2,0", {}, "columns 1 and 2"),
        ("1,2,0\na,b,label\n3,4,1", {}, "row 1: a row of data above the header"),
        ("a,label\n1,0\n2,5,1\n3,1", {}, "row 3: the table has 2 columns"),
        ("a,b,label\n1,2,0\n2,1\n3,4,1", {}, "row 3: the table has 3 columns"),
        ('a,label,c\n1,0,x\n2,1,"y\n3,1,z', {"ignore": ["c"]}, "row 3: check the quotes"),
        ("a,label\n1,0\n1_0,1\n3,1", {}, "row 3, column 'a': '1_0' is not a number"),
        ("a,label\n1,0\n1e999,1", {"missing": "drop"}, "row 3, column 'a': inf is too large"),
        ("a,label\n1,0\n2,0", {}, "the same label"),
    ],
)
def test_a_mistake_is_named(content: str, keys: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=message):
        load_content(content, **keys)


def test_a_late_cell_settles_the_decimal_mark_of_early_ones() -> None:
    data = load_content("a;label\n" + "1,250;0\n" * 600 + "0,5;1\n" * 600)
    assert data.features.ravel().tolist() == [1.25] * 600 + [0.5] * 600


def test_another_code_page_can_be_named() -> None:
    data = load_content("a,label\n1,да\n2,нет".encode("cp1251"), encoding="cp1251")
    assert data.classes == ("да", "нет")


def test_numeric_classes_are_ordered_by_value_however_spelt() -> None:
    data = load_content("a,label\n1,10\n2,+2\n3,2.0\n4,-1", MULTICLASS)
    assert (data.classes, data.targets.tolist()) == (("-1", "2", "10"), [2, 1, 1, 0])


def test_regression_keeps_the_values_of_its_label() -> None:
    data = load_content(GERMAN, REGRESSION, label="size", ignore=["sick"])
    assert (data.classes, data.targets.tolist()) == ((), [1.5, -2, 0.125])


def test_a_test_file_is_matched_by_name_and_scaled_like_the_training_rows() -> None:
    test = write("test.csv", "label;C;a\n1;X;5\n0;unseen;2\n")
    keys: dict[str, Any] = {"categorical": ["c"], "scaling": "standard", "intercept": True}
    data = load_content("a,c,label\n1,x,0\n3,y,1", test_data=test, **keys)
    np.testing.assert_array_equal(data.features, [[-1, 1, -1, 1], [1, -1, 1, 1]])
    np.testing.assert_array_equal(data.test_features, [[3, 1, -1, 1], [0, -1, -1, 1]])
    np.testing.assert_array_equal(data.test_targets, [1, 0])


@pytest.mark.parametrize(
    ("test", "message"),
    [("a,label\n1,2", "row 2, column 'label'.*'2' is not one"), ("b,label\n1,0", 'lacks.*"a"')],
)
def test_a_test_file_that_does_not_match_is_refused(test: str, message: str) -> None:
    with pytest.raises(InputError, match=f"test.csv.*{message}"):
        load_content("a,label\n1,0\n2,1", test_data=write("test.csv", test))


@pytest.mark.parametrize(
    ("scaling", "features"),
    [
        ("pixels", [[3 / 255, 4 / 255], [0, 0]]),
        ("unit-norm", [[0.6, 0.8], [0, 0]]),
        ("standard", [[1, 1], [-1, -1]]),
    ],
)
def test_scaling(scaling: str, features: list[list[float]]) -> None:
    assert load_content("a,b,label\n3,4,0\n0,0,1", scaling=scaling).features.tolist() == features


def test_standard_scaling_does_not_magnify_a_constant_column() -> None:
    data = load_content("a,label\n0.1,0\n0.1,1\n0.1,1", scaling="standard")
    assert np.abs(data.features).max() < 1e-15
