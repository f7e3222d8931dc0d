"""What a private run gives, and what it refuses, with all sites in one process."""

import numpy as np
import pandas as pd
import pytest

import orchestrator
from benchmarks.studies.made_up import (
    FORMULAS,
    distances,
    hospitals,
    named,
    pooled,
    problem,
    simulated,
    table_of,
)
from orchestrator.topology.network import load_network
from p2p_agent.errors import InputError, RunError
from p2p_agent.problems.glm.families import FAMILIES
from p2p_agent.problems.glm.site import Site
from p2p_agent.problems.glm.study import inference
from p2p_agent.problems.glm.study.trial import Case
from p2p_agent.problems.private.sums import MaskedSums
from tests.harness import read_json

FRAME = hospitals(4, [300, 200, 250, 350, 150, 400])
TINY = hospitals(4, [300, 200, 250, 350, 2, 1], levels=0.5)


def private(frame, study, **rest):
    return simulated(frame, study, **{"privacy": {}} | rest)


@pytest.mark.parametrize("family", FORMULAS)
@pytest.mark.parametrize("frame", [FRAME, TINY], ids=["large", "tiny"])
def test_the_table_is_the_pooled_one_and_has_nothing_of_one_site(family, frame):
    model = private(frame, study := problem(family))
    assert max(distances(table_of(model.study.table), pooled(frame, study))) < 1e-5
    assert model.study.influence == {} and model.study.calibration == []
    assert {(site.read, site.used) for site in model.sites} == {(None, None)}


def test_centering_and_bounded_splines_match_the_open_run():
    spline = "bs(age, knots=[60], lower_bound=0, upper_bound=120)"
    study = problem("gaussian", f"sbp ~ {spline} + scale(bmi) * arm")
    tables = (table_of(run(FRAME, study).study.table) for run in (private, simulated))
    assert max(distances(*tables)) < 1e-6


@pytest.mark.parametrize("family", ["logistic", "gaussian", "poisson"])
@pytest.mark.parametrize("robust", [False, True])
def test_site_effects_are_fitted_but_given_only_if_every_site_allows(family, robust):
    study = problem(family, site_effects=True, robust=robust)
    assert max(distances(table_of(private(FRAME, study).study.table), pooled(FRAME, study))) < 1e-5
    model, theirs = private(TINY, study), pooled(TINY, study)
    terms = ["arm[T.b]", "age", "bmi", "male"]
    assert max(distances(table_of(model.study.table), theirs.loc[terms])) < 1e-5
    assert model.study.aic == pytest.approx(simulated(TINY, study).study.aic)
    with pytest.raises(InputError, match="cannot predict"):
        model.predict(TINY)


POISONS = {
    "Its outcome looks reversed.": lambda rows: rows.assign(died=1 - rows["died"]),
    "Its values are on another scale": lambda rows: rows.assign(bmi=1000 * rows["bmi"]),
    "No term varies": lambda rows: rows.assign(arm="a", age=50.0, bmi=27.0, male=1),
}


@pytest.mark.parametrize("kind", POISONS)
def test_a_poisoned_site_leaves_itself_out_and_says_only_the_kind(kind):
    hit, study = FRAME["site"] == "h03", problem("logistic")
    frame = pd.concat([FRAME[~hit], POISONS[kind](FRAME[hit])])
    model, honest = private(frame, study), pooled(FRAME[~hit], study)
    assert named(model) == [3] and model.sites[3].evidence.startswith(kind)
    assert not any(map(str.isdigit, model.sites[3].evidence))
    assert max(distances(table_of(model.study.table), honest)) < 1e-5
    undefended = private(frame, study, algorithm={"quarantine": False})
    assert distances(table_of(undefended.study.table), honest)[0] > 0.1


@pytest.mark.parametrize("start", [0, 149])
def test_an_attack_on_gradients_is_found(start):
    attack = {"kind": "sign-flip", "agents": [1, 4], "start": start}
    assert named(private(FRAME, problem("poisson"), attacks=[attack])) == [1, 4]


def test_an_overflow_with_all_sites_does_not_cost_the_table_of_the_honest(monkeypatch):
    tallies = inference._tallies
    monkeypatch.setattr(
        inference,
        "_tallies",
        lambda s, site, *a: tallies(s, site, *a) * (1e99 if len(site) == 400 else 1),
    )
    model = private(FRAME, problem("gaussian"), attacks=[{"kind": "label-flip", "agents": [5]}])
    assert named(model) == [5] and "is over 2e+35" in model.study.all_sites_failure


@pytest.mark.parametrize(("rows", "given"), [(400, True), (8, False)])
def test_the_table_of_all_sites_needs_the_leave_of_the_one_that_is_left_out(
    rows, given, monkeypatch
):
    totals, total = [], MaskedSums.total

    def spied(self, size, parts, *rest, **options):
        totals.append(
            (5 in parts, (found := (yield from total(self, size, parts, *rest, **options))))
        )
        return found

    monkeypatch.setattr(MaskedSums, "total", spied)
    frame = hospitals(4, [300, 200, 250, 350, 150, rows])
    attack = {"kind": "label-flip" if given else "sign-flip", "agents": [5]}
    model = private(frame, problem("gaussian"), attacks=[attack])
    assert named(model) == [5] and (model.study.all_sites is not None) == given
    assert any(len(frame) in found for within, found in totals if within) == given
    assert ("no table of all sites" in " ".join(model.study.warnings)) != given


def test_totals_before_the_last_fit_do_not_give_a_small_site_away_by_difference(monkeypatch):
    """The control has no blur, and takes the one patient's age from the means with and without."""
    frame = hospitals(4, [300, 200, 250, 1])
    kept, seen = MaskedSums.kept, {}

    def spied(self, topic, *rest):
        seen[topic] = yield from kept(self, topic, *rest)
        return seen[topic]

    def miss():
        private(frame, problem("gaussian", "sbp ~ age"))
        return abs(seen["blurred sums of the formula's columns"][-1] - frame["age"].sum())

    monkeypatch.setattr(MaskedSums, "kept", spied)
    assert miss() > 20
    blur = "p2p_agent.problems.glm.study.private.agreement.blur"
    monkeypatch.setattr(blur, lambda rows, _: np.ones(len(rows)))
    assert miss() < 1e-6


def rare(count, **columns):
    """So many rows, at different sites, have these values."""
    frame = FRAME.assign(ward="a", dose=0.0, code=2)
    frame.loc[frame.index % 2 == 0, "ward"] = "b"
    for name, value in columns.items():
        frame.loc[frame.index[:: len(frame) // count][:count], name] = value
    return frame


@pytest.mark.parametrize(
    ("formula", "columns", "term"),
    [
        ("sbp ~ age + ward", {"ward": "rare-x"}, "ward"),
        ("sbp ~ age + dose", {"dose": [1.5, 2.5, 3.5, 4.5, 5.5]}, "dose"),
        ("sbp ~ age + code", {"code": 1}, "code"),
        ("sbp ~ I(age == 147)", {"age": 147}, r"I\(age == 147\)"),
    ],
)
def test_a_level_with_too_few_rows_overall_is_refused(formula, columns, term):
    def frame(count):
        return rare(
            count, **{k: v[:count] if isinstance(v, list) else v for k, v in columns.items()}
        )

    with pytest.raises(InputError, match=f"^{term} has a level.* 5 rows.*merge levels") as refusal:
        private(frame(4), study := problem("gaussian", formula))
    assert "rare-x" not in str(refusal.value)
    assert private(frame(4), study, privacy={"min_count": 1}).study.n == len(FRAME)
    if term != "dose":  # each of its values is then a level with one row
        assert private(frame(5), study).study.n == len(FRAME)


@pytest.mark.parametrize("level", ["A", "z"], ids=["reference", "other"])
@pytest.mark.parametrize("other", ["died", "arm"])
def test_so_is_a_small_cell_of_two_terms(level, other):
    died, arm = [1] * 10 + [0] * 10, ["a", "b"] * 10
    few = {"died": [1] + [0] * 19} if other == "died" else {"arm": ["a"] + ["b"] * 19}
    study = problem("logistic", "died ~ arm + ward")
    assert private(rare(20, ward=level, died=died, arm=arm), study)
    with pytest.raises(InputError, match=f"the table of {other} by ward"):
        private(rare(20, **{"ward": level, "died": died, "arm": arm} | few), study)


def test_too_many_terms_for_the_rows_are_refused():
    with pytest.raises(InputError, match="too many terms for the rows: 4 need at least 12"):
        private(hospitals(1, [4, 4, 3]), problem("gaussian", "sbp ~ age + bmi + years"))


def test_names_are_refused_before_anything_is_sent(monkeypatch):
    monkeypatch.setattr(MaskedSums, "_add", None)
    frame = FRAME.assign(who=[f"Made Up {row // 6}" for row in FRAME.index])
    with pytest.raises(
        InputError, match=r"column 'who'.* as names do.*nothing of it has been sent"
    ):
        private(frame, problem("logistic", "died ~ age + who"))


def test_two_sites_that_are_left_get_no_total():
    with pytest.raises(RunError, match=r"only 2 sites.*agent 1 .*left out"):
        frame, attack = hospitals(4, [300] * 3), {"kind": "sign-flip", "agents": [1]}
        private(frame, problem("logistic"), attacks=[attack])


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"algorithm": {"forgers": 1}}, "inspecting its messages"),
        ({"algorithm": {"kind": "median"}}, "only their mean"),
        ({"problem": {"kind": "quadratic"}}, "masks cover studies"),
        ({"problem": problem("logistic", "died ~ bs(age, knots=[60])")}, "lower_bound"),
        ({"graph": {"kind": "complete", "agents": 2}}, "from 3 sites"),
        ({"privacy": {"min_sites": 2}}, "min_sites"),
    ],
)
def test_what_masks_do_not_cover_is_refused_with_the_reason(changes, why):
    content = {"rounds": 5, "graph": {"kind": "ring", "agents": 5}, "privacy": {}}
    with pytest.raises(InputError, match=why):
        load_network(content | {"problem": problem("logistic")} | changes, {})


def described(frame, **rest):
    model = simulated(frame, {"kind": "describe", "by": rest.pop("by", None)}, rounds=1, **rest)
    return pd.DataFrame(map(dict, model.lines)), " ".join(model.warnings)


@pytest.mark.parametrize("by", [None, "arm", "male"])
def test_a_description_is_the_open_one(by):
    frame = FRAME.assign(bmi=FRAME["bmi"].where(FRAME.index % 7 > 0))
    pd.testing.assert_frame_equal(
        described(frame, by=by, privacy={})[0], described(frame, by=by)[0]
    )


def test_a_description_withholds_what_would_show_few_rows():
    frame = rare(2, ward="rare-x", dose=[7.25, 9.5]).assign(who=[f"N {i}" for i in FRAME.index])
    frame.loc[frame.index % 10 == 1, "ward"] = "c"
    frame["twin"] = np.where(
        (frame["arm"] == "a") | (frame.index == frame.index[frame["arm"] == "b"][0]), "x", "y"
    )
    lines, warnings = described(frame, by="arm", privacy={})
    overall = lines[lines["group"] == "overall"].set_index(["variable", "level"])["n"]
    assert overall["ward"].to_dict() == {
        "a": (frame["ward"] == "a").sum(),
        "b": (frame["ward"] == "b").sum(),
        "(other)": frame["ward"].isin(["c", "rare-x"]).sum(),
    }
    assert {"who", "dose"}.isdisjoint(lines["variable"]) and "rare-x" not in warnings
    assert {*lines[lines["variable"] == "twin"]["group"]} == {"overall"}
    assert all(word in warnings for word in ("'who'", "dose has", "twin by arm", "(other)"))
    assert "rare-x" in {*described(frame, by="arm")[0]["level"]}


def linear(tmp_path, frame, name, nodes=2, **top):
    for agent, (_, rows) in enumerate(frame.groupby("site")):
        rows[["died", "arm", "age", "bmi", "male"]].to_csv(tmp_path / f"{agent}.csv", index=False)
    table = {"kind": "logistic", "label": "died", "categorical": ["arm"], "scaling": "standard"}
    table |= {"data": tmp_path / "{agent}.csv", "partition": "files", "intercept": True}
    graph = {"kind": "ring", "agents": frame["site"].nunique()}
    topology = {"rounds": 400, "graph": graph, "problem": table | {"missing": "mean"}} | top
    return orchestrator.run(topology, out=tmp_path / name, nodes=nodes)


def test_a_linear_model_is_the_open_one_on_any_placement(tmp_path, spawn):
    frame = hospitals(4, [2000, 200, 250, 350, 150])  # the first is over the cap
    frame.loc[::9, "bmi"] = np.nan
    ours, theirs = linear(tmp_path, frame, "a", privacy={}), linear(tmp_path, frame, "b")
    risks = [run.model.predict_proba(frame)[:, 1] for run in (ours, theirs)]
    assert np.abs(risks[0] - risks[1]).max() < 0.01 and "exact minimizer" in ours.model.origin
    assert np.array_equal(ours.x, linear(tmp_path, frame, "c", nodes=5, privacy={}).x)
    assert "pinned" not in (ours.folder / "peers.toml").read_text()
    assert ours.summary["rows"] == [] and 0.6 < ours.summary["model"]["accuracy"] < 0.9


def test_a_linear_model_keeps_poisoned_sites_out(tmp_path, spawn):
    frame = hospitals(4, [300] * 7, level=0).assign(
        died=lambda f: 1 * (f["bmi"] + f["male"] > 27.5)
    )
    clean = frame.copy()
    frame.loc[frame["site"] == "h01", "died"] ^= 1
    frame.loc[frame["site"] == "h04", ["age", "bmi"]] *= 1000
    result = linear(tmp_path, frame, "a", privacy={})
    assert result.summary["suspects"] == [1, 4]
    assert np.mean(result.model.predict(clean) == clean["died"]) > 0.97


def test_the_commands_rehearse_it(tmp_path, spawn):
    FRAME.to_csv(tmp_path / "rows.csv", index=False)
    where = "--data", "rows.csv", "--site", "site", "--private", "--out"
    assert "odds ratio" in spawn.orchestrator("fit", FORMULAS["logistic"], *where, "a").finish()
    assert "scale(age)" in spawn.orchestrator("fit", "died ~ scale(age)", *where, "d").finish()
    assert "mean (sd)" in spawn.orchestrator("describe", *where, "b").finish()
    assert (
        read_json(tmp_path / "a/summary.json")["rows"] == []
        and (tmp_path / "a/report.html").exists()
    )
    assert "no column 'nope'" in spawn.orchestrator("fit", "died ~ nope", *where, "c").finish(2)
    assert "fewer than 5" in spawn.orchestrator("fit", "died ~ I(age == 33)", *where, "c").finish(2)
    assert not (tmp_path / "c").exists()


def test_a_description_has_no_line_that_rests_on_too_few_sites():
    frame = FRAME.assign(
        own=FRAME["bmi"].where(FRAME["site"] == "h01"), region=FRAME["site"] < "h02"
    )
    lines, warnings = described(frame, privacy={})
    assert "own" not in {*lines["variable"]} and "own has values at fewer than 3 sites" in warnings
    with pytest.raises(InputError, match="a group of region has rows at fewer than 3 sites"):
        described(frame, by="region", privacy={})


def test_a_first_row_that_is_no_header_is_not_sent():
    frame = pd.DataFrame({"site": FRAME["site"], "Made Up": "Other", "a": FRAME["arm"]})
    with pytest.raises(InputError, match="may be a patient's and no header"):
        described(frame, privacy={})
    assert "a" in {*described(frame.assign(age=FRAME["age"]), privacy={})[0]["variable"]}


@pytest.mark.parametrize("coarse", [True, False], ids=["private", "control"])
def test_a_sites_vote_in_the_trial_does_not_tell_its_counts(coarse):
    def vote(rows, events):
        site = Site(FAMILIES["logistic"], np.ones((rows, 1)), 1.0 * (np.arange(rows) < events))
        return Case(site, np.array([-1.0]), 1.0, coarse).part.tobytes()

    votes = {vote(rows, events) for rows in range(20, 30) for events in range(1, 5)}
    assert len(votes) < 15 if coarse else len(votes) == 40


def test_centering_does_not_show_a_small_site_that_is_left_out():
    frame, attack = hospitals(4, [300, 200, 250, 12]), {"kind": "sign-flip", "agents": [3]}
    assert named(
        private(frame, problem("gaussian", "sbp ~ I(age - 60) + arm"), attacks=[attack])
    ) == [3]
    with pytest.raises(RunError, match="forbid totals without it"):
        private(
            frame, problem("gaussian", "sbp ~ center(age) + arm + male + bmi"), attacks=[attack]
        )


def test_a_cell_that_is_small_without_a_poisoned_site_is_refused_for_that_cause():
    frame = rare(2, ward="c")
    frame.loc[frame.index[frame["site"] == "h01"][:20], "ward"] = "c"
    attack = {"kind": "sign-flip", "agents": [1]}
    with pytest.raises(InputError, match=r"with agent 1 .* left out, ward has a level"):
        private(frame, problem("gaussian", "sbp ~ age + ward"), attacks=[attack])
