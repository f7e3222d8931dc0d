"""A study's report leads with its result."""

import pandas as pd

import orchestrator
from tests.harness import ROOT

MARKUP = "<img src=x onerror=alert(1)>"


def test_the_report_shows_who_is_left_out_the_forest_the_fit_and_the_influence(page, tmp_path):
    frame = pd.read_csv(ROOT / "examples" / "trial.csv").replace(
        {"Dover": MARKUP, "drug": f"d{MARKUP}"}
    )
    study = orchestrator.fit(
        "died ~ arm + age", frame, "hospital", out=tmp_path / "run", quiet=True
    )
    page.goto((study.folder / "report.html").as_uri())
    missing, table, fit, sites = page.locator("#studies .card").all_inner_texts()
    assert f"{MARKUP}: left out. Its outcome looks reversed" in missing
    assert f"arm[T.d{MARKUP}]" in table and "with all sites" in table
    assert page.locator(".forest circle").count() == 4
    assert f"AUC {study.summary['study']['auc']:.3f}" in fit
    assert page.locator(".calibration circle").count() == 10
    assert "Ashford\tused\t260\t260" in sites
    assert (
        page.locator("#studies").bounding_box()["y"] < page.locator("#charts").bounding_box()["y"]
    )
    assert page.complaints == []


def test_a_private_studys_report_has_no_number_of_one_site(page, tmp_path):
    data, out = ROOT / "examples" / "trial.csv", tmp_path / "run"
    orchestrator.fit("died ~ arm + age + sex", data, "hospital", private=True, out=out, quiet=True)
    page.goto((out / "report.html").as_uri())
    missing, _, fit, sites = page.locator("#studies .card").all_inner_texts()
    assert "Dover: left out. Its outcome looks reversed." in missing and "oncordance" in fit
    assert "Ashford\tused" in sites and not any(map(str.isdigit, sites))
    assert page.complaints == []
