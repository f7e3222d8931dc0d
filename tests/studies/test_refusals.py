"""No table that cannot be trusted, and no formula that runs code."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.studies.made_up import hospitals, problem, simulated
from p2p_agent.errors import InputError
from p2p_agent.problems.glm import newton
from p2p_agent.problems.glm.study.columns.formula import parse

FRAME = hospitals(1, [80] * 4)
FRAME = FRAME.assign(
    months=12 * FRAME["age"],
    rare=np.where((FRAME["died"] == 0) & (FRAME.index % 20 == 0), "x", "usual"),
    fatal=FRAME["died"] * FRAME["age"],
    beds=FRAME["site"].str[1:].astype(int) ** 2,
    stage=np.where(FRAME["arm"] == "a", np.where(FRAME["male"], "i", "ii"), "i"),
    two=1 * FRAME.index.isin([3, 200]),
    lab=FRAME["bmi"].astype(str).where(FRAME.index != 7, "pending"),
    quiet=1 * ((FRAME["visits"] == 0) & (FRAME.index % 3 == 0)),
)


@pytest.mark.parametrize(
    ("family", "formula", "message"),
    [
        ("logistic", "died ~ age + rare", r"separation: rare\[T.x\] can"),
        ("logistic", "died ~ bmi + fatal", "separation: fatal can"),
        ("poisson", "visits ~ age + quiet", "separation: quiet can"),
        ("cox", "Surv(days, died) ~ age + rare", r"separation: rare\[T.x\] can"),
        ("logistic", "died ~ age + bmi + months", "collinear terms: of age, months, some"),
        ("gaussian", "sbp ~ arm * stage", r"arm\[T.b\]:stage\[T.ii\] never varies"),
        ("cox", "Surv(days, event) ~ age + beds", "beds never varies within any site"),
        ("gaussian", "months ~ age + bmi", "fit the outcome exactly"),
        ("logistic", "two ~ age + bmi + male", "too few events: 2 cannot carry .*age, bmi, male"),
        ("logistic", "died ~ C(arm, levels=['a', 'b', 'c'])", "no complete row has the level 'c'"),
        ("logistic", "died ~ C(arm, Treatment('z'))", "no complete row has the level 'z'"),
        ("logistic", "died ~ agee", "no column 'agee'; did you mean 'age'"),
        ("logistic", "died ~ lab", "row 8, column 'lab': 'pending' is not a number"),
        ("logistic", "died ~ log(arm)", "column 'arm': .* is not a number"),
        ("logistic", "died ~ log(male)", r"row \d+: log\(male\) comes to -inf"),
        ("logistic", "I(died + (beds > 0)) ~ age", r"in different ways: .*\"2\"\] at site 'h01'"),
        ("logistic", "visits ~ age", "visits should have two values"),
        ("logistic", "I(age > 0) ~ bmi", "in every complete row"),
        ("poisson", "I(visits - 1) ~ age", "is -1, and cannot be below 0"),
        ("cox", "died ~ age", "go together"),
        ("gaussian", "sbp ~ bs(age, knots=[500])", "its knots should lie between"),
        ("gaussian", "sbp ~ bs(age, knots=[60], lower_bound=55)", "lies beyond the bounds 55"),
    ],
)
def test_the_message_names_the_terms(family, formula, message):
    with pytest.raises(InputError, match=message):
        simulated(FRAME, problem(family, formula))


def test_a_term_that_is_constant_at_each_site_cannot_go_with_site_effects():
    simulated(FRAME, problem("logistic", "died ~ age + beds"))
    with pytest.raises(InputError, match=r"of beds, C\(site\).*constant within each site"):
        simulated(FRAME, problem("logistic", "died ~ age + beds", site_effects=True))


def test_steps_that_do_not_converge_give_no_table(monkeypatch):
    monkeypatch.setattr(newton, "MAX_SUMS", 2)
    with pytest.raises(InputError, match=r"do not converge in .*age"):
        simulated(FRAME, problem("logistic"))


def test_a_study_cannot_be_defended_against_forgers():
    with pytest.raises(InputError, match="one forged term"):
        simulated(FRAME, problem("logistic"), algorithm={"forgers": 1})


@pytest.mark.parametrize(
    "term",
    [
        "I(open(PATH, 'w'))",
        "{__import__('pathlib').Path(PATH).touch()}",
        "np.save(PATH, age)",
        "age.tofile(PATH)",
        "I(age.to_csv(PATH))",
        "C(arm, open(PATH, 'w'))",
        "C(arm, Treatment(open(PATH, 'w')))",
        "C(arm, levels=[open(PATH, 'w')])",
        "bs(age, knots=[open(PATH, 'w')])",
        "I([open(PATH, 'w') for _ in age])",
        "I((lambda: open(PATH, 'w'))())",
        "log(age, out=open(PATH, 'w'))",
        "offset(eval('open(PATH)'))",
        "I(f'{open(PATH, chr(119))}')",
    ],
)
def test_a_formula_never_runs_code(term, tmp_path):
    term = term.replace("PATH", f'"{tmp_path / "made.npy"}"')
    for formula in (f"died ~ {term}", f"{term} ~ bmi"):
        with pytest.raises(InputError, match="formula"):
            simulated(FRAME, problem("logistic", formula))
    assert [*tmp_path.iterdir()] == []


def test_control_formulaic_alone_would_run_it(tmp_path):
    import formulaic

    formulaic.model_matrix(f'I(np.save("{tmp_path / "made.npy"}", age) or age)', FRAME)
    assert (tmp_path / "made.npy").exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "expands to far more"),
        ("y ~ (a + b + c)**99999999", "expands to far more"),
        ("y ~ " + "(" * 5000 + "a" + ")" * 5000 + "+" + "I(" * 999 + "a" + ")" * 999, "formula"),
        ("y ~ age^2", r"write I\(age\*\*2\)"),
        ("y ~ age + (1|site)", "no random effects"),
        ("y ~ .", "name the columns"),
        ("y ~ factor(a)", r"write C\("),
        ("y ~ logg(a)", "did you mean log"),
        ("y ~ bs(a, df=4)", "same knots"),
        ("y ~ poly(a, 2)", "raw=True"),
        ("y ~ a + y", "is the outcome"),
        ("a + b", "one outcome"),
    ],
    ids=lambda text: text[:20],
)
def test_a_formula_that_cannot_serve_says_what_to_write(formula, message):
    with pytest.raises(InputError, match=message):
        parse(formula)


PIECES = ["y", "a", "~", "+", "*", ":", "/", "-", "**", "2", "0", "(", ")", "C(", "I(", "log(", ","]
PIECES += ["`", "'", "==", "[", "]", "{", "}", "offset(", "Surv(", "bs(", "knots=", " in ", "1e999"]


@settings(max_examples=1500, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=9))
def test_any_text_is_a_formula_or_gets_a_message(pieces):
    try:
        assert parse("y ~ " + "".join(pieces)).outcome
    except InputError as error:
        assert str(error).startswith("formula ") and "\x1b" not in str(error)
