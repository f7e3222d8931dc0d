"""Readings as they come, and the times that the sensors make of them."""

import numpy as np
import pytest

from p2p_agent.data.places import Places
from p2p_agent.errors import InputError
from p2p_agent.problems.field.clock import FIRST, periods_for
from p2p_agent.problems.field.kind import FieldKind
from p2p_agent.problems.field.readings.series import Readings, Series, joined
from p2p_agent.problems.field.readings.source import Source

PLACES = Places(names=["a", "007"], degrees=False, x=[0.0, 1.0], y=[0.0, 0.0])
HEADER = "sensor,time,value\n"


def source(tmp_path, text, agents=(0, 1), **keys):
    (path := tmp_path / "r.csv").write_text(text)
    return Source(FieldKind(kind="field", data=str(path), places=PLACES, **keys), agents)


def series(*times):
    made = Series(len(times))
    rows = np.repeat(range(len(times)), [*map(len, times)])
    flat = np.concatenate(times).astype(float)
    made.add(Readings(rows, flat, flat, flat.astype(object)))
    return made


def test_gaps_and_strangers_are_left_out_and_duplicates_averaged(tmp_path, caplog):
    text = HEADER + "A,2,5\na,1,1\n7,1,NA\na,1,1\na,1,4\nb,1,9\n7,2,-999\n7,3,6\n"
    held = Series(2)
    held.add(source(tmp_path, text, missing_values=[-999.0]).read())
    held.pass_to(np.full(2, 1.5))
    assert len(held) == 3
    np.testing.assert_array_equal(held.latest(np.ones(2))[0].values, [2.5, np.nan])
    assert '["b"] are not among the places' in caplog.text
    assert "duplicate readings 1 and 4 for 1" in caplog.text


@pytest.mark.parametrize("follow", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "day,hour,A,7,note\n1970-01-01,1,1,2,dry\n1970-01-02,00:00,,3,wet\n",
        "sensor,day,hour,value\na,1970-01-01,1,1\n7,1970-01-01,1,2\n7,1970-01-02,00:00,3\n",
    ],
    ids=["wide", "long"],
)
def test_a_table_may_be_wide_and_a_time_in_several_columns(tmp_path, caplog, text, follow):
    def read(agents):
        found = source(tmp_path, text, agents, time=["day", "hour"], follow=follow)
        readings = joined(found.news()) if follow else found.read()
        return np.column_stack(readings[:3]).tolist()

    assert read([0, 1]) == [[0, 3600, 1], [1, 3600, 2], [1, 86400, 3]]
    assert read([1]) == [[0, 3600, 2], [0, 86400, 3]]
    assert ('["note"] are not among the places' in caplog.text) == ("note" in text)


def test_the_hour_that_comes_twice_is_told_apart_by_the_zone(tmp_path):
    text = "time,value\n" + "".join(f"2024-10-27 0{hour}:00,1\n" for hour in (1, 2, 2, 3))
    gaps = [
        np.diff(source(tmp_path, text, [0], time_zone=zone).read().times).tolist()
        for zone in ("Europe/Paris", None)
    ]
    assert gaps == [[3600, 3600, 3600], [3600, 0, 3600]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + "a,2024-01-01,1\na,soon,2\n", r"r\.csv, row 3, column 'time': 'soon'"),
        (HEADER + "a,1,warm\n", "row 2, column 'value'.*missing_values"),
        (HEADER + "a,17:00,1\n", "it has no date"),
        ("time,a,007\n1,1,1\nsoon,,2\n", "row 3, column 'time': 'soon'"),
        ("time,b,c\n1,1,1\n", "no column 'value'"),
        ("time,value\n1,1\n", "no column 'sensor'"),
        (HEADER + "b,1,1\n", "no reading is from any of"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        source(tmp_path, text).read()


def test_uneven_jittered_and_missing_times_make_the_times_that_one_would_count():
    rng, hours = np.random.default_rng(0), np.arange(40)
    uneven = np.cumsum(rng.integers(1, 500, 40))
    for times in (
        [uneven] * 5,
        [hours + rng.uniform(-0.1, 0.1, 40) for _ in range(20)],
        [hours[rng.random(40) > 0.2] for _ in range(10)] + [hours[30:], []],
        [np.r_[hours[:20], hours[20:] + 1e6]] * 3,
    ):
        assert periods_for(series(*times)) == FIRST + 40


def test_a_slow_sensors_reading_stands_for_its_own_interval_only():
    held = series([0, 60, 120, 240])
    for now, value in [(130, 120), (180, np.nan)]:
        held.pass_to(np.array([now + 1.0]))
        latest, fresh = held.latest(np.array([now]))
        np.testing.assert_array_equal([latest.values[0], fresh[0]], [value, False])


def test_a_growing_file_is_read_by_whole_lines_past_bad_ones_and_a_rotation(tmp_path, caplog):
    following = source(tmp_path, HEADER + "a,1,1\na,2,2", follow=True)

    def news(text, mode="a"):
        with (tmp_path / "r.csv").open(mode) as file:
            file.write(text)
        return joined(following.news()).values.tolist()

    assert news("") == [1]
    assert news('5\r\na,"3,x\na,never,3\na,4,\n7,4,4\n') == [25, 4]
    assert "row 4: it has 2 cells" in caplog.text and "row 5: 'never'" in caplog.text
    assert news("value;time;sensor\n" + "6;6;a\n" * 20, "w") == [6] * 20


def test_readings_that_have_been_used_are_forgotten():
    held = Series(1)
    for hour in np.arange(200.0)[:, None]:
        held.add(Readings(np.zeros(1, int), hour, hour, hour.astype(object)))
        held.pass_to(hour + 0.5)
    assert len(held) < 10


@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_comes_twice_is_told_from_the_order_of_the_rows(tmp_path, order):
    hours = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00", "03:30", "04:00"]
    rows = [f"a,2023-10-29 {hour},{value}\n" for value, hour in enumerate(hours)]
    read = source(tmp_path, HEADER + "".join(rows[::order]), time_zone="Europe/Berlin").read()
    assert read.values[read.times.argsort()].tolist() == [*range(8)]


@pytest.mark.parametrize("follow", [False, True])
def test_a_header_may_carry_a_unit(tmp_path, follow):
    made = source(tmp_path, "Time (UTC),a [°C],007 (m/s)\n1,2,3\n", follow=follow)
    assert (joined(made.news()) if follow else made.read()).values.tolist() == [2, 3]
    with pytest.raises(InputError, match=r"'a \[K\]' and 'a \[%\]' could both be 'a'"):
        source(tmp_path, "time,a [K],a [%]\n1,2,3\n", follow=follow).read()


@pytest.mark.parametrize(
    ("values", "keys", "warning"),
    [
        ([3, -999.9, 4, 5], {}, "reads -999.9 at 1 (1 such in all); if that marks a gap"),
        ([350, 4, 355, 9, 340], {}, "directions in degrees"),
        ([1, 2], {"time_zone": "Asia/Tokyo"}, "time_zone has no effect"),
        ([998.2, 999.9, 999, 1003, 340], {}, None),
    ],
)
def test_readings_that_may_mean_something_else_are_warned_of(
    tmp_path, caplog, values, keys, warning
):
    rows = "".join(f"a,{time},{value}\n" for time, value in enumerate(values))
    source(tmp_path, HEADER + rows, (0,), **keys).read()
    assert warning in caplog.text if warning else not caplog.text
