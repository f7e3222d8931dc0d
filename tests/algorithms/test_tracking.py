"""A field in memory: how well it is followed, and which sensors are named."""

import numpy as np
import pytest

from benchmarks import field
from benchmarks.field import follow, inverse_distance, network_of, synthetic
from p2p_agent.algorithms.state import State
from p2p_agent.data.places import Places
from p2p_agent.errors import InputError
from p2p_agent.problems.field.basis import Basis
from p2p_agent.problems.field.estimates import Fault
from p2p_agent.problems.field.faults import Faults
from p2p_agent.problems.field.history import History
from p2p_agent.problems.field.model import FieldModel
from tests.harness import SHARED, needs_shared

USED, HELD = slice(10, None), slice(10)


def fit(folder, places, values, **keys):
    """The track, and the estimate at the places that are held out."""
    follow(network_of(folder, {n: c[USED] for n, c in places.items()}, values, **keys), folder)
    track = History(folder)
    return track, FieldModel.of(track).predict({n: c[HELD] for n, c in places.items()}).T


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("seed", range(3))
def test_sound_sensors_give_a_finer_field_than_weighting_by_distance(tmp_path, seed):
    places, clean = synthetic(70, 30, seed)
    _, ours = fit(tmp_path, places, clean[:, USED])
    at = np.column_stack([places["x"], places["y"]])
    rival = inverse_distance(at[USED], clean[:, USED], at[HELD])
    assert rms(ours - clean[:, HELD]) < 0.7 * rms(rival - clean[:, HELD])


def test_each_kind_of_fault_is_named_released_and_kept_out_of_the_field(tmp_path):
    places, clean = synthetic(70, 130)
    places["height"][30], clean[:, 30] = 400, clean[:, 30] + places["height"][30] - 400  # a hill
    values = clean[:, USED].copy()
    values[20:80, 0] = values[20, 0]
    values[20:80, 1] += 200
    values[20:80, 2] -= np.linspace(0, 400, 60)
    values[20:80:5, 3] += 500
    values[20:80, 4] /= 100
    values[:50, 5] = values[np.random.default_rng(0).random(values.shape) < 0.01] = np.nan
    track, ours = fit(tmp_path, places, values)

    assert not track.faults[20].any()  # the hill
    assert (track.faults[5:] > 0).mean() < 0.005
    spells = [spell for spell in track.spells() if spell["id"] < 5]
    assert [(spell["id"], spell["fault"]) for spell in spells] == [
        *enumerate(["stuck", "off", "off", "spiking", "off"])
    ]
    for spell in spells:
        assert 15 <= int(spell["began"]) <= int(spell["named"]) < 70
        assert 80 <= int(spell["released"]) < 125
    at = np.column_stack([places["x"], places["y"]])
    rival = rms(inverse_distance(at[USED], clean[:, USED], at[HELD]) - clean[:, HELD])
    assert rms(ours - clean[:, HELD]) < rival
    # The stuck sensor is alone in its corner, so what it would have read is lost either way.
    _, without = fit(tmp_path, places, np.where(values == clean[:, USED], values, np.nan))
    assert rms(ours - clean[:, HELD]) < 1.15 * rms(without - clean[:, HELD])
    _, undefended = fit(tmp_path, places, values[:30], algorithm={"kind": "dsgd"})
    assert rms(undefended - clean[:30, HELD]) > 10 * rival


def test_a_remote_sensor_has_leeway_and_one_that_only_relays_has_more():
    x, y = np.mgrid[:5, :5].reshape(2, -1).tolist()
    places = Places(names=[*map(str, range(26))], degrees=False, x=[*x, 12.0], y=[*y, 2.0])
    basis, middle, corner, remote = Basis(places), 11, 0, 25
    judge = Faults(State(26, 1), basis.spacings(), basis.leverages(0.003), str)
    everyone, ones = np.ones(26, bool), np.ones(26)

    def named_after(residual):
        for t in range(60):
            judge.weigh(t, t * ones, 0 * ones, residual + t % 2 * ones, ones, everyone, everyone)
        return (judge.fault[[middle, corner, remote]] > 0).tolist()

    assert named_after(-8) == [True, True, False]
    assert named_after(-50) == [True, True, True]
    assert named_after(-4.5) == [True, False, False]


@pytest.mark.parametrize(("rest", "stuck"), [(0, False), (3, True)])
def test_a_gauge_that_rests_at_zero_is_not_stuck(rest, stuck):
    """Rain comes and goes around it, and it stays dry."""
    judge, on, one = Faults(State(1, 1), np.ones(1), np.zeros(1), str), np.ones(1, bool), np.ones(1)
    for t in range(40):
        rain = one * 9 * (t % 8 == 7)
        judge.weigh(t, t * one, rain, rest - rain, one, on, on)
    assert (judge.fault[0] == Fault.STUCK) == stuck


def test_a_covariate_that_rules_the_field_is_found_by_the_first_time(tmp_path):
    places, values = synthetic(40, 1)
    values -= 30 * places["height"]
    _, ours = fit(tmp_path, places, values[:, USED])
    assert rms(ours - values[:, HELD]) < 0.04 * values.std()


def test_the_unit_and_its_zero_do_not_matter(tmp_path):
    places, values = synthetic(30, 6)
    _, usual = fit(tmp_path, places, values[:, USED])
    for gain, shift in [(1e-9, 0), (1, -101_325), (1e6, 0)]:
        _, other = fit(tmp_path, places, gain * values[:, USED] + shift)
        assert rms((other - shift) / gain - usual) < 0.05 * values.std(axis=1).mean()


@pytest.mark.parametrize("attack", [{"kind": "sensor-offset", "value": 900}, {"kind": "sign-flip"}])
def test_an_attack_wraps_a_sensors_oracle(tmp_path, attack):
    places, values = synthetic(30, 30)
    track, ours = fit(tmp_path, places, values[:, USED], attacks=[attack | {"agents": [3]}])
    assert rms(ours - values[:, HELD]) < values.std(axis=1).mean()
    if attack["kind"] == "sensor-offset":
        assert [spell["id"] for spell in track.spells()] == [3]


@pytest.mark.parametrize("sensors", [1, 2, 3])
def test_a_few_sensors_in_one_place_with_one_value_give_that_value(tmp_path, sensors):
    places = {"x": np.zeros(10 + sensors), "y": np.zeros(10 + sensors)}
    track, ours = fit(tmp_path, places, np.full((3, sensors), 7.0))
    np.testing.assert_allclose(ours, np.full((3, 10), 7), rtol=1e-6)
    assert not track.spells()


def test_schedules_that_decay_are_refused(tmp_path):
    with pytest.raises(InputError, match="a field sets its own schedules"):
        network_of(tmp_path, *synthetic(3, 2), algorithm={"step": {"scale": 1, "decay": 1}})


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("fault", [*field.FAULTS][1:])
def test_molene_with_four_faulty_stations(fault):
    places, clean = field.read_molene(SHARED / "molene")
    ours, rival, _, named, wronged = field.trial(places, clean, field.FAULTS[fault], seed=0)
    assert ours <= 1.15 * rival
    assert named == 1
    assert wronged <= 0.02


def tilted(seed):
    """Sixteen stations on a slope of the field, which is steepest toward a corner."""
    rng = np.random.default_rng(seed)
    at = np.argwhere(np.ones((4, 4))) / 3 + rng.normal(0, 0.06, (16, 2))
    height, hours = rng.uniform(100, 800, 16), np.arange(40)[:, None]
    values = np.sin(hours / 4) - height / 150 + at @ [6, -5] + rng.normal(0, 0.1, (40, 16))
    return {"x": at[:, 0], "y": at[:, 1], "height": height}, values


def spells(folder, places, values, **keys):
    network = network_of(folder, places, values, **keys)
    follow(network, folder)
    return History(folder).spells()


def test_sound_sensors_at_the_edge_of_a_tilted_field_are_not_named(tmp_path, monkeypatch):
    assert not any(spells(tmp_path, *tilted(seed)) for seed in range(4))
    monkeypatch.setattr("p2p_agent.problems.field.layout._SLOPES_FROM", 99)
    assert any(spells(tmp_path, *tilted(seed)) for seed in range(4))


@pytest.mark.parametrize("onset", [4, 9])
def test_an_early_fault_is_dated_and_a_silent_sensor_named(tmp_path, onset):
    places, values = tilted(1)
    values[onset:, [0, 15]] += 25
    values[20:, 5] = values[3:6, 6] = values[::2, 9] = np.nan
    found = {(s["id"], s["fault"], int(s["began"])) for s in spells(tmp_path, places, values)}
    assert found == {(0, "off", onset), (15, "off", onset), (5, "silent", 20)}


def test_a_placeholder_or_an_absurd_value_in_a_place_is_named(tmp_path, caplog):
    places, values = tilted(0)

    def laid_out(name, value, **keys):
        changed = places | {name: np.r_[value, places[name][1:]]}
        problem = {"kind": "field", "data": str(tmp_path / "readings.csv")} | keys
        return network_of(tmp_path, changed, values, problem=problem).topology.problem.places

    usual = pytest.approx(places["height"][1:].mean())
    assert laid_out("height", -9999).covariates["height"][0] == usual
    assert "row 2, column 'height': -9999 counts as a gap" in caplog.text
    assert laid_out("height", -1, missing_values=[-1.0]).covariates["height"][0] == usual
    assert not network_of(
        tmp_path, places | {"height": values[0] * np.nan}, values
    ).topology.problem.places.covariates
    assert laid_out("height", 48000) and "48000 is far beyond" in caplog.text
    assert laid_out("x", 70) and "row 2: this place lies far from all" in caplog.text
    with pytest.raises(InputError, match="row 2, column 'x': the coordinate -9999 looks like"):
        laid_out("x", -9999)
