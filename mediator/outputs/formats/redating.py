"""Giving a record's own time fields the time that this gateway gives its readings.

The next gateway knows neither a meter's `clock` nor when its record arrived here. So a local time
leaves as UTC, and a time that is not believed gives way to the arrival. The fields stay in their
places, since each group of a repeated field list has its own time.
"""

from functools import lru_cache

from mediator.model.directory import Directory
from mediator.model.meter_clock import SECOND, MeterClock
from mediator.model.state import DataSet
from mediator.model.template import Field, Layout
from mediator.wire.ipfix.messages import OBSERVATION_TIME_MILLISECONDS
from mediator.wire.ipfix.times import TIME_FIELDS, Times, has_time
from mediator.wire.ipfix.values import NTP_TO_UNIX

_SECONDS, _MICROSECONDS = Field(0, 322, 4), Field(0, 324, 8)
_IGNORED_BITS = 2**11 - 1
"""A time in microseconds does not use these (RFC 7011 section 6.1.9)."""


@lru_cache(maxsize=1024)
def _plan_for(layout: Layout, clock: MeterClock | None) -> tuple[Times, Layout]:
    """Return what reads the times, and the layout to leave with. Seconds become milliseconds, which
    an arrival needs. Beside a finer time they stay, or the groups would be told differently."""
    fields = layout.fields
    if TIME_FIELDS.intersection(fields) == {_SECONDS}:
        fields = tuple(OBSERVATION_TIME_MILLISECONDS if f == _SECONDS else f for f in fields)
    return Times(layout, clock), Layout.of(fields, layout.scopes)


def _written(field: Field, time: int) -> bytes:
    """Return Unix nanoseconds as the value of a time field."""
    if field == OBSERVATION_TIME_MILLISECONDS:
        return (time // 10**6).to_bytes(8)
    seconds, part = divmod(time, SECOND)
    if field == _SECONDS:
        return (seconds % 2**32).to_bytes(4)
    fraction = (part * 2**32 + SECOND // 2) // SECOND
    if field == _MICROSECONDS:
        fraction &= ~_IGNORED_BITS
    return ((seconds + NTP_TO_UNIX) % 2**32).to_bytes(4) + fraction.to_bytes(4)


def redated(data_set: DataSet, arrival: int, directory: Directory) -> DataSet:
    """One that has no time fields, or has a field of variable length, is returned as it is."""
    if not (has_time(data_set.layout) and data_set.layout.record_length):
        return data_set
    clock = directory.at(arrival).describe(data_set.meter).profile.clock
    times, layout = _plan_for(data_set.layout, clock)
    spans, values = data_set.layout.spans(b""), []
    for record in data_set.split():
        dates = times.of_fields(times.of_groups(record, arrival), arrival)
        for field, span, date in zip(layout.fields, spans, dates, strict=True):
            values.append(_written(field, date) if field in TIME_FIELDS else record[span])
    return data_set._replace(layout=layout, records=b"".join(values))
