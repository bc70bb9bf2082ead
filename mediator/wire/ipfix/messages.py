"""Writing IPFIX (RFC 7011 section 3), with the options records of RFC 5610 and RFC 7119."""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

from mediator.model.elements import SEMANTICS, TYPE_LENGTHS, TYPES, Element, is_misused
from mediator.model.instrument import DEFAULT_ENTERPRISE
from mediator.model.template import VARIABLE_LENGTH, Field, Layout

VERSION = 10
TEMPLATE_SET, OPTIONS_TEMPLATE_SET = 2, 3
MAX_MESSAGE = 65535

HEADER = struct.Struct("!HHIII")
"""It holds the Version, Length, Export Time, Sequence Number and Observation Domain ID."""
SET_HEADER = struct.Struct("!HH")
DATA_HEADER = struct.Struct("!HHIIIHH")
"""These are both headers of a message with one Set."""

OBSERVATION_DOMAIN_ID = Field(0, 149, 4)
OBSERVATION_TIME_SECONDS = Field(0, 322, 4)
OBSERVATION_TIME_MILLISECONDS = Field(0, 323, 8)
COLLECTION_TIME_MILLISECONDS = Field(0, 258, 8)
ORIGINAL_EXPORTER_IPV4_ADDRESS = Field(0, 403, 4)
ORIGINAL_EXPORTER_IPV6_ADDRESS = Field(0, 404, 16)

# The fields of a type record, in the order of RFC 5610 table 4.
ELEMENT_ID, ENTERPRISE, DATA_TYPE, ELEMENT_SEMANTICS, UNITS = 303, 346, 339, 344, 345
RANGE_BEGIN, RANGE_END, NAME, DESCRIPTION = 342, 343, 341, 340

_MISUSED, _MISFIT = 16384, 24576
_TYPE_RECORD, _RANGE = struct.Struct("!HIBBH"), struct.Struct("!QQ")
_IPFIX_UNITS = {"bit": 1, "B": 2, "s": 5, "ms": 6}


class OptionsTemplate(NamedTuple):
    id: int
    set: bytes


def write_set(set_id: int, content: bytes) -> bytes:
    return SET_HEADER.pack(set_id, SET_HEADER.size + len(content)) + content


def write_message(export_time: int, sequence: int, domain: int, sets: bytes) -> bytes:
    length = HEADER.size + len(sets)
    return HEADER.pack(VERSION, length, export_time, sequence & 0xFFFFFFFF, domain) + sets


@lru_cache(maxsize=256)
def data_message(
    export_time: int, template_id: int, size: int
) -> tuple[Callable[[bytes, int, int, bytes, bytes], bytes], bytes, bytes]:
    """Prepare messages of one Data Set with so many octets of records. Return a function, a start
    and a Set Header. The function takes the start, the Sequence Number, the domain, the Set Header
    and the records."""
    header = DATA_HEADER.pack(
        VERSION, DATA_HEADER.size + size, export_time, 0, 0, template_id, SET_HEADER.size + size
    )
    return struct.Struct(f"!8sII4s{size}s").pack, header[:8], header[HEADER.size :]


def _specifiers(fields: Iterable[Field]) -> bytes:
    return b"".join(
        struct.pack("!HHI", number | 0x8000, length, enterprise)
        if enterprise
        else struct.pack("!HH", number, length)
        for enterprise, number, length in fields
    )


@lru_cache(maxsize=1024)
def template_set(
    template_id: int,
    layout: Layout,
    added: tuple[Field, ...] = (),
    misfits: tuple[Field, ...] = (),
    enterprise: int = DEFAULT_ENTERPRISE,
) -> bytes:
    """A misused IANA element would be invalid, and crashes libfixbuf. So do `misfits`, which
    contradict a type record. Each leaves as an element of ours, so that its octets and the rest of
    the record still arrive."""

    def harmless(field: Field) -> Field:
        if is_misused(field):
            return Field(enterprise, _MISUSED + field.number % 8192, field.length)
        if field in misfits:
            return Field(enterprise, _MISFIT + field.number % 8192, field.length)
        return field

    fields = tuple(map(harmless, layout.fields + added))
    if layout.scopes:
        return options_template(template_id, layout.scopes, *fields).set
    return write_set(TEMPLATE_SET, SET_HEADER.pack(template_id, len(fields)) + _specifiers(fields))


def set_id_of(layout: Layout) -> int:
    """Return the ID of the Sets that define and withdraw a template."""
    return OPTIONS_TEMPLATE_SET if layout.scopes else TEMPLATE_SET


def withdrawal_set(template_id: int, set_id: int = TEMPLATE_SET) -> bytes:
    return write_set(set_id, SET_HEADER.pack(template_id, 0))


def options_template(template_id: int, scopes: int, *fields: Field) -> OptionsTemplate:
    record = struct.pack("!HHH", template_id, len(fields), scopes) + _specifiers(fields)
    return OptionsTemplate(template_id, write_set(OPTIONS_TEMPLATE_SET, record))


ADDRESS_TEMPLATES = {
    16: options_template(65535, 1, OBSERVATION_DOMAIN_ID, ORIGINAL_EXPORTER_IPV6_ADDRESS),
    4: options_template(65534, 1, OBSERVATION_DOMAIN_ID, ORIGINAL_EXPORTER_IPV4_ADDRESS),
}
"""The length of the address chooses the template."""

_TYPE_FIELDS = (
    Field(0, ELEMENT_ID, 2),
    Field(0, ENTERPRISE, 4),
    Field(0, DATA_TYPE, 1),
    Field(0, ELEMENT_SEMANTICS, 1),
    Field(0, UNITS, 2),
)
_RANGE_FIELDS = Field(0, RANGE_BEGIN, 8), Field(0, RANGE_END, 8)
_TEXT_FIELDS = Field(0, NAME, VARIABLE_LENGTH), Field(0, DESCRIPTION, VARIABLE_LENGTH)
_WITH_RANGE = options_template(65533, 2, *_TYPE_FIELDS, *_RANGE_FIELDS, *_TEXT_FIELDS)
_WITHOUT_RANGE = options_template(65532, 2, *_TYPE_FIELDS, *_TEXT_FIELDS)
OPTIONS_TEMPLATES = (*ADDRESS_TEMPLATES.values(), _WITH_RANGE, _WITHOUT_RANGE)


def address_set(domain: int, address: bytes) -> bytes:
    return write_set(ADDRESS_TEMPLATES[len(address)].id, domain.to_bytes(4) + address)


def _range(element: Element, always: bool) -> bytes:
    """The range fields are unsigned, so they cannot hold every range. Leaving them out is right by
    RFC 5610, but then libfixbuf ignores the record; so they can `always` be there, at their widest."""
    if element.range is None and element.type.startswith("unsigned"):
        return _RANGE.pack(0, 256 ** TYPE_LENGTHS[element.type] - 1)
    if element.range and element.range[0] >= 0:
        return _RANGE.pack(*element.range)
    return _RANGE.pack(0, 2**64 - 1) * always


def type_template(element: Element, always_range: bool) -> OptionsTemplate:
    return _WITH_RANGE if _range(element, always_range) else _WITHOUT_RANGE


@lru_cache(maxsize=1024)
def type_set(element: Element, room: int, always_range: bool = True) -> bytes:
    """Write a Set with an element's type record, its description cut so that it takes `room` at
    most.

    A collector sees raw values, so unit and range are those of the raw value.
    """
    record = _TYPE_RECORD.pack(
        element.number,
        element.enterprise,
        TYPES.index(element.type),
        SEMANTICS.index(element.semantics),
        0 if element.is_calibrated else _IPFIX_UNITS.get(element.unit or "", 0),
    )
    record += _range(element, always_range) + variable_length(element.name.encode())
    left = max(0, room - SET_HEADER.size - len(record) - 3)
    description = element.description.encode()[:left].decode(errors="ignore").encode()
    return write_set(type_template(element, always_range).id, record + variable_length(description))


def variable_length(value: bytes) -> bytes:
    """Put a value's length before it (RFC 7011 section 7)."""
    return (bytes([len(value)]) if len(value) < 255 else b"\xff" + len(value).to_bytes(2)) + value
