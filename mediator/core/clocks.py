"""Meters whose own clocks seem wrong, with the hint that says what to set.

Judging a record takes far longer than receiving it, so a meter is judged once an hour, or once a
minute while it is in doubt: by the Data Set that has just come, and by the one before it. A meter
that delivers its log in a burst is thus judged by both ends of the burst, which do not show one
steady offset.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from mediator.core.tally import Dater
from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.meter_clock import SECOND, MeterClock
from mediator.model.state import DataSetFields
from mediator.model.template import Layout
from mediator.trouble import kinds
from mediator.wire.ipfix.times import OLDEST, has_time, times_of

_LOOK_EVERY, _LOOK_IN_DOUBT = 3_600_000, 60_000
_STEADY_AFTER = 4
"""So many of the Data Sets that are judged must show one offset in a row."""
_HOUR = 3600
_TOLERANCE = 180
_ZONES = range(-12, 15)
_OLDEST = OLDEST // SECOND
_UNIX = datetime(1970, 1, 1, tzinfo=UTC)
_KNOWN_EPOCHS = [datetime(*each, tzinfo=UTC) for each in ((2000, 1, 1), (1980, 1, 6), (1900, 1, 1))]
"""MicroPython, GPS and NTP count from these."""
_ALL_A_SECOND, _ONE_IN = 1000, 17
"""Beyond so many Data Sets in a second, only a sample is looked at."""
_START_OF_2025 = 1_735_689_600_000


@dataclass(slots=True)
class _Watch:
    """What has been seen of one meter's clock."""

    due: int = 0
    unjudged: tuple[Layout, bytes, int] | None = None
    """These are its latest records and their arrival, if they came before a look was due."""
    hours: int = 0
    streak: int = 0
    """So many Data Sets in a row were ahead by that many hours."""
    kind: kinds.Kind | None = None
    remedy: str = ""
    told: tuple[kinds.Kind, ...] = ()


class Clocks:
    """Compares the meters' own times with their arrival. It does nothing until it has been shown a
    layout with a time."""

    def __init__(self, report: Callable[..., object], date: Dater) -> None:
        self.is_needed = False
        self.earliest = _START_OF_2025
        """An arrival before this date shows that the gateway's own clock is not set."""
        self._report, self._date = report, date
        self._directory = Directory()
        self._second = self._seen = 0
        """In this second so many Data Sets have come."""
        self._watches: dict[Identity, _Watch] = {}

    def configure(self, directory: Directory) -> None:
        """Drop the verdicts on the meters whose `clock` has changed."""
        before, self._directory = self._directory, directory
        self._watches = {
            meter: watch
            for meter, watch in self._watches.items()
            if watch.kind and before.rule(meter).clock == directory.rule(meter).clock
        }

    def expect(self, layout: Layout) -> None:
        """Note that Data Sets of this layout will come."""
        self.is_needed = self.is_needed or has_time(layout)

    def forget(self, meter: Identity) -> None:
        self._watches.pop(meter, None)

    def hint(self, meter: Identity) -> tuple[kinds.Kind, str] | None:
        watch = self._watches.get(meter)
        return (watch.kind, watch.remedy) if watch and watch.kind else None

    def examine(self, data_sets: list[DataSetFields], time: int) -> None:
        if time // 1000 != self._second:
            self._second, self._seen = time // 1000, 0
        seen, self._seen = self._seen, self._seen + len(data_sets)
        if seen >= _ALL_A_SECOND:  # The sample differs each second, so that no meter is left out.
            data_sets = data_sets[(self._second - seen) % _ONE_IN :: _ONE_IN]
        last, is_timed = None, False
        for meter, _, _, layout, _, records, _, _ in data_sets:
            if layout is not last:
                last, is_timed = layout, has_time(layout)
            if not is_timed:
                continue
            if (watch := self._watches.get(meter)) is None:
                watch = self._watches[meter] = _Watch()
            if time < watch.due:
                watch.unjudged = layout, records, time
                continue
            if watch.unjudged:
                self._judge(meter, watch, *watch.unjudged)
            self._judge(meter, watch, layout, records, time)
            wait = _LOOK_IN_DOUBT if watch.kind or watch.hours else _LOOK_EVERY
            watch.due, watch.unjudged = time + wait, None
            if watch.kind and watch.kind not in watch.told:
                watch.told += (watch.kind,)
                self._report(watch.kind, meter, hint=watch.remedy)

    def _judge(
        self, meter: Identity, watch: _Watch, layout: Layout, records: bytes, time: int
    ) -> None:
        date = self._date(time)
        clock = self._directory.at(date).describe(meter).profile.clock
        if date < self.earliest or clock == MeterClock() or (clock and clock.is_ignored):
            watch.kind = None
            return
        if not (shown := _newest(layout, records)):
            return
        own = (clock.read(shown, date * 10**6) if clock else shown) // SECOND
        arrival = date // 1000
        hours = _whole_hours(own, arrival)
        watch.streak = watch.streak + 1 if hours == watch.hours else 1
        watch.hours, watch.kind = hours, None
        if not clock and (remedy := _on_date(own, arrival)):
            watch.kind, watch.remedy = kinds.CLOCK_NOT_BELIEVED, remedy
        elif hours and watch.streak >= _STEADY_AFTER:
            watch.kind, watch.remedy = kinds.CLOCK_HOURS_OUT, _on_hours(hours, clock)


def _newest(layout: Layout, records: bytes) -> int:
    """Return the latest time that the clock shows in these records, or 0. A log is in order, one
    way or the other, so its ends are enough."""
    each, times = layout.split(records), times_of(layout)
    return max((time for end in each[:1] + each[-1:] for time in times.shown(end)), default=0)


def _whole_hours(own: int, arrival: int) -> int:
    """Return by how many hours a time is ahead, or 0 unless a time zone would explain that."""
    hours = round((own - arrival) / _HOUR)
    # A meter that sends at six what it logged at midnight is not behind.
    is_logged = hours < 0 and own % _HOUR == 0
    is_whole = abs(own - arrival - hours * _HOUR) <= _TOLERANCE
    return hours if is_whole and hours in _ZONES and not is_logged else 0


def _on_hours(hours: int, clock: MeterClock | None) -> str:
    offset = f"it is {abs(hours)} h {'ahead' if hours > 0 else 'behind'}"
    if clock and clock.zone:
        return f"{offset} even in {clock.zone}; correct the zone of its clock under meters"
    return (
        f"{offset}; if it keeps local time, name its zone under meters, as in "
        "clock: {zone: Europe/Berlin}"
    )


def _on_date(own: int, arrival: int) -> str | None:
    """Return the remedy for a time that is too far from its arrival to be believed."""
    if abs(arrival - own) <= _OLDEST or abs(own) >= 2**33:
        return None
    if 0 <= own < _OLDEST:
        return "it seems to count from its last start; set its time, or clock: ignore under meters"
    if epoch := _epoch(_UNIX + timedelta(seconds=arrival - own)):
        day = epoch.date()
        return f"it seems to count from {day}; set clock: {{epoch: {day}}} under meters"
    if own > arrival:  # It may be the gateway's clock that has stood still.
        return None
    return (
        f"it says {(_UNIX + timedelta(seconds=own)).date()}; set its time, or clock: ignore under "
        "meters, or clock: trust if its readings are that old"
    )


def _epoch(start: datetime) -> datetime | None:
    """Return the epoch of a clock that, if its readings are fresh, has counted since this date."""
    for epoch in _KNOWN_EPOCHS:
        if timedelta(days=-1) <= start - epoch <= timedelta(days=31):
            return epoch
    new_year = datetime((start + timedelta(days=1)).year, 1, 1, tzinfo=UTC)
    is_near = abs(start - new_year) <= timedelta(hours=15)
    return new_year if is_near and new_year.year >= 2000 else None
