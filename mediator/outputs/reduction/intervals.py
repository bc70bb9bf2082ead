"""The intervals of `every`, as a site's clocks and calendars have them."""

import re
from bisect import bisect_left
from datetime import date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

from mediator.model.rules import ALWAYS
from mediator.notation.amounts import parse_duration

_DAY, _HOUR = 86_400, 3600
_MONTHS = {"mo": 1, "month": 1, "quarter": 3, "y": 12, "year": 12}


class Every(NamedTuple):
    """It is so many months, or else so many seconds."""

    months: int
    seconds: int

    @staticmethod
    def parse(text: str) -> "Every":
        plain = text.strip()
        found = re.fullmatch(r"(\d{0,3}) ?([a-z]+?)s?", plain.lower())
        if found and found[2] in _MONTHS and (count := int(found[1] or 1)):
            return Every(count * _MONTHS[found[2]], 0)
        if re.fullmatch(r"\d+ ?M", plain):
            raise ValueError(f"{text!r} could be minutes or months; write one like 15min or 1mo")
        try:
            seconds = parse_duration(f"1{plain}" if plain.isalpha() else plain)
        except ValueError:
            seconds = 0
        if not 1 <= seconds <= 10_000 * _DAY or seconds % (_DAY if seconds > _DAY else 1):
            raise ValueError(
                f"{text!r} is not an interval; write one like 15m, 1h, 1d, 1w, month or year. It "
                "must be whole seconds, and above a day whole days"
            )
        return Every(0, int(seconds))

    def at(self, moment: int) -> "Every":
        """Return itself, as it holds for all dates. `Changed` does not."""
        return self

    def around(self, moment: int, zone: tzinfo) -> tuple[int, range]:
        """Return the start of the interval that holds a date, and some dates for which that is so.
        All are Unix milliseconds. Weeks start on Monday, and what is shorter than a day at midnight."""
        local = datetime.fromtimestamp(moment // 1000, zone)
        if self.months:
            number = (12 * local.year + local.month - 1) // self.months * self.months
            days = [date(each // 12, each % 12 + 1, 1) for each in (number, number + self.months)]
        elif self.seconds >= _DAY:
            step = self.seconds // _DAY
            number = (local.toordinal() - 1) // step * step + 1
            days = [date.fromordinal(each) for each in (number, number + step)]
        else:
            return self._within_day(moment, local)
        start, end = (int(datetime.combine(each, time(), zone).timestamp()) * 1000 for each in days)
        return start, range(start, end)

    def _within_day(self, moment: int, local: datetime) -> tuple[int, range]:
        """The hour that comes twice in autumn is two intervals, or lengthens one that is longer."""
        passed = local.hour * _HOUR + local.minute * 60 + local.second
        start = local - timedelta(seconds=passed % self.seconds)
        start = start.replace(fold=local.fold if self.seconds <= _HOUR else 0)
        first = int(start.timestamp())
        end = first + min(self.seconds, _DAY - passed + passed % self.seconds)
        if (
            datetime.fromtimestamp(end - 1, local.tzinfo).utcoffset()
            == start.utcoffset()
            == local.utcoffset()
        ):
            return first * 1000, range(first * 1000, end * 1000)
        return first * 1000, range(moment, moment + 1)  # The clocks change in this interval.


class Era(NamedTuple):
    """An output had these intervals before its `every` or the time zone was changed."""

    every: Every
    zone: tzinfo
    until: int
    """The first of them that was not over at the change would have started at this date."""
    changed_at: int


class Changed(NamedTuple):
    """The intervals of an output that has had others. Each date keeps those under which its row may
    have been sent, so no row replaces another or shares a record with it. The first interval after a
    change starts only where the earlier ones end."""

    eras: tuple[Era, ...]
    """The oldest comes first."""
    present: Every

    @property
    def seconds(self) -> int:
        """Return the most that any of them has."""
        return max(self.present.seconds, *(each.every.seconds for each in self.eras))

    def at(self, moment: int) -> Every:
        return next((each.every for each in self.eras if moment < each.until), self.present)

    def around(self, moment: int, zone: tzinfo) -> tuple[int, range]:
        """This is as `Every.around`. The zone is the present one."""
        every, since = self.present, ALWAYS
        for era in self.eras:
            if moment < era.until:
                every, zone = era.every, era.zone
                break
            since = era.until
        start, same = every.around(moment, zone)
        return max(start, since), range(max(same.start, since), same.stop)


Intervals = Every | Changed


@lru_cache(maxsize=256)
def end_of(start: int, every: Intervals, zone: tzinfo) -> int:
    """Return the first date after the interval that has this start."""
    found, same = every.around(start, zone)
    if every.around(same.stop, zone)[0] != found:
        return same.stop
    later = range(start, start + (every.seconds + _DAY) * 1000, 1000)
    return later[bisect_left(later, True, key=lambda each: every.around(each, zone)[0] != found)]
