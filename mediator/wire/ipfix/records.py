"""A Data Record as named values, just as they were sent. `decoder.py` makes readings of them."""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from mediator.model.elements import Element
from mediator.model.meter_clock import MeterClock
from mediator.model.template import Layout
from mediator.wire.ipfix import values
from mediator.wire.ipfix.times import Times
from mediator.wire.ipfix.values import Value, ValueReader

T = TypeVar("T")

Finder = Callable[[int, int], Element | None]
"""It finds an element by its enterprise and number, as `Profile.find` does."""


class Column(NamedTuple):
    """One field of a layout, with what is known of it."""

    at: int
    """This is its place among the record's values."""
    name: str
    element: Element | None
    length: int
    decode: ValueReader
    is_opaque: bool
    """It cannot be read as its type, or has none, so its value is its octets in hex."""
    occurrence: int
    """This counts from 1 if the name occurs several times, and is 0 otherwise."""


class RecordReader:
    """Reads the values and the times in the records of one layout."""

    def __init__(self, layout: Layout, find: Finder, clock: MeterClock | None = None) -> None:
        self._layout = layout
        self.columns = _columns(layout, find)
        self.by_name: dict[str, list[Column]] = {}
        for column in self.columns:
            self.by_name.setdefault(column.name, []).append(column)
        self.times = Times(layout, clock)
        # One call of `struct` reads all the integers, and cuts out the other values.
        codes = [values.integer_code(each.decode, each.length) for each in self.columns]
        coded = list(zip(self.columns, codes, strict=True))
        self._unpack = struct.Struct(
            "!" + "".join(code or f"{each.length}s" for each, code in coded)
        ).unpack_from
        self._decoders = [(each.at, each.decode) for each, code in coded if not code]
        self.non_integers = [at for at, _ in self._decoders]
        """The values in these places may be something other than an integer."""

    def integer_at(self, at: int) -> Callable[[bytes], tuple[int]] | None:
        """Return what reads that one field, if it is an integer in a record of fixed length."""
        column = self.columns[at]
        code = values.integer_code(column.decode, column.length)
        before = sum(each.length for each in self.columns[:at])
        is_fixed = code and self._layout.record_length
        return struct.Struct(f"!{before}x{code}").unpack_from if is_fixed else None

    def reader_of(self, places: Iterable[int]) -> Callable[[bytes], Sequence[Any]]:
        """Return what is like `values` in these places. It may leave the other fields undecoded."""
        is_plain = self._layout.record_length and set(places).isdisjoint(self.non_integers)
        return self._unpack if is_plain else self.values

    def values(self, record: bytes) -> list[Value]:
        if not self._layout.record_length:
            spans = self._layout.spans(record)
            return [each.decode(record[spans[each.at]]) for each in self.columns]
        decoded = [*self._unpack(record)]
        for at, decode in self._decoders:
            decoded[at] = decode(decoded[at])
        return decoded


def _columns(layout: Layout, find: Finder) -> list[Column]:
    columns = []
    for at, field in enumerate(layout.fields):
        element = find(field.enterprise, field.number)
        if element and element.type.endswith("List"):
            element = None  # Structured data has no text form (RFC 7373 section 4.11).
        name = element.name if element else f"{field.enterprise}/{field.number}"
        decode = values.decoder(element, field.length)
        columns.append(Column(at, name, element, field.length, decode or bytes.hex, not decode, 0))
    totals, seen = Counter(each.name for each in columns), Counter[str]()
    for column in columns:
        seen[column.name] += 1
        if totals[column.name] > 1:
            columns[column.at] = column._replace(occurrence=seen[column.name])
    return columns


def picker(places: Sequence[int]) -> Callable[[Sequence[T]], Sequence[T]]:
    """Return an `itemgetter` that gives a sequence even for one place or none."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))
