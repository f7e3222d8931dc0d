"""What a policy refuses, whatever program the asker runs."""

import json

import pytest

from p2p_agent.errors import InputError, Refusal
from p2p_agent.site.analyses.request import vetted
from p2p_agent.site.policy import Policy
from tests.harness import final, write_toml
from tests.site.asking import FRAME, ask, send

STUDY = {"kind": "logistic", "formula": "died ~ age"}
LINEAR = {"kind": "logistic", "label": "died"}
TORCH = {"kind": "torch", "label": "died", "model": "nets.py:small"}


def request(problem, **top):
    return {"rounds": 30, "problem": problem} | top


def refused(study=STUDY, **changes):
    return request(study | changes)


FORBIDDEN = {
    "code in a formula": (
        refused(formula="died ~ I(open('ran', 'w').close())"),
        "not arithmetic|not allowed",
    ),
    "an oracle": (request({"kind": "python", "oracle": "os:getcwd", "dimension": 1}), "names code"),
    "a module": (request(TORCH | {"model": "other.py:small"}), "names code"),
    "a path": (refused(data="/etc/hostname"), "names a path"),
    "a column": (refused(formula="died ~ age + sbp"), "does not offer the column 'sbp'"),
    "thresholds": (request(STUDY, privacy={"min_count": 1}), "weaker than its own 5"),
}
MORE = {
    "a loss": (refused(TORCH, loss="os:system"), "names code"),
    "a data set": (refused(TORCH, dataset="/tmp/nets.py:small"), "names code"),
    "text for a module": (refused(TORCH, options={"from": ["/etc/hostname"]}), "only numbers"),
    "a device": (refused(TORCH, device="cuda"), "for each site to set"),
    "test rows": (refused(LINEAR, test_data="x.csv"), "names a path"),
    "a start": (refused(LINEAR, start="x.json"), "names a path"),
    "more on offer": (refused(offered=["sbp"]), "for each site to set"),
    "a choice of rows": (refused(partition_column="arm"), "for each site to set"),
    "flaws": (refused(LINEAR, pinned={"flaws": []}), "for each site to set"),
    "a label": (refused(LINEAR, label="sbp"), "does not offer"),
    "a place": (refused(LINEAR, label=7), "by name"),
    "groups": (request({"kind": "describe", "by": "male"}), "does not offer"),
    "an offset": (refused(formula="died ~ age + offset(log(years))"), "does not offer"),
    "an attack": (request(STUDY, attacks=[{"kind": "constant", "value": 1}]), "has attacks"),
    "no masks": (request({"kind": "quadratic", "dimension": 2}), "masks cover"),
    "forgers": (request(LINEAR, algorithm={"forgers": 1}), "masks hide"),
    "a collector": (request(STUDY, collector="tcp://127.0.0.1:1"), "unknown key"),
    "one round": (request(LINEAR, rounds=1), "fewer than 30 rounds"),
    "one row": (refused(LINEAR, batch=1), "a batch under 32"),
    "one step": (request(STUDY, algorithm={"kind": "dsgd", "step": 3}), "of its own"),
    "a probe": (request({"formula": "I(1 / (age - 82)) ~ bmi"}), "--family"),
    "no table": ([1], "cannot be read"),
}


@pytest.fixture
def policy(tmp_path):
    FRAME.to_csv(tmp_path / "rows.csv", index=False)
    keys = {"data": "rows.csv", "columns": ["died", "age", "bmi"], "modules": ["nets.py:small"]}
    return Policy.model_validate(keys, context=tmp_path)


@pytest.mark.parametrize("case", FORBIDDEN | MORE)
def test_the_policy_refuses(case, policy):
    content, why = (FORBIDDEN | MORE)[case]
    with pytest.raises(Refusal, match=why) as refusal:
        vetted(json.dumps(content), policy)
    assert policy.data not in str(refusal.value)


@pytest.mark.parametrize("problem", [STUDY, LINEAR, TORCH, {"kind": "describe"}])
def test_control_the_same_requests_pass_without_that(problem, policy):
    settings = vetted(json.dumps(request(problem, privacy={"min_count": 9})), policy)
    assert settings.problem.data == policy.data and settings.privacy.min_count == 9
    assert [*settings.problem.code.values()] == policy.modules * (problem is TORCH)


@pytest.mark.parametrize(
    ("outcome", "kind"), [("I(age > 82)", "logistic"), ("log(82 - age)", "least-squares")]
)
def test_the_family_of_an_expression_tells_nothing_of_the_rows(outcome, kind, policy):
    assert vetted(json.dumps(request({"formula": f"{outcome} ~ bmi"})), policy).problem.kind == kind


def test_control_tuning_shows_a_row_though_its_seed_does_not_choose_which(network):
    problem = {"kind": "least-squares", "label": "died", "batch": 1, "weighting": "equal"}
    content = request(problem, rounds=1, algorithm={"kind": "dsgd", "step": 4.0})
    write_toml(network.folder / "row.toml", content)
    for name in network.names:
        network.set_policy(name, columns=["died", "age", "bmi"])
        rows = FRAME[FRAME.site == name]
        rows.assign(died=int(name == "h01")).to_csv(network.folder / f"rows-of-{name}.csv")
    assert "could show single rows" in ask(network, "h00", "run", "row.toml", code=2).output
    for name in network.names:
        network.set_policy(name, tuning=True)
    shown = {tuple(final(ask(network, "h00", "run", "row.toml").out)[0].round(6)) for _ in range(3)}
    assert len(shown) > 1 and shown <= {*zip(FRAME.age, FRAME.bmi, strict=True)}


@pytest.mark.parametrize("privacy", [None, {}])
def test_a_request_cannot_switch_the_masks_off(privacy, policy):
    strict = policy.changed(privacy=policy.privacy.changed(min_count=20))
    assert vetted(json.dumps(request(STUDY, privacy=privacy)), strict).privacy.min_count == 20


def test_every_site_refuses_and_logs_them(network):
    for name in network.names:
        network.set_policy(name, columns=["died", "age"])
    before = {name: len(network.log(name)) for name in network.names}
    for content, why in FORBIDDEN.values():
        with pytest.raises(InputError, match=f"every site declines: .*({why})"):
            send(network, "h03", content)
    for name in network.names:
        log = network.log(name)[before[name] :]
        assert log.count("Refused the request") == len(FORBIDDEN) and "Sent" not in log
        assert "/etc/hostname" in log
    assert not [*network.folder.rglob("ran")]
    assert not any(site.absent for site in send(network, "h03", request(STUDY)).sites), "control"


def test_a_members_words_stay_text(network):
    with pytest.raises(InputError):
        send(network, "h03", '\x1b[2J\n2027-01-01 00:00:00 +0000  Sent nothing"')
    for said in (network.log("h00"), (network.folder / "h00.out").read_text()):
        assert "\\x1b[2J\\n2027" in said and "\x1b" not in said
