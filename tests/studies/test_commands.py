"""`fit`, `describe` and `orchestrator.fit`, on real processes."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import orchestrator
from benchmarks.studies.made_up import FORMULAS, distances, hospitals, pooled, problem
from tests.experiments.test_guide import blocks
from tests.harness import ROOT

FRAME = hospitals(1, [120, 60, 90, 30])
HEADER = "term,estimate,std_error,statistic,p_value,conf_low,conf_high"


@pytest.fixture
def fit(cli):
    FRAME.assign(pressure=(10 * FRAME["sbp"]).round()).to_csv("rows.csv", index=False)
    return lambda formula, more="", code=0: cli(
        f"fit {shlex.quote(formula)} --data rows.csv --site site {more}", code
    )


def test_the_readme_and_the_manuals_page_work_as_printed(cli):
    pages = [(ROOT / name).read_text() for name in ("README.md", "docs/studies.md")]
    for page in pages[0].partition("\n## ")[0], pages[1]:
        lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
        ours = [line.partition(" #")[0] for line in lines if line.startswith("p2p-orchestrator ")]
        Path("topology.toml").unlink(missing_ok=True)
        printed = "".join(cli(line.removeprefix("p2p-orchestrator ")) for line in ours).split()
        shown = blocks(page, "text")
        assert shown and all(" ".join(text.split()) in " ".join(printed) for text in shown)
    exec("".join(blocks(pages[1], "python")), {})


def test_a_site_that_is_left_out_comes_first_and_the_result_predicts(cli):
    cli("init study")
    printed = cli("run topology.toml --out run --nodes 3")
    assert (
        printed.index("Left out: Dover") < printed.index("odds ratio") < printed.index("Finished")
    )
    frame, study = pd.read_csv("trial.csv"), problem("logistic", "died ~ arm + age + sex")
    for name, rows in [("", frame[frame["hospital"] != "Dover"]), ("-all-sites", frame)]:
        assert Path(f"run/coefficients{name}.csv").read_text().startswith(f"{HEADER}\n")
        table = pd.read_csv(f"run/coefficients{name}.csv", index_col="term")
        assert max(distances(table, pooled(rows, study, "hospital"))) < 1e-5
    summary = orchestrator.load("run").summary
    assert summary["suspects"] == [3] and "reversed" in summary["suspicion"][3]["evidence"]
    assert [row["used"] for row in summary["rows"]] == [260, 180, 90, 0, 220, 40]
    cli("predict run trial.csv --out predictions.csv")
    predicted = pd.read_csv("predictions.csv").query("hospital != 'Dover'")
    assert predicted["prediction"].mean() == pytest.approx((predicted["died"] == "yes").mean())


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("arm ~ age", "Logistic regression: arm ~ age\nThe event is arm = b."),
        ("sbp ~ age", "Gaussian regression"),
        ("pressure ~ age", "Gaussian regression"),
        (FORMULAS["poisson"], "rate ratio"),
        ("Surv(days, event + 1) ~ age", "The event is event + 1 = 2."),
    ],
)
def test_the_family_is_inferred_and_printed(formula, said, fit):
    assert said in fit(formula, "--nodes 1")


def test_whole_numbers_that_may_be_counts_need_a_family(fit):
    assert "choose the family: poisson or gaussian" in fit("visits ~ age", code=2)
    assert "did you mean 'poisson'" in fit("visits ~ age", "--family poison", 2)


def test_a_refusal_leaves_no_table_and_the_folder_free(fit):
    printed = fit("died ~ age + I(2 * age)", "--out run", 2)
    assert "error: no table: collinear terms: of age, I(2 * age)" in printed
    assert not Path("run").exists()
    fit("died ~ age", "--out run")
    assert "already holds a run" in fit("died ~ bmi", "--out run", 2)
    assert Path("run/coefficients.csv").exists()


def test_in_python_with_any_placement_and_any_graph(tmp_path, capsys):
    frame = FRAME.assign(arm=pd.Categorical(FRAME["arm"], ["b", "a"]), name=object())
    formula, ring = FORMULAS["logistic"], {"graph": {"kind": "path", "agents": 4}}
    study = orchestrator.fit(formula, data=frame, site="site", out=tmp_path / "a", nodes=1)
    assert re.search(r"round 150 of 150.*arm\[T.a\]", capsys.readouterr().out, re.S)
    theirs = pooled(frame, problem("logistic"))
    assert max(distances(study.coefficients, theirs)) < 1e-5
    assert [study.coefficients.index.name, *study.coefficients] == HEADER.split(",")
    np.testing.assert_allclose(np.diag(study.covariance), theirs["std_error"] ** 2, rtol=1e-5)
    assert study.model.predict(frame).mean() == pytest.approx(frame["died"].mean())
    assert study.sites["used"].to_dict() == FRAME["site"].value_counts().to_dict()
    assert study.coefficients_all_sites is None
    other = orchestrator.fit(
        formula, frame, "site", out=tmp_path / "b", nodes=4, changes=ring, quiet=True
    )
    assert other.coefficients.equals(study.coefficients) and not capsys.readouterr().out


def test_a_terms_name_stays_text_in_a_spreadsheet_and_a_terminal(cli):
    FRAME.assign(**{"=cmd()": FRAME["age"], "arm": FRAME["arm"] + "\x1b[2J"}).to_csv("rows.csv")
    assert "\x1b" not in cli("fit 'sbp ~ `=cmd()` + arm' --data rows.csv --site site --out run")
    assert "\n'=cmd()," in Path("run/coefficients.csv").read_text()


def test_describe_gives_what_pandas_does_and_points_out_differences(cli):
    frame = FRAME[["site", "arm", "age", "bmi", "died"]].assign(name=[f"p{i}" for i in FRAME.index])
    frame.loc[frame["site"] == "h01", "age"] = np.nan
    frame.loc[frame["site"] == "h02", "arm"] = frame["arm"].map({"a": "control", "b": "B"})
    frame.loc[frame["site"] == "h03", "bmi"] *= 1000
    frame.to_csv("rows.csv", index=False)
    printed = cli("describe --data rows.csv --site site --by died --out run --nodes 3")
    for warning in [
        "h01: column 'age' is empty in every row",
        "h02: no category of column 'arm' occurs at another site",
        "'b' at h00 and 'B' at h02 count as two",
        "h03: its values in column 'bmi' are about",
    ]:
        assert warning in printed
    assert "p17" not in Path("run/model.json").read_text()
    table = pd.read_csv("run/describe.csv", dtype={"group": str})
    assert [*table] == ["variable", "level", "group", "n", "missing", "mean", "sd", "share"]
    for group, rows in [("overall", frame), *frame.groupby("died")]:
        own, age = table[table["group"] == str(group)], rows["age"]
        expected = [age.count(), age.isna().sum(), age.mean(), age.std()]
        assert own.query("variable == 'age'").iloc[0, 3:7].tolist() == pytest.approx(expected)
        shares = own.query("variable == 'arm'").set_index("level")["share"].to_dict()
        assert shares == pytest.approx(rows["arm"].value_counts(normalize=True).to_dict())
    assert "did you mean 'died'" in cli("describe --data rows.csv --site site --by die", 2)
