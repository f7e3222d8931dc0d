"""From the times that people write to seconds since 1970."""

import re
from calendar import monthrange
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

_MAX_NUMBER = 1e20
_MONTHS = "january february march april may june july august september october november december"
_COMPACT = re.compile(r"((?:19|20)\d\d)(0\d|1[0-2])([0-3]\d)(?:[ t_]?(\d\d)(\d\d)?(\d\d)?)?")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?")
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d*)?")
_ZONE_NAMES = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "MDT",
    -5: "EST CDT",
    -4: "EDT",
    0: "WET",
    1: "CET MEZ WEST BST",
    2: "CEST MESZ EET SAST",
    3: "EEST MSK",
    8: "AWST HKT SGT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_ZONE = re.compile(
    r"(?<=[\dm]) ?(?:z|utc|gmt|(?:utc|gmt)?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)$"
)
_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., 年]+(\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"(?:[-/., 月]+(\d{1,4})(?![\d:])日?)?"
)
_CLOCK = re.compile(
    r"(?:[ t_,]+|,? at )(\d\d?)(?:[:.h](\d\d)?(?:[:.](\d\d(?:[.,]\d+)?))?)? ?([ap])?"
)


class Calendar:
    """Reads one source's times, and holds them to one meaning. Raises `ValueError` with the cause.

    A time is a date, with or without an hour and a zone, or else a plain number in any unit.
    """

    def __init__(self, day_first: bool | None, zone: str | None, serials: bool = True) -> None:
        """With `serials` and a zone, a number of the right size is a spreadsheet's day."""
        self._serials = serials and bool(zone)
        self.day_first = day_first
        self._zone = ZoneInfo(zone) if zone else None
        self.style = ""  # of all the times so far
        self._example = ""

    def survey(self, texts: Iterable[str]) -> None:
        """Learn whether days come before months from a date that can be read only one way."""
        for text in texts if self.day_first is None else ():
            if found := re.match(r"\D*(\d\d?)[-/. ]+(\d\d?)[-/. ]+\d", text):
                first, second = int(found[1]) > 12, int(found[2]) > 12
                if first != second:
                    self.day_first = first
                    return

    def seconds(self, text: str) -> tuple[float, float]:
        """The time, twice; but an hour that the clocks repeat in autumn has two meanings."""
        spelt = _WEEKDAY.sub("", " ".join(text.lower().split()))
        if self._serials and self.style != "a number" and _SERIAL.fullmatch(spelt):
            spelt = _of_serial(spelt)
        if _NUMBER.fullmatch(spelt) and (self.style == "a number" or not _COMPACT.fullmatch(spelt)):
            self._hold_to("a number", text)
            if not abs(number := float(spelt.replace(",", "."))) < _MAX_NUMBER:
                raise ValueError(f"{text!r:.60} is too large for a time")
            return number, number
        try:
            moment = self._named_zone(_extended(spelt))
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{text!r:.60} cannot be read as a time: {error}") from None
        zoned = moment.tzinfo or self._zone
        self._hold_to("a date with a time zone" if zoned else "a date with no time zone", text)
        moment = moment.replace(tzinfo=zoned or UTC)
        early = moment.timestamp()
        return early, max(early, moment.replace(fold=1).timestamp())

    def _hold_to(self, style: str, text: str) -> None:
        if not self.style:
            self.style, self._example = style, text
        if style != self.style:
            cure = '; name the zone of those without: time_zone = "Europe/Paris"'
            raise ValueError(
                f"{text!r:.60} is {style}, but {self._example!r:.60} is {self.style}"
                + cure * ("a number" not in (style, self.style))
            )

    def _named_zone(self, text: str) -> datetime:
        """A name that means several zones, as CST and IST do, must be one that `time_zone` has."""
        if not (found := re.search(r"(?<=[\dm]) \(?([a-z]{3,4})\)?$", text)) or found[1] in (
            "utc",
            "gmt",
        ):
            return self._moment(text)
        moment, name = self._moment(text[: found.start()]), found[1].upper()
        if moment.tzinfo:
            return moment
        for local in (moment.replace(tzinfo=self._zone, fold=fold) for fold in (0, 1)):
            if local.tzname() == name:
                return moment.replace(tzinfo=timezone(local.utcoffset() or timedelta()))
        for hours, names in _ZONE_NAMES.items():
            if name in names.split():
                return moment.replace(tzinfo=timezone(timedelta(hours=hours)))
        raise ValueError(f"write the zone like +01:00, or set a time_zone that has {name}")

    def _moment(self, text: str) -> datetime:
        if date := _COMPACT.match(text):
            year, month, day, hour, minute, whole = (int(part or 0) for part in date.groups())
            second, rest = float(whole), text[date.end() :]
            zone, rest = _zone_of("0" + rest)
            if rest != "0":
                raise ValueError("write it like 2024-01-31 17:00")
        elif date := _DATE.match(text):
            year, month, day = self._date(*date.groups())
            zone, rest = _zone_of(text[date.end() :])
            hour, minute, second = _clock(rest)
        elif re.match(r"\d\d?:\d\d", text):
            raise ValueError('it has no date; if another column has, set time = ["date", "time"]')
        else:
            raise ValueError("write it like 2024-01-31 17:00")
        if minute > 59 or second >= 61 or (hour, minute, second) > (24, 0, 0):
            raise ValueError("no day has that time")
        if not 1 <= month <= 12:
            raise ValueError("the month must be from 1 to 12")
        if not 1 <= day <= monthrange(year, month)[1]:
            raise ValueError("the day is out of range for its month")
        midnight = datetime(year, month, day, tzinfo=zone)
        return midnight + timedelta(hours=hour, minutes=minute, seconds=second)

    def _date(self, first: str, second: str, third: str | None) -> tuple[int, int, int]:
        if first.isdecimal() and len(first) == 4:
            return int(first), _month(second), int(third or 1)
        if third is None:
            raise ValueError("it has no year")
        year = int(third) + (0 if len(third) > 2 else 2000 if int(third) < 70 else 1900)
        if first.isalpha() or second.isalpha():
            day_first = second.isalpha()
        elif self.day_first is None and int(first) != int(second):
            raise ValueError(
                "either number could be the day; set day_first = true or false in [problem]"
            )
        else:
            day_first = bool(self.day_first)
        day, month = (first, second) if day_first else (second, first)
        return year, _month(month), int(day)

    def spell(self, seconds: float) -> str:
        """For a time whose own spelling is not at hand."""
        if self.style == "a number" or not self.style:
            return f"{seconds:.15g}"
        moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)
        if self._zone:
            return str(moment.astimezone(self._zone))
        return str(moment if "with a" in self.style else moment.replace(tzinfo=None))


def _of_serial(text: str) -> str:
    """With four decimals, a day's fraction tells the minute and no more."""
    days = float(text.replace(",", "."))
    unit = 60 if len(text) <= len("45592.0833") else 1
    return str(datetime(1899, 12, 30) + timedelta(seconds=unit * round(days * 86_400 / unit)))


def _extended(text: str) -> str:
    """ISO 8601's week, ordinal and compact forms, in its usual one."""
    if week := re.match(r"(\d{4})-?w(\d\d)(?:-?([1-7]))?(?!\d)", text):
        day = datetime.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1))
        text = f"{day:%Y-%m-%d}{text[week.end() :]}"
    elif ordinal := re.match(r"(\d{4})(?:-|(?=\d{3}t))(\d{3})(?=$|[t ])", text):
        day = datetime(int(ordinal[1]), 1, 1) + timedelta(int(ordinal[2]) - 1)
        if day.year != int(ordinal[1]):
            raise ValueError("the day is out of range for its year")
        text = f"{day:%Y-%m-%d}{text[ordinal.end() :]}"
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?=t\d| \d\d:)", r"\1-\2-\3", text)
    text = re.sub(r"(?<=\dt\d\d)(\d\d)(\d\d)?", lambda m: f":{m[1]}:{m[2] or '00'}", text)
    return re.sub(r"(?<=[-+]\d\d:\d\d)\[[\w/+-]+\]$", "", text)  # Java adds the zone's name


def _month(word: str) -> int:
    if word.isdecimal():
        return int(word)
    for number, name in enumerate(_MONTHS.split(), 1):
        if name.startswith(word):
            return number
    raise ValueError(f"{word!r} is no English month")


def _zone_of(text: str) -> tuple[timezone | None, str]:
    """The zone at a time's end, and the rest."""
    if not (found := _ZONE.search(text)):
        return None, text
    offset = timedelta(hours=int(found["hours"] or 0), minutes=int(found["minutes"] or 0))
    return timezone(-offset if found["sign"] == "-" else offset), text[: found.start()]


def _clock(text: str) -> tuple[int, int, float]:
    if not text:
        return 0, 0, 0
    if not (found := _CLOCK.fullmatch(re.sub(r"(?<=[ap])\.?m\.?$", "", text))):
        raise ValueError("write the hour like 17:00, and any zone like +01:00")
    hour = int(found[1])
    if found[4]:
        hour = hour % 12 + 12 * (found[4] == "p")
    return hour, int(found[2] or 0), float((found[3] or "0").replace(",", "."))
