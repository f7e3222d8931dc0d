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


def test_where_sites_differ_in_the_sign_of_an_effect_none_is_named():
    frame = hospitals(5, [400] * 12, slopes=1.5)
    assert named(simulated(frame, problem("gaussian"))) == []
