"""The body of a TinyIPFIX message (RFC 8272 sections 6.2 to 6.5), read in a given dialect."""

from collections.abc import Sequence
from typing import NamedTuple

from mediator.model.template import (
    FIRST_TEMPLATE_ID,
    LAST_TEMPLATE_ID,
    VARIABLE_LENGTH,
    Field,
    Layout,
)
from mediator.wire.errors import MalformedError
from mediator.wire.tinyipfix.dialects import Dialect
from mediator.wire.tinyipfix.header import (
    FIRST_DATA_SET,
    LOOKUP_DATA,
    MAX_MESSAGE,
    OPTIONS_TEMPLATE_SET,
    SHORTEST_HEADER,
    TEMPLATE_SET,
    Header,
    is_zero,
)

MAX_RECORD = MAX_MESSAGE - SHORTEST_HEADER


class Set(NamedTuple):
    id: int
    """As in IPFIX: 256 and above is data."""
    at: int
    """Where its Set Header is, if it has one; else as `start`."""
    start: int
    end: int
    """The content lies from `start` to `end` in the message."""


class Template(NamedTuple):
    id: int
    layout: Layout
    sent_id: int
    offsets: list[int]
    """Where it starts in the message, where each Field Specifier starts, and where it ends."""


class TemplateMessage(NamedTuple):
    dialect: Dialect
    templates: list[Template]
    refused: list[MalformedError]
    sets: list[Set]
    """RFC 8272 forbids any but Template Sets here, yet the meaning of others is plain."""
    padded: bool


def read_sets(message: bytes, header: Header) -> list[Set]:
    """The Sets of a body that has Set Headers."""
    sets = []
    at, end = header.size, len(message)
    while not is_zero(message, at, end):
        if end - at < 2:
            raise MalformedError("truncated_set", "the message ends inside a Set Header", at)
        set_id, length = message[at], message[at + 1]
        if not 2 <= length <= end - at:
            cause = f"Set {set_id} has Length {length}, where 2 to {end - at} would fit"
            raise MalformedError("truncated_set", cause, at + 1)
        set_id += 128 if set_id >= FIRST_DATA_SET else 0
        sets.append(Set(set_id, at, at + 2, at + length))
        at += length
    return sets


def read_data_sets(message: bytes, header: Header, dialect: Dialect, implied: int) -> list[Set]:
    """`implied` is the template that Lookup 2 means where no Set Header says otherwise."""
    if dialect.data_set_header:
        return read_sets(message, header)
    if header.set_id is None:
        cause = f"SetID Lookup {header.lookup} names no Set, and {dialect.name} has no Set Header"
        raise MalformedError("reserved_set", cause)
    set_id = implied if header.lookup == LOOKUP_DATA else header.set_id
    return [Set(set_id, header.size, header.size, len(message))]


def skipped(each: Set) -> MalformedError:
    """Why a Set that holds neither templates nor data is passed over."""
    if each.id == OPTIONS_TEMPLATE_SET:
        return MalformedError("options_set", "TinyIPFIX has no Options Template Sets", each.start)
    return MalformedError("reserved_set", f"Set ID {each.id} is reserved", each.start)


def whole_records(message: bytes, each: Set, layout: Layout) -> bytes | None:
    """A Set's records without their padding, or None if the Set does not fit the layout."""
    end = each.end - (each.end - each.start) % layout.record_length
    return message[each.start : end] if is_zero(message, end, each.end) else None


def read_templates(message: bytes, header: Header, dialect: Dialect) -> TemplateMessage | None:
    """None if, in this dialect, the message has no Template Set."""
    if dialect.template_set_header:
        sets = read_sets(message, header)
    elif header.set_id == TEMPLATE_SET:
        sets = [Set(TEMPLATE_SET, header.size, header.size, len(message))]
    else:
        return None
    if all(each.id != TEMPLATE_SET for each in sets):
        return None
    templates, refused = [], []
    padded = False
    for set_id, _, first, end in sets:
        if set_id != TEMPLATE_SET:
            continue
        at = first
        while not is_zero(message, at, end):
            template_id, fields, offsets = _read_template(message, at, end, dialect)
            if error := _refusal(template_id, fields, dialect, at):
                refused.append(error)
            else:
                sent_id = template_id - dialect.id_offset
                templates.append(Template(template_id, Layout.of(fields), sent_id, offsets))
            at = offsets[-1]
        padded |= at < end
    if not templates and not refused:
        raise MalformedError("empty_template", "the message holds no template", header.size)
    return TemplateMessage(dialect, templates, refused, sets, padded)


def _read_template(
    message: bytes, at: int, end: int, dialect: Dialect
) -> tuple[int, list[Field], list[int]]:
    def take(octets: int, what: str) -> int:
        nonlocal at
        if at + octets > end:
            cause = f"read as {dialect.name}, the template ends inside {what}"
            raise MalformedError("truncated_template", cause, at)
        at += octets
        return int.from_bytes(message[at - octets : at])

    offsets = [at]
    template_id = take(dialect.id_octets, "its Template ID") + dialect.id_offset
    fields = []
    for _ in range(take(dialect.id_octets, "its Field Count")):
        offsets.append(at)
        number = take(2, "a Field Specifier")
        length = take(dialect.length_octets, "a Field Specifier")
        enterprise = take(4, "an Enterprise Number") if number & 0x8000 else 0
        fields.append(Field(enterprise, number & 0x7FFF, length))
    return template_id, fields, [*offsets, at]


def _refusal(
    template_id: int, fields: Sequence[Field], dialect: Dialect, at: int
) -> MalformedError | None:
    name = f"template {template_id - dialect.id_offset}"
    if not fields:
        cause = f"{name} has no fields, which is a withdrawal; TinyIPFIX forbids those"
        return MalformedError("template_withdrawal", cause, at)
    if not FIRST_TEMPLATE_ID <= template_id <= LAST_TEMPLATE_ID:
        valid = "128 to 255" if dialect.id_offset else f"256 to {LAST_TEMPLATE_ID}"
        return MalformedError("invalid_template_id", f"{name} is outside {valid}", at)
    return layout_fault(name, fields, at)


def layout_fault(name: str, fields: Sequence[Field], at: int = 0) -> MalformedError | None:
    """Why no TinyIPFIX record can have these fields."""
    for field in fields:
        if field.length == VARIABLE_LENGTH:
            cause = f"{name} has the variable-length field {field}; TinyIPFIX forbids those"
            return MalformedError("variable_length_field", cause, at)
        if field.length == 0:
            return MalformedError("zero_length_field", f"{name} has the empty field {field}", at)
    if (length := sum(field.length for field in fields)) > MAX_RECORD:
        cause = f"{name} describes records of {length} octets, which no message can hold"
        return MalformedError("oversized_template", cause, at)
    return None
