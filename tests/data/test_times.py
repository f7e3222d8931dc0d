from datetime import UTC, datetime

import pytest

from p2p_agent.problems.field.readings.times import Calendar

MOMENT = datetime(2024, 1, 31, 17, 5, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "text",
    [
        *["2024-01-31 17:05", "2024-01-31T17:05:00Z", "2024-01-31T17:05:00.000+00:00"],
        *["2024-01-31 18:05:00+01", "2024-01-31T12:05-0500", "2024-01-31 22:35 UTC+5:30"],
        *["2024/1/31 17:05", "2024.01.31 17.05", "20240131170500", "20240131T170500Z"],
        *["31/01/2024 17:05", "31.01.24 17:05:00", "1/31/2024 5:05 PM", "31-01-2024 17h05"],
        *["31 Jan 2024 17:05", "January 31st, 2024 at 5:05 p.m.", "31-JAN-24 17:05"],
        *["Wed, 31 Jan 2024 17:05:00 GMT", "2024年1月31日 17:05", " 2024-01-31  17:05 "],
        *[
            "2024-W05-3T17:05",
            "2024W053T1705Z",
            "2024-031T17:05",
            "2024031T170500",
            "20240131T17:05",
        ],
        *["20240131T180500.000+0100", "2024-01-31T18:05+01:00[Europe/Paris]"],
        *["2024-01-31 18:05 CET", "2024-01-31 19:05 CEST", "1/31/2024 12:05 PM EST"],
        str(int(MOMENT)),
    ],
)
def test_usual_spellings_mean_the_same_time(text):
    calendar = Calendar(None, None)
    calendar.survey([text])
    assert calendar.seconds(text) == (MOMENT, MOMENT)


def test_midnight_has_three_spellings():
    texts = ["2024-02-01", "2024-01-31 24:00", "Feb 1, 2024 12:00 AM"]
    assert len({*map(Calendar(None, None).seconds, texts)}) == 1


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["01/02/2024 10:00", "02/02/2024 10:00"], "day_first"),
        (["13/02/2024", "02/14/2024"], "month must be"),
        (["2024-01-31 10:00Z", "2024-01-31 11:00"], "time_zone"),
        (["2024-01-31 10:00", "45322.5"], "is a number"),
        (["2024-01-31 10:00 CST"], "zone like"),
        (["2024-02-30"], "out of range"),
        (["2024-01-31 25:00"], "no day has"),
        (["31 Jan 17:05"], "no year"),
        (["1e300"], "too large"),
        ([""], "write it like"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_cause(texts, cause):
    calendar = Calendar(None, None)
    calendar.survey(texts)
    with pytest.raises(ValueError, match=cause):
        [*map(calendar.seconds, texts)]


def test_one_clear_date_settles_the_others():
    for clear, month in [("13/01/2024", 2), ("01/13/2024", 1)]:
        calendar = Calendar(None, None)
        calendar.survey(["01/02/2024", clear])
        assert datetime.fromtimestamp(calendar.seconds("01/02/2024")[0], UTC).month == month


def test_a_time_is_spelt_in_the_zone_that_was_named():
    calendar = Calendar(None, "Europe/Paris")
    assert calendar.spell(calendar.seconds("2024-07-01 12:00")[0]) == "2024-07-01 12:00:00+02:00"


def test_a_zone_name_of_several_meanings_needs_the_time_zone():
    with pytest.raises(ValueError, match="set a time_zone that has CST"):
        Calendar(None, None).seconds("2024-01-31 11:05 CST")
    assert Calendar(None, "America/Chicago").seconds("2024-01-31 11:05 CST")[0] == MOMENT


@pytest.mark.parametrize("serial", ["45322.75347", "45322,7535", "45322.753472222"])
def test_with_a_zone_a_spreadsheets_day_is_a_date(serial):
    assert Calendar(None, "Europe/Paris").seconds(serial)[0] == MOMENT
