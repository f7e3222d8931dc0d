"""Who is left out of a study, and who is not."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.studies.__main__ import ATTACKS
from benchmarks.studies.made_up import (
    distances,
    hospitals,
    named,
    pooled,
    problem,
    simulated,
    table_of,
)
from orchestrator.study.running import ROUNDS
from p2p_agent.errors import InputError

FRAME = hospitals(7, [500] * 10, levels=0.2)
HIT = FRAME["site"].isin(["h02", "h07"])
UNDEFENDED = {"quarantine": False}


def assert_left_out(frame, study, **rest):
    model, honest = simulated(frame, study, **rest), pooled(FRAME[~HIT], study)
    assert named(model) == [2, 7]
    assert max(distances(table_of(model.study.table), honest)) < 1e-5
    try:
        control = simulated(frame, study, algorithm=UNDEFENDED, **rest)
    except InputError as error:
        assert "no table" in str(error)
    else:
        assert named(control) == [] and distances(table_of(control.study.table), honest)[0] > 0.3
    return model


@pytest.mark.parametrize("start", [0, ROUNDS - 1])
@pytest.mark.parametrize("kind", ATTACKS)
def test_each_attack_also_if_it_begins_in_the_last_round(kind, start):
    attack = {"kind": kind, "agents": [2, 7], "start": start, **ATTACKS[kind]}
    assert_left_out(FRAME, problem("gaussian"), attacks=[attack])


@pytest.mark.parametrize(
    ("family", "column", "spoil", "evidence"),
    [
        ("logistic", "died", lambda cells: 1 - cells, "Its outcome looks reversed"),
        ("gaussian", "sbp", lambda cells: 24 - cells, "Its outcome looks reversed"),
        ("poisson", "visits", lambda cells: cells.max() - cells, "Its outcome looks reversed"),
        ("cox", "event", lambda cells: 1 - cells, "Its outcome looks reversed"),
        ("logistic", "bmi", lambda cells: 1000 * cells, "Its values in column 'bmi' are about"),
        ("cox", "age", lambda cells: 1000 * cells, "times larger"),
        ("poisson", "years", lambda cells: 365 * cells, "times larger"),
        ("gaussian", "sbp", lambda cells: 1000 * cells, "times larger"),
        ("gaussian", "age", lambda cells: cells / 1000, "times smaller"),
    ],
)
def test_poison_in_the_file_with_the_table_of_all_sites_beside(family, column, spoil, evidence):
    frame = FRAME.assign(**{column: FRAME[column].where(~HIT, spoil(FRAME[column]))})
    model = assert_left_out(frame, problem(family))
    assert evidence in model.sites[2].evidence and model.sites[2].used == 0
    assert max(distances(table_of(model.study.all_sites), pooled(frame, problem(family)))) < 1e-4


def test_a_reversed_site_that_holds_most_of_the_rows():
    frame = hospitals(3, [6000, *[300] * 5])
    frame.loc[frame["site"] == "h00", "died"] ^= 1
    assert named(simulated(frame, problem("logistic"))) == [0]


def test_reversed_events_where_everyone_is_followed_for_the_same_time():
    frame = hospitals(3, [600] * 6)
    frame["event"] = ((frame["days"] < 100) & (frame["event"] == 1)) ^ (frame["site"] == "h03")
    assert named(simulated(frame.assign(days=frame["days"].clip(upper=100)), problem("cox"))) == [3]


def test_an_attack_that_has_stopped_costs_no_rows():
    attack = {"kind": "label-flip", "agents": [2, 7], "stop": 60}
    assert named(simulated(FRAME, problem("logistic"), attacks=[attack])) == []


@pytest.mark.parametrize(
    ("rows", "age", "risk"), [(2, 60, 0), (300, 88, 0), (300, 5, 0), (300, 0.2, 0), (300, 60, 2.5)]
)
def test_a_small_old_young_or_sick_site_is_not_poison(rows, age, risk):
    rng = np.random.default_rng(rows)
    ages = np.r_[rng.normal(60, 12, 2000), rng.uniform(0.8 * age, 1.2 * age, rows)]
    site = np.r_[np.arange(2000) % 5, [5] * rows]
    score = 0.04 * (ages - 60) + risk * (site == 5)
    outcomes = {
        "died": 1 * (rng.logistic(size=len(site)) < score - 1.5),
        "sbp": score + rng.standard_normal(len(site)),
        "visits": rng.poisson(np.exp(score)),
    }
    frame = pd.DataFrame({"site": site, "age": ages, **outcomes})
    for family, outcome in [("logistic", "died"), ("gaussian", "sbp"), ("poisson", "visits")]:
        model = simulated(frame, study := problem(family, f"{outcome} ~ age"))
        assert named(model) == []
        assert max(distances(table_of(model.study.table), pooled(frame, study))) < 1e-5
        assert ("times smaller" in "".join(model.study.warnings)) == (age < 10)


@pytest.mark.parametrize("seed", range(4))
def test_strata_of_a_few_rows_are_not_named_for_a_gradient_that_is_only_rounding(seed):
    assert (
        named(simulated(hospitals(seed, [200] * 4 + [1, 1, 2, 2, 2, 3, 3, 4]), problem("cox")))
        == []
    )


def test_an_even_split_names_nobody():
    frame = hospitals(3, [1000] * 4, level=-2)
    frame["died"] ^= frame["site"] > "h01"
    model = simulated(frame, problem("logistic", "died ~ age + arm"))
    assert named(model) == [] and "no majority says who is right" in model.study.warnings[0]


def test_values_100_times_larger_pass_where_the_others_say_little_of_them():
    rng, site = np.random.default_rng(0), np.arange(600) % 6
    crime = rng.lognormal(size=600) * np.where(site == 5, 10, 0.1)
    frame = pd.DataFrame({"site": site, "crime": crime, "y": rng.normal(-0.02 * crime)})
    assert named(simulated(frame, problem("gaussian", "y ~ crime"))) == []


def test_where_sites_differ_in_the_sign_of_an_effect_none_is_named():
    frame = hospitals(5, [400] * 12, slopes=1.5)
    assert named(simulated(frame, problem("gaussian"))) == []
