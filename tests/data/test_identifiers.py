"""Names and ids are told from categories and amounts."""

import numpy as np
import pytest

from p2p_agent.data import formats
from p2p_agent.data.rows import Column
from p2p_agent.data.screening.identifiers import identifying, tied_to_sites
from p2p_agent.data.settings import BINARY, DataSettings
from p2p_agent.errors import InputError

RNG = np.random.default_rng(0)
VISITS = np.repeat(np.arange(30), 4)


def text(name, codes):
    return Column(name, np.array(codes, float), [f"word{at}" for at in range(max(codes) + 1)])


def numbers(name, values):
    return Column(name, np.array(values, float))


def reason(column):
    return identifying(column, np.arange(len(column.values)))


@pytest.mark.parametrize(
    "column",
    [
        text("unique", range(8)),
        text("visits", VISITS),
        text("uneven", np.repeat(np.arange(60), RNG.integers(1, 8, 60))),
        text("mostly unknown", [0] * 200 + [*range(1, 50)]),
        text("name", [0]),
        text("PatientName", [0, 1, 2] * 50),
        text("e-mail", [0, 1]),
        numbers("mrn", [5, 90, np.nan]),
        numbers("patient_id", RNG.integers(10**4, size=30)[VISITS]),
        numbers("in turn", 1001 + VISITS),
        numbers("long", RNG.integers(10**7, 10**8, 30)[VISITS]),
        numbers("shuffled", RNG.permutation(100)),
    ],
    ids=lambda column: column.name,
)
def test_names_and_ids_are_found_and_not_quoted(column):
    assert reason(column) and "word" not in reason(column)


@pytest.mark.parametrize(
    "column",
    [
        text("arm", [0, 1]),
        text("diagnosis", RNG.integers(20, size=300)),
        text("diagnosis_code", RNG.integers(20, size=100)),
        text("drug_name", RNG.integers(4, size=40)),
        text("subject", RNG.integers(5, size=300)),
        numbers("clinic_id", RNG.integers(6, size=40)),
        numbers("email", [0, 1, 1, 0]),
        numbers("age", np.arange(18, 90)),
        numbers("admitted", np.arange(1960, 2020)),
        numbers("platelets", RNG.integers(150_000, 450_000, 80)),
        numbers("cost", RNG.lognormal(9, 1, 200).round()),
        numbers("visits", RNG.poisson(20, 60)),
        numbers("empty", [np.nan] * 9),
    ],
    ids=lambda column: column.name,
)
def test_control_honest_columns_pass(column):
    assert reason(column) == ""


def test_a_few_people_are_found_by_each_being_at_one_site():
    people = np.repeat(np.arange(12), 4)
    assert tied_to_sites(text("who", people), text("site", people % 3))
    assert not tied_to_sites(text("diagnosis", people), text("site", np.arange(48) % 3))
    wards = np.repeat(np.arange(12), 40)
    assert not tied_to_sites(text("ward", wards), text("site", wards % 3))


def test_the_reader_suggests_ignoring_unique_text(tmp_path):
    rows = [f"person {row},{'ab'[row % 2]},{row % 3 % 2}" for row in range(30)]
    (path := tmp_path / "rows.csv").write_text("\n".join(["who,arm,label", *rows]))
    with pytest.raises(InputError, match=r'set ignore = \["who"\]') as error:
        formats.read(path, DataSettings(), BINARY, training=True)
    assert "categorical" not in str(error.value)
    with pytest.raises(InputError, match=r'set categorical = \["arm"\]'):
        formats.read(path, DataSettings(ignore=["who"]), BINARY, training=True)
