"""Dates and time zones as people type them."""

import contextlib
import re
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from mediator.notation.settings import near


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
    """Read a date, perhaps with a time and an offset from UTC."""
    try:
        if re.match(r"\s*\d{4}-\d\d-\d\d", text):
            return datetime.fromisoformat(text.strip())
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a date, such as 2026-11-03 or 2026-11-03 10:00")


def in_milliseconds(date: datetime, zone: tzinfo) -> int:
    """Return a date as Unix milliseconds, in whole seconds. One without an offset is in the zone."""
    if date.tzinfo is None:
        first, second = (date.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
        if first.utcoffset() != second.utcoffset():
            does = "come twice" if first.timestamp() < second.timestamp() else "not come"
            raise ValueError(
                f"{date:%Y-%m-%d %H:%M} does {does} in {zone}, as the clocks change; "
                f"add its offset, as in {first.isoformat(' ', 'minutes')}"
            )
        date = first
    return int(date.timestamp()) * 1000
