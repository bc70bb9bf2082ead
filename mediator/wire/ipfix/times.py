"""When a record's values were measured, by its observationTime elements."""

import struct
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

from mediator.model.groups import find_groups
from mediator.model.meter_clock import SECOND, MeterClock
from mediator.model.template import Field, Layout
from mediator.wire.ipfix.values import ntp_time

_MILLISECOND = 10**6
_READERS: dict[Field, Callable[[bytes], int]] = {
    Field(0, 322, 4): lambda octets: int.from_bytes(octets) * SECOND,
    Field(0, 323, 8): lambda octets: int.from_bytes(octets) * _MILLISECOND,
    Field(0, 324, 8): lambda octets: ntp_time(octets, 6) * 1000,
    Field(0, 325, 8): lambda octets: ntp_time(octets, 9),
}
TIME_FIELDS = frozenset(_READERS)
_EARLIEST = 2**28 * SECOND
"""This is in 1978. What is earlier is an uptime, as in SenML."""
_LATEST = 2**32 * SECOND
_DAY = 86400 * SECOND
OLDEST = 400 * _DAY
"""A time that lies further before its arrival is from a clock that was never set, or has another
epoch."""


class Times:
    """Each group of a repeated field list has its own time. Other records are one group."""

    def __init__(self, layout: Layout, clock: MeterClock | None = None) -> None:
        fields, self._clock = layout.fields, clock
        clocks = [at for at, field in enumerate(fields) if field in TIME_FIELDS]
        if clock and clock.is_ignored:
            clocks = []
        groups = _groups(fields, clocks)
        self.group_of = [
            next((number for number, group in enumerate(groups) if at in group), None)
            for at in range(len(fields))
        ]
        """This has each field's group, or None if no time is known to be the field's own."""
        self._layout = layout
        self._spans = layout.spans(b"") if layout.record_length else None
        """If all records have one length, their values always lie in these places."""
        finest_first = sorted(clocks, key=lambda at: -fields[at].number)
        self._clocks = [
            [(_READERS[fields[at]], at) for at in finest_first if at in group] for group in groups
        ]

    def __bool__(self) -> bool:
        return bool(self._clocks)

    def of_groups(self, record: bytes, arrival: int) -> list[int | None]:
        """Return each group's time in Unix nanoseconds, or None for what is no plausible date.
        `arrival` is in milliseconds."""
        arrived = arrival * _MILLISECOND
        # A gateway whose own clock is not set cannot say that a time is ahead.
        latest = arrived + _DAY if arrived >= _EARLIEST else _LATEST
        found: list[int | None] = []
        spans = self._spans or self._layout.spans(record)
        for clocks in self._clocks:
            for read, at in clocks:
                octets = record[spans[at]]
                time = self._believed(read(octets), arrived) if octets.strip(b"\xff") else None
                if time and time <= latest:
                    found.append(time)
                    break
            else:
                found.append(None)
        return found

    def shown(self, record: bytes) -> list[int]:
        """Return the times in a record as its clock shows them, whether plausible or not."""
        spans = self._spans or self._layout.spans(record)
        fields = ((read, record[spans[at]]) for clocks in self._clocks for read, at in clocks)
        return [read(octets) for read, octets in fields if any(octets) and octets.strip(b"\xff")]

    def shown_in_all(self, records: bytes) -> Iterator[int]:
        """Yield what `shown` gives for each of many records, in any order."""
        if not self._spans:
            for record in self._layout.split(records):
                yield from self.shown(record)
            return
        for read, at in (each for clocks in self._clocks for each in clocks):
            start, stop = self._spans[at].start, self._spans[at].stop
            form = f"{start}x{stop - start}s{self._layout.record_length - stop}x"
            column = {octets for (octets,) in struct.iter_unpack(form, records)}
            yield from map(read, column - {bytes(stop - start), b"\xff" * (stop - start)})

    def _believed(self, shown: int, arrived: int) -> int | None:
        """Return the date that a clock's time stands for, unless it is an uptime or too old."""
        if not self._clock:
            return shown if shown >= _EARLIEST and shown >= arrived - OLDEST else None
        if not 0 < shown < _LATEST:
            return None
        time = self._clock.read(shown, arrived)
        # With a recent epoch a small number is a date. With an old one, the clock has restarted.
        is_uptime = shown < _EARLIEST and time < max(arrived - OLDEST, _EARLIEST)
        return None if is_uptime or time <= 0 else time

    def of_fields(self, times: Sequence[int | None], arrival: int) -> list[int]:
        """Give each field the time of its group, or else the arrival time."""
        arrived = arrival * _MILLISECOND
        return [arrived if group is None else times[group] or arrived for group in self.group_of]


@lru_cache(maxsize=256)
def times_of(layout: Layout) -> Times:
    """Return what reads a layout's times as they are shown, with no meter's `clock`."""
    return Times(layout)


@lru_cache(maxsize=1024)
def has_time(layout: Layout) -> bool:
    return not TIME_FIELDS.isdisjoint(layout.fields)


def _groups(fields: Sequence[Field], clocks: list[int]) -> Sequence[Sequence[int]]:
    if not clocks:
        return []
    kinds = [field[:2] for field in fields]
    counts = Counter(kinds)
    if len(clocks) == 1 or len(counts) == len(kinds):
        return [range(len(fields))]
    commonest = max((kinds[at] for at in clocks), key=counts.__getitem__)
    anchors = [at for at in clocks if kinds[at] == commonest or counts[commonest] == 1]
    if groups := find_groups(kinds, anchors):
        return groups
    # As in time, time, value, value: the nth time goes with the nth of what occurs as often.
    members: list[list[int]] = [[at] for at in anchors]
    seen = Counter[tuple[int, int]]()
    for at, kind in enumerate(kinds):
        if counts[kind] == len(anchors) and at not in anchors:
            members[seen[kind]].append(at)
            seen[kind] += 1
    return members
