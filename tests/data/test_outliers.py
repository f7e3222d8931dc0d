"""Mistyped cells and sites in another unit, beside what only looks like them."""

import numpy as np
import pytest

from p2p_agent.data.settings import BINARY, REGRESSION
from tests.data.samples import load_content

AGENTS = range(4)


def clinics(rows=240):
    """The columns age, dose, smoker, level; a real label; and each row's site."""
    rng = np.random.default_rng(1)
    x = np.c_[
        rng.normal(55, 9, rows),
        rng.lognormal(3, 0.4, rows),
        rng.random(rows) < 0.3,
        rng.normal(0, 1, rows),
    ]
    return x, 50 + x @ [0.2, 0.3, 4, 2] + rng.normal(size=rows), np.arange(rows) % 4


def load(x, y, site, task=BINARY, **keys):
    labels = y if task == REGRESSION else y > np.median(y)
    names = ["age", "dose", "smoker", "level", *(f"x{at}" for at in range(x.shape[1]))]
    lines = [",".join([*names[: x.shape[1]], "label", "site"])] + [
        ",".join([*map(repr, row), f"s{s}"])
        for row, s in zip(np.c_[x, labels].tolist(), site, strict=True)
    ]
    keys = {"scaling": "standard", "partition": "column", "partition_column": "site"} | keys
    return load_content("\n".join(lines), task, agents=range(max(site) + 1), **keys)


def test_sound_rows_are_scaled_to_the_bit_as_with_no_screening():
    x, y, site = clinics()
    screened, plain = load(x, y, site), load(x, y, site, outliers="keep")
    assert screened.features.tobytes() == plain.features.tobytes() and not screened.warnings
    np.testing.assert_allclose(screened.fitted.deviations, x.std(axis=0))


@pytest.mark.parametrize("partition", ["column", "iid"])
@pytest.mark.parametrize(("column", "name"), [(0, "age"), (2, "smoker"), (4, "label")])
def test_the_row_of_a_mistyped_cell_is_named_and_left_out(column, name, partition):
    x, y, site = clinics()
    table = np.c_[x, y]
    table[7, column] = 999999
    data = load(table[:, :4], table[:, 4], site, REGRESSION, partition=partition)
    [warning] = data.warnings
    assert f"row 9, column '{name}': 999999 is far" in warning and "site 's3'" in warning
    np.testing.assert_allclose(data.fitted.deviations, np.delete(x, 7, 0).std(axis=0))
    np.testing.assert_array_equal(data.targets, np.delete(y, 7))

    control = load(table[:, :4], table[:, 4], site, REGRESSION, outliers="keep")
    assert max(*control.fitted.deviations, control.targets.std()) > 10_000


@pytest.mark.parametrize("factor", [1000, 0.001])
@pytest.mark.parametrize("sites", [2, 3, 4])
def test_a_site_that_is_wrong_throughout_loses_its_rows(sites, factor):
    x, y, site = clinics()
    site = np.where(site < sites, site, 0)
    x[site == 1] *= factor
    data = load(x, y, site)
    assert [*data.left_out] == [1] and data.counts[1] == 0
    assert "site 's1': its values in columns 'age', 'dose'" in data.warnings[0]
    assert ("no majority" in data.warnings[0]) == (sites == 2)
    np.testing.assert_allclose(data.fitted.means, x[site != 1].mean(axis=0))
    assert not load(x, y, site, outliers="keep").left_out


@pytest.mark.parametrize("scaling", ["none", "standard"])
def test_a_classifier_keeps_the_other_columns_of_a_site(scaling):
    x, y, site = clinics()
    x[site == 2, 0] *= 12
    data = load(x, y, site, scaling=scaling, holdout=0.25)
    assert "site 's2': its values in column 'age' are about 12 times larger" in data.warnings[0]
    assert data.counts == dict.fromkeys(AGENTS, 45)
    others = np.delete(data.features[:, 0], data.shards[2]).mean()
    np.testing.assert_allclose(data.features[data.shards[2], 0], others, atol=1e-9)
    np.testing.assert_allclose(data.test_features[data.test_shards[2], 0], others, atol=1e-9)


@pytest.mark.parametrize(("column", "name"), [(1, "dose"), (4, "label")])
def test_a_regression_goes_without_a_site_in_another_unit(column, name):
    x, y, site = clinics()
    table = np.c_[x, y]
    table[site == 2, column] *= 1000
    data = load(table[:, :4], table[:, 4], site, REGRESSION)
    assert f"column '{name}'" in data.left_out[2]
    np.testing.assert_array_equal(data.targets, y[site != 2])


def test_a_site_too_small_to_see_its_own_slip_is_told_by_the_others():
    x, y, site = clinics()
    site[:3], x[0, 1] = 4, 999999
    data = load(x, y, site)
    assert "site 's4': its values in column 'dose'" in data.warnings[0]
    assert "row 2, column 'dose'" in data.warnings[1]
    assert data.fitted.deviations[1] == pytest.approx(x[3:, 1].std(), rel=0.02)


def test_a_site_that_is_wrong_throughout_has_no_say_about_the_others():
    x, y, site = clinics()
    site[:40] = 2
    x[site == 2] *= 1000
    x[site == 1, 0] *= 1000
    flaws = [tally.flaw for tally in load(x, y, site).tallies]
    assert [*map(bool, flaws)] == [False, True, True, False]


def test_a_slip_in_a_column_of_zeros_changes_no_other_cell():
    x, y, site = clinics()
    x[site == 1, 0] = 0
    sound = load(x, y, site, REGRESSION)
    x[5, 0] = 999999
    data = load(x, y, site, REGRESSION)
    assert data.features.tobytes() == sound.features.tobytes()
    assert "row 7, column 'age'" in data.warnings[1]


HONEST = {
    "lognormal": lambda rng, site: rng.lognormal(0, 2, len(site)),
    "pareto": lambda rng, site: 1 + rng.pareto(1.2, len(site)),
    "mostly zero": lambda rng, site: (
        rng.lognormal(5, 1, len(site)) * (rng.random(len(site)) < 0.05)
    ),
    "a rare flag": lambda rng, site: rng.random(len(site)) < 0.005,
    "zero at one site": lambda rng, site: rng.normal(240, 50, len(site)) * (site != 1),
    "sites of many sizes": lambda rng, site: rng.normal(1, 0.1, len(site)) * 6.0**site,
    "a dim pixel, once bright": lambda rng, site: np.r_[255, rng.random(len(site) - 1) < 0.2],
}


@pytest.mark.parametrize("kind", HONEST)
def test_an_odd_but_honest_column_is_left_alone(kind):
    _, y, site = clinics(400)
    rng = np.random.default_rng(2)
    x = np.column_stack([HONEST[kind](rng, site) for _ in range(5)]).astype(float)
    data = load(x, y, site, REGRESSION)
    assert not data.warnings and len(data.targets) == 400


def test_far_values_that_mark_a_rare_class_stay():
    x, _, site = clinics(400)
    y = np.arange(400) < 3
    x[y, 0] = [5000, 6000, 7000]
    assert not load(x, y * 1.0, 0 * site).warnings
    assert len(load(x, np.arange(400.0) % 2, 0 * site).warnings) == 3


@pytest.mark.parametrize(("sizes", "out"), [([1, 1, 1, 1, 1, 9], [5]), ([0.3, 1, 1, 1, 3, 9], [])])
def test_a_large_site_is_in_another_unit_only_if_it_stands_alone(sizes, out):
    x, y, _ = clinics()
    site = np.arange(len(y)) % 6
    x[:, 0] *= np.array(sizes)[site]
    assert [*load(x, y, site, REGRESSION).left_out] == out
