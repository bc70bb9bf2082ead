"""The one way from a record's octets to its readings.

Every format, the status page, Home Assistant and `decode` get their readings here. `readings_of`
says which readings a field gives, and `Element.calibrate` gives each its number. So a reading that
is derived from a field is added in those two functions, and then shows everywhere.

`Decoder.readings` is the plain way to decode. `writer` and `rows` give the same readings faster, in
a view's own form. Property tests hold each format to the plain way.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import repeat
from operator import call
from typing import Any, NamedTuple, TypeVar

from mediator.model import units
from mediator.model.derived import Alarm, Bit, Total, label
from mediator.model.elements import Element, Profile, made_once
from mediator.model.memo import Memory
from mediator.model.reading import Reading
from mediator.model.template import Layout
from mediator.wire.ipfix.records import Column, Finder, RecordReader, picker
from mediator.wire.ipfix.values import Value

T = TypeVar("T")

_PLAIN_TOTAL = Total()
_WRITTEN = Memory(2**14)
"""A sensor's converter gives few values, and calibrating one costs twenty times a look-up."""


def readings_of(element: Element, total: Total = _PLAIN_TOTAL) -> list[Element]:
    """Return an element for each reading that a field of this element gives. Each has the name,
    the unit and the calibration of its reading. `total` is for a counter that has one."""
    found = [element] if element.is_reading else []
    if not (element.total or element.bits or element.alarms):
        return found
    source = replace(element, total=None, bits=(), alarms=(), auxiliary=False)
    if element.total:
        found.append(
            replace(source, name=element.total, semantics="totalCounter", derivation=total)
        )
    binary = replace(source, semantics="quantity", unit=None, is_binary=True)
    marks: tuple[Bit | Alarm, ...] = (*element.bits, *element.alarms)
    return found + [replace(binary, name=each.name, derivation=each) for each in marks]


class Channel(NamedTuple):
    """One series that a layout gives: a reading, or else a field as it was sent."""

    column: Column
    """Its values come from this field."""
    reading: Element | None
    suffix: str = ""
    """This keeps its label apart from that of a repeated field, if it is called like one."""

    @property
    def name(self) -> str:
        return self.reading.name if self.reading else self.column.name

    @property
    def label(self) -> str:
        """Unlike the name, this tells repeated fields apart."""
        return label(self.name, self.column.occurrence) + self.suffix

    def number(self, value: Value) -> float | None:
        """Return the calibrated number for a value of its field, or None if there is none."""
        if self.reading is None:
            return None
        if isinstance(value, str):
            # RFC 7011 has 2 for false, but most firmware sends 0.
            return 0 if value == "00" and self.reading.type == "boolean" else None
        return self.reading.calibrate(value)

    def numbering(self) -> Callable[[Any], float | None]:
        """Return `number`, or something faster that gives the same."""
        if self.reading and "signed" in self.reading.type:
            return self.reading.calibration(self.column.length)
        return self.number


Prepare = Callable[[Channel, str | None], Callable[[float], T]]
"""Given a channel and its unit, it returns what turns a calibrated number into a view's form."""
Rows = Callable[[bytes, int], Iterable[tuple[int, T]]]
"""Given a record and its arrival time, it gives each reading's Unix nanoseconds and its form."""


class Decoder:
    """Decodes the records of one layout under one profile. Get one from `decoder_for`."""

    def __init__(self, layout: Layout, profile: Profile, find: Finder | None = None) -> None:
        """`find` may know more elements than the profile, as from a file's type records."""
        self.fields = RecordReader(layout, find or profile.find, profile.clock)
        columns = self.fields.columns
        self.channels = _apart([each for one in columns for each in _channels(one, profile)])
        """Each field has at least one, and they are in the order of the record."""
        self.measured = [each for each in self.channels if each.reading]

    def readings(self, record: bytes, arrival: int) -> list[Reading]:
        """Return one reading for each of `measured`. `arrival` is in Unix milliseconds."""
        values, times = self.fields.values(record), self.times(record, arrival)
        found = []
        for channel in self.measured:
            at, element = channel.column.at, channel.reading
            assert element
            number, unit = channel.number(values[at]), self.unit(channel, values)
            found.append(Reading(times[at], channel.label, element, number, unit))
        return found

    def times(self, record: bytes, arrival: int) -> list[int]:
        """Return when each field was measured, in Unix nanoseconds."""
        times = self.fields.times
        return times.of_fields(times.of_groups(record, arrival), arrival)

    @property
    def has_own_units(self) -> bool:
        """Tell whether a reading's unit may differ from one record to the next."""
        return any(self._unit_at(each) is not None for each in self.measured)

    def unit(self, channel: Channel, values: Sequence[Value]) -> str | None:
        if (at := self._unit_at(channel)) is not None:
            mark = str(values[at])
            return units.registered(mark) or mark
        return channel.reading.unit if channel.reading else None

    def _unit_at(self, channel: Channel) -> int | None:
        """Return the place of the field that holds a reading's unit, if the record has one."""
        name = channel.reading.unit_element if channel.reading else None
        columns = self.fields.by_name.get(name or "")
        return columns[-1].at if columns else None

    def writer(
        self,
        channels: Sequence[Channel],
        prepare: Callable[[Channel, str | None], Callable[[Value], T]],
    ) -> Callable[[Sequence[Value]], Iterable[T]]:
        """Return what turns a record's values into a view's form for each of these channels.

        `prepare` does all that a channel and its unit decide, and returns what does the rest for a
        value. That must depend on nothing else, as its results are remembered.
        """
        pick = picker([each.column.at for each in channels])
        if any(self._unit_at(each) is not None for each in channels):
            prepared = lru_cache(maxsize=4 * len(channels))(
                lambda index, unit: prepare(channels[index], unit)
            )
            return lambda values: [
                prepared(index, self.unit(each, values))(values[each.column.at])
                for index, each in enumerate(channels)
            ]
        writes = []
        for channel in channels:
            write = prepare(channel, self.unit(channel, ()))
            has_few_values = channel.reading and channel.column.length <= 2
            writes.append(_WRITTEN.remember(write) if has_few_values else write)
        return lambda values: map(call, writes, pick(values))

    def rows(self, prepare: Prepare[T], failed: Callable[[Channel, str | None], T]) -> Rows[T]:
        """Return `readings` for a view that has a row for each. `failed` gives the form of a
        reading that has no number."""

        def calibrated(channel: Channel, unit: str | None) -> Callable[[Value], T]:
            form, nothing = prepare(channel, unit), failed(channel, unit)
            number_of = channel.numbering()

            def write(value: Value) -> T:
                number = number_of(value)
                return nothing if number is None else form(number)

            return write

        write, values = self.writer(self.measured, calibrated), self.fields.values
        if not self.fields.times:
            return lambda record, arrival: zip(repeat(arrival * 10**6), write(values(record)))
        pick = picker([each.column.at for each in self.measured])

        def with_own_times(record: bytes, arrival: int) -> Iterable[tuple[int, T]]:
            return zip(pick(self.times(record, arrival)), write(values(record)), strict=True)

        return with_own_times


def _channels(column: Column, profile: Profile) -> list[Channel]:
    readings = []
    if column.element and not column.is_opaque:
        own = label(column.element.total or "", column.occurrence)
        total = profile.totals.get(own, _PLAIN_TOTAL)
        carry = dict(profile.carries).get(column.at, 0)
        readings = readings_of(column.element, total._replace(carry=carry))
    channels = [Channel(column, each) for each in readings]
    if column.element not in readings:
        channels.insert(0, Channel(column, None))
    return channels


def _apart(channels: list[Channel]) -> list[Channel]:
    """Give a field that is called `level.1` another label, if `level` is repeated beside it."""
    labels = {each.label for each in channels}
    numbered = {each.label for each in channels if each.column.occurrence}
    for at, channel in enumerate(channels):
        if not channel.column.occurrence and channel.label in numbered:
            suffix = "_"
            while channel.label + suffix in labels:
                suffix += "_"
            channels[at] = channel._replace(suffix=suffix)
    return channels


@made_once
def decoder_for(layout: Layout, profile: Profile) -> Decoder:
    return Decoder(layout, profile)
