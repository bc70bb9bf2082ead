"""A Data Record as named values and calibrated readings."""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from operator import call, itemgetter
from typing import Any, NamedTuple, TypeVar

from mediator.model import units
from mediator.model.elements import Element, Profile
from mediator.model.memo import Memory
from mediator.model.template import Field, Layout
from mediator.wire.ipfix import values
from mediator.wire.ipfix.times import Times
from mediator.wire.ipfix.values import Value, ValueReader

T = TypeVar("T")

_WRITTEN = Memory(2**14)
"""A sensor's converter gives few values, and calibrating one costs twenty times a look-up."""


class Column(NamedTuple):
    at: int
    """Its place among the record's values."""
    name: str
    element: Element | None
    start: int
    end: int
    decode: ValueReader
    is_opaque: bool
    """Its value is its octets in hex."""
    occurrence: int
    """Counted from 1 if the name occurs several times, else 0."""
    is_reading: bool

    @property
    def label(self) -> str:
        """Unlike the name, it tells repeated fields apart."""
        return f"{self.name}.{self.occurrence}" if self.occurrence else self.name

    def calibrate(self, value: Value) -> float | None:
        """The number of its reading, if this value gives one."""
        element = self.element
        return None if element is None or isinstance(value, str) else element.calibrate(value)


class RecordReader:
    def __init__(self, fields: Iterable[Field], find: Callable[[int, int], Element | None]) -> None:
        found = ((field, find(field.enterprise, field.number)) for field in fields)
        # Structured data has no text form (RFC 7373 section 4.11), so it is shown as unknown.
        described = [(f, None if e and e.type.endswith("List") else e) for f, e in found]
        names = [e.name if e else f"{f.enterprise}/{f.number}" for f, e in described]
        totals, seen = Counter(names), Counter[str]()
        self.columns: list[Column] = []
        at = 0
        for name, (field, element) in zip(names, described, strict=True):
            decode = values.decoder(element, field.length)
            seen[name] += 1
            self.columns.append(
                Column(
                    len(self.columns),
                    name,
                    element,
                    at,
                    at + field.length,
                    decode or bytes.hex,
                    decode is None,
                    seen[name] if totals[name] > 1 else 0,
                    bool(decode and element and element.is_reading),
                )
            )
            at += field.length
        self.times = Times([field for field, _ in described])
        self._repeated = {each.name for each in self.columns if each.occurrence and each.is_reading}
        self._index = {column.name: column.at for column in self.columns}
        codes = [values.integer_code(each.decode, each.end - each.start) for each in self.columns]
        coded = list(zip(self.columns, codes, strict=True))
        self._unpack = struct.Struct(
            "!" + "".join(code or f"{each.end - each.start}s" for each, code in coded)
        ).unpack_from
        self._decoders = [(each.at, each.decode) for each, code in coded if not code]
        self.non_integers = [at for at, _ in self._decoders]
        """The places of the values that may be something else."""

    def values(self, record: bytes) -> list[Value]:
        decoded = [*self._unpack(record)]
        for at, decode in self._decoders:
            decoded[at] = decode(decoded[at])
        return decoded

    def reading(self, at: int, decoded: Sequence[Value]) -> tuple[float, str | None] | None:
        """A column's calibrated value and unit, if it has one."""
        column = self.columns[at]
        value = column.calibrate(decoded[at])
        return None if value is None else (value, self._unit(column, decoded))

    def _unit(self, column: Column, decoded: Sequence[Value]) -> str | None:
        if (at := self._unit_at(column)) is None:
            return column.element.unit if column.element else None
        mark = str(decoded[at])
        return units.registered(mark) or mark

    def _unit_at(self, column: Column) -> int | None:
        name = column.element and column.element.unit_element
        return self._index.get(name) if name else None

    def writer(
        self,
        columns: Sequence[Column],
        prepare: Callable[[Column, str | None], Callable[[Value], T]],
    ) -> Callable[[Sequence[Value]], Iterable[T]]:
        """From a record's values to what a format writes for each of these columns.

        `prepare` does all that a column and its unit decide, and returns what does the rest for a
        value. That must depend on nothing else, as its results are remembered.
        """
        if any(self._unit_at(column) is not None for column in columns):
            prepared = lru_cache(maxsize=4 * len(columns))(
                lambda at, unit: prepare(self.columns[at], unit)
            )
            return lambda decoded: [
                prepared(each.at, self._unit(each, decoded))(decoded[each.at]) for each in columns
            ]
        writes = []
        for column in columns:
            write = prepare(column, self._unit(column, ()))
            has_few_values = column.is_reading and column.end - column.start <= 2
            writes.append(_WRITTEN.remember(write) if has_few_values else write)
        pick = picker([column.at for column in columns])
        return lambda decoded: map(call, writes, pick(decoded))

    def read(self, record: bytes) -> tuple[dict[str, Any], dict[str, Any]]:
        """The `fields` and `readings` of a JSON line."""
        decoded = self.values(record)
        fields: dict[str, Any] = {}
        readings: dict[str, Any] = {}
        for at, column in enumerate(self.columns):
            _put(fields, column, decoded[at])
            if column.is_reading and (reading := self.reading(at, decoded)):
                value, unit = reading
                _put(readings, column, {"value": value, "unit": unit} if unit else {"value": value})
            elif column.name in self._repeated:
                _put(readings, column, None)  # so that the others keep their places
        for name in self._repeated:
            if not any(readings[name]):
                del readings[name]
        return fields, readings

    def observed(self, record: bytes, arrival: int) -> dict[str, Any]:
        """The member `observed` of a JSON line, if the record has a time of its own."""
        times = self.times.of_groups(record, arrival)
        if not any(times):
            return {}
        texts = [values.observed_time(each) if each else None for each in times]
        return {"observed": texts if len(texts) > 1 else texts[0]}


def picker(places: Sequence[int]) -> Callable[[Sequence[T]], Sequence[T]]:
    """Like `itemgetter`, but also for one place or none."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


def _put(target: dict[str, Any], column: Column, value: object) -> None:
    if column.occurrence:
        target.setdefault(column.name, []).append(value)
    else:
        target[column.name] = value


@lru_cache(maxsize=256)
def reader_for(layout: Layout, profile: Profile) -> RecordReader:
    return RecordReader(layout.fields, profile.find)
