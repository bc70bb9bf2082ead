"""Dates and time zones as people type them."""

import contextlib
import re
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from mediator.notation.amounts import parse_duration
from mediator.notation.settings import near

_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio januari",
    "february februar février febrero febbraio februari",
    "march märz mrz mars marzo maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august août agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember décembre diciembre dicembre",
)
"""These are English, German, French, Spanish, Italian and Dutch."""

# Each spelling of a day comes with the orders in which people mean its year, month and day.
_DAYS = (
    (r"(\d{4})[-/.] ?(\d\d?)[-/.] ?(\d\d?)\.?", ("ymd",)),
    (r"((?:19|20)\d\d)(\d\d)(\d\d)", ("ymd",)),
    (r"(\d\d?)\. ?(\d\d?)\. ?(\d{4}|\d\d)\.?", ("dmy",)),
    (r"(\d\d?)[-/](\d\d?)[-/](\d{4})", ("dmy", "mdy")),
    (r"(\d\d?)[-/](\d\d?)[-/](\d\d)", ("dmy", "mdy", "ymd")),
    (r"(\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?([^\W\d]{3,})\.?,?[-/ ]?(\d{4}|\d\d)", ("dmy",)),
    (r"([^\W\d]{3,})\.?[- ](\d\d?)(?:st|nd|rd|th)?(?:, ?|[- ])(\d{4}|\d\d)", ("mdy",)),
    (r"(\d{4})[-/ ]([^\W\d]{3,})[-/ ](\d\d?)", ("ymd",)),
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = (
    r"(?:(?:t|,? )(?P<hour>\d\d?)(?=:| ?[ap])"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?)?"
)
_LAST_SHORT_YEAR = 68
"""Programs disagree about the century of a later year that has only two digits."""


def parse_zone(text: str) -> tzinfo:
    """Read the name of a time zone, in any case."""
    text = text.strip()
    if text.upper() == "UTC":
        return UTC
    with contextlib.suppress(KeyError, ValueError, OSError):
        return ZoneInfo(text)
    zones = {each.lower(): each for each in available_timezones()}
    if known := zones.get(text.lower().replace(" ", "_")):
        return ZoneInfo(known)
    cities = [each for key, each in zones.items() if key.endswith(f"/{text.lower()}")]
    close = min(cities, key=len, default=None) or near(text, zones.values())
    hint = f"did you mean {close}?" if close else "write one like Europe/Berlin"
    raise ValueError(f"{text!r} is not a time zone; {hint}")


def parse_date(text: str) -> datetime:
    """Read a date in any usual spelling, perhaps with a time and an offset from UTC. One that may
    mean two different days is refused."""
    plain = " ".join(text.lower().split())
    for pattern, orders in _DAYS:
        if not (found := re.fullmatch(_WEEKDAY + pattern + _TIME, plain)):
            continue
        meanings = (_day(dict(zip(order, found.groups(), strict=False))) for order in orders)
        days = list(dict.fromkeys(filter(None, meanings)))
        if len(days) > 1:
            choices = " or ".join(map(str, days))
            raise ValueError(f"{text!r} can be read in more than one way; write {choices}")
        with contextlib.suppress(ValueError):
            if days:
                return datetime.combine(days[0], _time(found))
    hint = ""
    if re.fullmatch(r"\d{5}([.,]\d+)?", plain):
        hint = "; if it is a spreadsheet's count of days, format the cell as a date"
    raise ValueError(f"{text!r} is not a date, such as 2026-11-03 or 2026-11-03 10:00{hint}")


def _day(parts: dict[str, str]) -> date | None:
    """Return the day that has this `y`, `m` and `d`, if there is one."""
    year = int(parts["y"])
    if len(parts["y"]) < 4:
        if len(parts["y"]) < 2 or year > _LAST_SHORT_YEAR:
            return None
        year += 2000
    try:
        return date(year, _month(parts["m"]), int(parts["d"]))
    except ValueError:
        return None


def _month(text: str) -> int:
    """Read a number, a name, or the start of a name. Raises ValueError."""
    if text.isdecimal():
        return int(text)
    (month,) = (at for at, names in enumerate(_MONTH_NAMES, 1) if f" {text}" in f" {names}")
    return month


def _time(found: re.Match[str]) -> time:
    """Return the time of day that `_TIME` has matched, or midnight. Raises ValueError."""
    hour, minute, second, hours, minutes = (
        int(found[part] or 0) for part in ("hour", "minute", "second", "hours", "minutes")
    )
    if found["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("no such hour has AM or PM")
        hour = hour % 12 + 12 * (found["half"] == "p")
    zone = None
    if found["utc"] or found["sign"]:
        offset = timedelta(hours=hours, minutes=minutes)
        zone = timezone(-offset if found["sign"] == "-" else offset)
    return time(hour, minute, second, int((found["fraction"] or "").ljust(6, "0")[:6]), zone)


def in_milliseconds(moment: datetime, zone: tzinfo) -> int:
    """Return a date as Unix milliseconds, in whole seconds. One without an offset is in the zone."""
    if moment.tzinfo is None:
        first, second = (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
        if first.utcoffset() != second.utcoffset():
            comes = "comes twice" if first.timestamp() < second.timestamp() else "does not come"
            raise ValueError(
                f"{moment:%Y-%m-%d %H:%M} {comes} in {zone}, as the clocks change; "
                f"add its offset, as in {first.isoformat(' ', 'minutes')}"
            )
        moment = first
    return int(moment.timestamp()) * 1000


class Moment(NamedTuple):
    """A date, or else a time that lies so many seconds back from now."""

    when: datetime | None
    back: float = 0

    @staticmethod
    def parse(text: str) -> "Moment":
        """A month or a year stands for its start."""
        plain = text.strip()
        if plain.lower() == "now":
            return Moment(None)
        if found := re.fullmatch(r"((?:19|20)\d\d)(?:-(0?[1-9]|1[0-2]))?", plain):
            return Moment(datetime(int(found[1]), int(found[2] or 1), 1))
        if re.search(r"\d ?M$", plain):
            raise ValueError(f"{text!r} could be minutes or months; write one like 30min or 90d")
        with contextlib.suppress(ValueError):
            if plain[-1:].isalpha():  # A bare number is more likely a slip than seconds.
                return Moment(None, parse_duration(plain.removeprefix("-").removesuffix(" ago")))
        try:
            return Moment(parse_date(plain))
        except ValueError as error:
            if "is not a date" not in str(error):
                raise
        raise ValueError(
            f"{text!r} is not a time; write a date such as 2026-11-03 or 2026-11-03 10:00, or a "
            "duration back from now such as 30d"
        )

    def date(self, now: int, zone: tzinfo) -> int:
        """Return it as Unix milliseconds, like `now`. Raises ValueError."""
        if self.when is None:
            return max(0, now - int(self.back * 1000))
        return in_milliseconds(self.when, zone)
