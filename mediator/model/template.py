"""Fields, layouts and the templates of a meter. All are immutable and shared between meters."""

import struct
import threading
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakValueDictionary

VARIABLE_LENGTH = 65535
FIRST_TEMPLATE_ID = 256
# The IDs above this one are kept for the mediator's own options templates.
LAST_TEMPLATE_ID = 65519
NAMED, RELAYED = "named", "relayed"
"""These stand for a dialect if a meter's readings name themselves, or if a gateway brings its records."""
SUMMARY = 0
"""The rows of `every` have this in place of a Template ID, since no meter has sent them."""

_FIELD = struct.Struct("!IHH")
_OVERHEAD = 512
_LONG_FORM = 255
"""As the length of a value, it says that the true length follows in two octets."""


class Field(NamedTuple):
    """A Field Specifier (RFC 7011 section 3.2). Enterprise 0 is IANA."""

    enterprise: int
    number: int
    length: int

    def __str__(self) -> str:
        return f"{self.enterprise}/{self.number}[{self.length}]"


class Layout:
    """The fields of a template, without its ID. It alone knows how to step through records.

    Make one with `of` or `unpack`: equal layouts are then one object, and compare with `is`.
    """

    __slots__ = ("__weakref__", "_specifiers", "packed", "record_length", "scopes")

    def __init__(self, packed: bytes) -> None:
        self.packed = packed
        """This has the fields, and for an Options Template two further octets with `scopes`."""
        end = len(packed) - len(packed) % _FIELD.size
        self._specifiers = packed[:end]
        self.scopes = int.from_bytes(packed[end:])
        """So many of the first fields are Scope Fields. Only an Options Template has any."""
        lengths = self._lengths()
        self.record_length: int = 0 if VARIABLE_LENGTH in lengths else sum(lengths)
        """Each record has so many octets. This is 0 if a field has variable length."""

    @property
    def fields(self) -> tuple[Field, ...]:
        """They are unpacked each time, for they take twenty times the memory of `packed`."""
        return tuple(map(Field._make, _FIELD.iter_unpack(self._specifiers)))

    @staticmethod
    def of(fields: Iterable[Field], scopes: int = 0) -> "Layout":
        packed = b"".join(_FIELD.pack(*field) for field in fields)
        return Layout.unpack(packed + scopes.to_bytes(2) if scopes else packed)

    @staticmethod
    def unpack(packed: bytes) -> "Layout":
        with _lock:
            layout = _layouts.get(packed)
            if layout is None:
                layout = _layouts[packed] = Layout(packed)
            return layout

    def count(self, records: bytes) -> int:
        """Return how many records these octets hold."""
        if self.record_length:
            return len(records) // self.record_length
        return len(self.split(records))

    def split(self, records: bytes) -> list[bytes]:
        """Return each record by itself."""
        step = self.record_length
        if not step:
            ends = [0, *(spans[-1].stop for spans in self.walk(records))]
            return [records[start:end] for start, end in pairwise(ends)]
        if len(records) == step:
            return [records]
        return [records[start : start + step] for start in range(0, len(records), step)]

    def between(self, records: bytes, start: int, end: int) -> bytes:
        """Return the records from index `start` up to index `end`. Neither may be negative."""
        if step := self.record_length:
            return records[start * step : end * step]
        return b"".join(self.split(records)[start:end])

    def start_of_last(self, records: bytes | bytearray, count: int) -> int:
        """Return where the last `count` records start, or 0 if there are no more than that."""
        if step := self.record_length:
            return max(0, len(records) - count * step)
        ends = [spans[-1].stop for spans in self.walk(records)]
        return ends[-count - 1] if len(ends) > count else 0

    def spans(self, record: bytes) -> list[slice]:
        """Return where the value of each field lies in one record."""
        return _spans(self._lengths(), record, 0)

    def walk(self, content: bytes | bytearray) -> Iterator[list[slice]]:
        """Yield, for each record of a Set, where its values lie (RFC 7011 section 7).

        What is too short for another record is padding. Raises ValueError if the content ends
        inside a record.
        """
        lengths = self._lengths()
        shortest = sum(lengths) - lengths.count(VARIABLE_LENGTH) * (VARIABLE_LENGTH - 1)
        at = 0
        while len(content) - at >= max(shortest, 1):
            spans = _spans(lengths, content, at)
            at = spans[-1].stop
            if at > len(content):
                raise ValueError("the content ends inside a record")
            yield spans

    def _lengths(self) -> list[int]:
        return [length for _, _, length in _FIELD.iter_unpack(self._specifiers)]

    def __str__(self) -> str:
        return " ".join(map(str, self.fields))


def _spans(lengths: list[int], content: bytes | bytearray, at: int) -> list[slice]:
    spans = []
    for declared in lengths:
        length = declared
        if declared == VARIABLE_LENGTH:
            length, at = int.from_bytes(content[at : at + 1]), at + 1
            if length == _LONG_FORM:
                length, at = int.from_bytes(content[at : at + 2]), at + 2
        spans.append(slice(at, at + length))
        at += length
    return spans


_layouts: WeakValueDictionary[bytes, Layout] = WeakValueDictionary()
_lock = threading.Lock()  # The store's thread makes layouts and templates too.


class Templates:
    """The templates that one sender has announced, by IPFIX Template ID with the newest ID last."""

    __slots__ = ("__weakref__", "dialect", "layouts", "size")

    def __init__(self, dialect: str | None, layouts: Mapping[int, Layout]) -> None:
        self.dialect = dialect
        self.layouts = layouts
        self.size = sum(_OVERHEAD + len(layout.packed) for layout in layouts.values())
        """They take about this many octets of memory."""

    @staticmethod
    def of(dialect: str | None, layouts: Mapping[int, Layout]) -> "Templates":
        """Meters with the same firmware share one object."""
        with _lock:
            key = dialect, *layouts, *layouts.values()
            return _templates.get(key) or _templates.setdefault(
                key, Templates(dialect, {**layouts})
            )


_templates: WeakValueDictionary[object, Templates] = WeakValueDictionary()
NO_TEMPLATES = Templates(None, {})
