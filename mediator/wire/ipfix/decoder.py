"""One reading, one row: a record's calibrated values, each with its time, name and unit."""

from collections.abc import Callable, Iterable
from itertools import repeat
from typing import TypeVar

from mediator.wire.ipfix.records import Column, RecordReader, picker
from mediator.wire.ipfix.values import Value

T = TypeVar("T")

Prepare = Callable[[Column, str | None], Callable[[float], T]]
"""From a column and its unit to what turns a calibrated value into a view's own form."""
Rows = Callable[[bytes, int], Iterable[tuple[int, T]]]
"""From a record and its arrival time to each reading's time, in Unix nanoseconds, and its form."""


def reading_rows(
    reader: RecordReader, prepare: Prepare[T], failed: Callable[[Column, str | None], T]
) -> Rows[T] | None:
    """The work that a layout and a profile decide is done here, once. None if they give no readings.
    `failed` is the form of a value that has no result."""

    def calibrated(column: Column, unit: str | None) -> Callable[[Value], T]:
        form, nothing = prepare(column, unit), failed(column, unit)
        return lambda value: (
            nothing if (number := column.calibrate(value)) is None else form(number)
        )

    if not (columns := [column for column in reader.columns if column.is_reading]):
        return None
    write, values, times = reader.writer(columns, calibrated), reader.values, reader.times
    if not times:
        return lambda record, arrival: zip(repeat(arrival * 10**6), write(values(record)))
    pick = picker([column.at for column in columns])

    def with_own_times(record: bytes, arrival: int) -> Iterable[tuple[int, T]]:
        own = times.of_fields(times.of_groups(record, arrival), arrival)
        return zip(pick(own), write(values(record)), strict=True)

    return with_own_times
