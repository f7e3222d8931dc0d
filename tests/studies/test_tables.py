"""A study's table is statsmodels' of the pooled rows."""

import formulaic
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.metrics import roc_auc_score

from benchmarks.studies.made_up import (
    FORMULAS,
    TRUTH,
    distances,
    hospitals,
    named,
    pooled,
    problem,
    simulated,
    table_of,
)
from p2p_agent.problems.glm.cox import Cox, Stratum

FRAME = hospitals(1, [150, 2, 60, 9, 300, 40], levels=0.4)


def assert_pooled(frame, study):
    model = simulated(frame, study)
    assert max(distances(table_of(model.study.table), pooled(frame, study))) < 1e-5
    assert named(model) == []
    return model


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("family", ["logistic", "gaussian", "poisson"])
def test_each_family_with_site_effects_and_robust_errors(family, effects, robust):
    assert_pooled(FRAME, problem(family, site_effects=effects, robust=robust))


@pytest.mark.parametrize("unit", [1, 100])
def test_cox_with_few_ties_and_with_many(unit):
    assert_pooled(FRAME.assign(days=np.ceil(FRAME["days"] / unit)), problem("cox"))


def test_cox_score_residuals_are_the_slopes_of_the_weighted_score():
    rng = np.random.default_rng(0)
    x, times = rng.normal(size=(30, 2)), np.sort(rng.integers(1, 6, 30))[::-1] * 1.0
    events, beta = 1.0 * (rng.random(30) < 0.7), np.array([0.4, -0.3])

    def score(weights):
        total, risks = np.zeros(2), weights * np.exp(x @ beta)
        for time in np.unique(times[events > 0]):
            tied = (times == time) & (events > 0)
            total += weights[tied] @ x[tied]
            for gone in np.arange(tied.sum()) / tied.sum():
                counted = risks * ((times >= time) - gone * tied)
                total -= weights[tied].mean() * counted @ x / counted.sum()
        return total

    residuals = np.array([score(1 + 1e-5 * e) - score(1 - 1e-5 * e) for e in np.eye(30)]) / 2e-5
    site = Stratum(Cox(), x, events, times=times)
    np.testing.assert_allclose(site.scatter(site.scores(beta)), residuals.T @ residuals, rtol=1e-6)

    scores = site.scores(beta).round(1)
    outlives = (times[None] > times[:, None]) | (times[None] == times[:, None]) & (events == 0)
    pairs, order = outlives & (events[:, None] > 0), np.sign(scores.T - scores)
    assert site.pairs(scores) == ((order[pairs] + 1).sum() / 2, pairs.sum())


@pytest.mark.parametrize(
    "terms",
    [
        "arm * age + C(male)",
        "C(arm, Treatment(reference='b')) + np.log(bmi) + I(age ** 2) + age",
        "0 + arm + arm:age",
        "`body mass` + log(`body mass`):male + I(age > 60)",
        "bs(age, knots=[55, 65], lower_bound=0, upper_bound=120) + C(arm, Sum)",
        "bs(age, knots=[60], degree=2) + center(bmi) + I(scale(bmi) ** 2)",
        "0 + cr(age, knots=[50, 60, 70]) + poly(bmi, 2, raw=True)",
        "(arm + male + age) ** 2 + ward",
        "year + I(year ** 2)",
    ],
)
def test_formulas_give_formulaics_terms(terms):
    frame = FRAME.assign(**{"body mass": FRAME["bmi"], "year": 2000 + FRAME["age"] // 4})
    frame["ward"] = np.where(frame["site"] == "h04", np.where(frame["male"], "x", "y"), "y")
    model = assert_pooled(frame, problem("gaussian", f"sbp ~ {terms}"))
    assert model.study.table.terms == [*formulaic.model_matrix(terms, frame).columns]


@pytest.mark.parametrize(
    ("words", "levels", "event", "warned"),
    [
        (["control", "case"], None, "case", False),
        (["Survived", "Died"], ["Died", "Survived"], "Died", False),
        (["ward", "icu"], ["ward", "icu"], "icu", False),
        (["ward", "icu"], None, "ward", True),
        (["1_no event", "0_event"], None, "0_event", False),
    ],
)
def test_which_outcome_is_the_event(words, levels, event, warned):
    frame = FRAME.assign(y=np.array(words)[FRAME["died"]])
    model = simulated(frame, problem("logistic", "y ~ age", levels=levels and {"y": levels}))
    assert model.study.event == f"y = {event}" and bool(model.study.warnings) == warned
    assert model.study.events == (frame["y"] == event).sum()


def test_codes_keep_their_spelling_and_sites_their_order_in_pandas():
    cycle = FRAME.index % 3
    frame = FRAME.assign(
        icd=np.array(["250.1", "250.10", "250.2"])[cycle],
        dose=np.array(["none", "1", "2"])[FRAME.index // 3 % 3],
        male=FRAME["male"] > 0,
        site=FRAME["site"].replace({"h00": "Mayo", "h02": "MGH"}),
    )
    study = problem("gaussian", "sbp ~ C(icd) + dose + C(male)", site_effects=True)
    assert "C(site)[T.Mayo]" in assert_pooled(frame, study).coefficients


def test_a_natural_spline_goes_with_an_intercept():
    formulas = [f"sbp ~ {start}cr(age, knots=[50, 60])" for start in ("", "0 + ")]
    fits = [simulated(FRAME, problem("gaussian", formula)).predict(FRAME) for formula in formulas]
    np.testing.assert_allclose(*fits)


def test_rare_events_and_many_tiny_sites():
    assert_pooled(hospitals(2, [8000] * 5, level=-4.85), problem("logistic"))
    tiny = hospitals(3, [60, 1, 1, *np.geomspace(2, 40, 57).astype(int)])
    model = assert_pooled(tiny, problem("logistic", site_effects=True))
    assert any("the outcome never varies at such a site" in text for text in model.study.warnings)


@pytest.mark.parametrize("family", ["logistic", "gaussian", "poisson"])
def test_measures_tests_and_predictions_are_statsmodels(family):
    model, formula = simulated(FRAME, problem(family)), FORMULAS[family].partition(" + offset")[0]
    if family == "gaussian":
        theirs, offset = smf.ols(formula, FRAME).fit(), {}
        assert model.study.r_squared == pytest.approx(theirs.rsquared)
    elif family == "poisson":
        offset = {"offset": np.log(FRAME["years"])}
        theirs = smf.glm(formula, FRAME, family=sm.families.Poisson(), **offset).fit()
        assert model.study.dispersion == pytest.approx(theirs.pearson_chi2 / theirs.df_resid)
    else:
        theirs, offset = smf.logit(formula, FRAME).fit(disp=0), {}
        auc = roc_auc_score(FRAME["died"], theirs.predict())
        assert model.study.auc == pytest.approx(auc, abs=2e-4)
        assert model.study.events == FRAME["died"].sum()
    table = table_of(model.study.table)
    assert (model.study.log_likelihood, model.study.aic) == pytest.approx((theirs.llf, theirs.aic))
    np.testing.assert_allclose(table["p_value"], theirs.pvalues[table.index], rtol=1e-3)
    np.testing.assert_allclose(table.iloc[:, -2:], theirs.conf_int().loc[table.index], rtol=1e-4)
    new = FRAME.drop(columns=["died", "sbp", "visits", "site"])
    np.testing.assert_allclose(model.predict(new), theirs.predict(FRAME, **offset), rtol=1e-6)


def test_predictions_use_the_sites_effect_and_are_empty_for_what_the_study_had_not():
    model = simulated(FRAME, problem("gaussian", site_effects=True))
    theirs = smf.ols(FORMULAS["gaussian"] + " + site", FRAME).fit().predict()
    np.testing.assert_allclose(model.predict(FRAME), theirs)
    new = FRAME[:4].assign(site=["h00", "new", "h00", "h00"], arm=[*"aaca"], age=[1, 1, 1, None])
    assert np.isnan(model.predict(new)).tolist() == [False, True, True, True]


def test_a_sites_influence_is_the_change_without_it():
    study = problem("gaussian")
    model, everyone = simulated(FRAME, study), pooled(FRAME, study)
    without = pooled(FRAME[FRAME["site"] != "h04"], study)
    moved = (without["estimate"] - everyone["estimate"]) / everyone["std_error"]
    np.testing.assert_allclose(model.study.influence["4"], moved, atol=1e-3)


def test_rows_are_counted_by_site_and_cause_and_no_cell_is_replaced(caplog):
    frame = FRAME.copy()
    frame.loc[frame["site"] == "h02", "age"] = np.nan
    frame.loc[[0, 1, 2], "bmi"], frame.loc[2, "age"], frame.loc[5, "bmi"] = np.nan, np.nan, 2700
    frame.loc[frame["site"] == "h05", "arm"] = frame["arm"].map({"a": "A", "b": "treated"})
    model = assert_pooled(frame, problem("gaussian", holdout=0.1, regularization=1.0))
    assert [(site.state, site.used, site.dropped) for site in model.sites[:3]] == [
        ("used", 147, {"age": 1, "bmi": 2}),
        ("used", 2, {}),
        ("no rows", 0, {"age": 60}),
    ]
    said = " ".join(model.study.warnings)
    assert "site 'h02': column 'age' is empty in every row" in said
    assert "site 'h05': no category of column 'arm' occurs at another site" in said
    assert "'a' at site 'h00' and 'A' at site 'h05' count as two" in said
    assert "2700 is far beyond the column's other values at site 'h00'" in caplog.text
    assert "problem.holdout has no effect on a study" in caplog.text


def test_overdispersed_counts_and_few_events_get_a_warning():
    spread = FRAME.assign(visits=FRAME["visits"] * 4)
    assert "overdispersed" in simulated(spread, problem("poisson")).study.warnings[0]
    assert simulated(spread, problem("poisson", robust=True)).study.warnings == []
    few = simulated(hospitals(4, [30] * 3), problem("logistic")).study.warnings
    assert "events are few for arm[T.b], age, bmi, male" in few[0]


def test_clean_studies_name_nobody_and_their_intervals_cover():
    covered = []
    for seed in range(24):
        frame = hospitals(seed, [200, 5, 20, 50, 400, 100], levels=0.7)
        model = simulated(frame, problem([*FORMULAS][seed % 4], site_effects=True))
        assert named(model) == []
        table = table_of(model.study.table)
        covered += [
            table["conf_low"][t] < true < table["conf_high"][t] for t, true in TRUTH.items()
        ]
    assert 0.9 < np.mean(covered) < 1
