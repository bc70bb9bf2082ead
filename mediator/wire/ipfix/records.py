"""A Data Record as named values and calibrated readings."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from mediator.model import units
from mediator.model.elements import Element, Profile
from mediator.model.template import Field, Layout
from mediator.wire.ipfix import values
from mediator.wire.ipfix.times import Times
from mediator.wire.ipfix.values import Decoder, Value


class Reading(NamedTuple):
    """A calibrated value."""

    value: float
    unit: str | None


class Column(NamedTuple):
    name: str
    element: Element | None
    start: int
    end: int
    decode: Decoder
    is_opaque: bool
    """Its value is its octets in hex."""
    occurrence: int
    """Counted from 1 if the name occurs several times, else 0."""
    is_reading: bool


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
        self._index = {column.name: at for at, column in enumerate(self.columns)}

    def values(self, record: bytes) -> list[Value]:
        return [column.decode(record[column.start : column.end]) for column in self.columns]

    def reading(self, at: int, decoded: list[Value]) -> Reading | None:
        """A column's calibrated value and unit, if it has one."""
        element, raw = self.columns[at].element, decoded[at]
        if element is None or isinstance(raw, str) or (value := element.calibrate(raw)) is None:
            return None
        if element.unit_element in self._index:
            mark = str(decoded[self._index[element.unit_element]])
            return Reading(value, units.registered(mark) or mark)
        return Reading(value, element.unit)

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


def _put(target: dict[str, Any], column: Column, value: object) -> None:
    if column.occurrence:
        target.setdefault(column.name, []).append(value)
    else:
        target[column.name] = value


@lru_cache(maxsize=256)
def reader_for(layout: Layout, profile: Profile) -> RecordReader:
    return RecordReader(layout.fields, profile.find)
