"""The body of a TinyIPFIX message (RFC 8272 sections 6.2 to 6.5), as real meters write it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from mediator.model.template import (
    FIRST_TEMPLATE_ID,
    LAST_TEMPLATE_ID,
    VARIABLE_LENGTH,
    Field,
    Layout,
)
from mediator.wire.errors import MalformedError
from mediator.wire.tinyipfix.header import (
    FIRST_DATA_SET,
    LOOKUP_DATA,
    LOOKUP_SHIFTED,
    LOOKUP_TEMPLATE,
    LOOKUP_UNSHIFTED,
    MAX_MESSAGE,
    OPTIONS_TEMPLATE_SET,
    SHORTEST_HEADER,
    TEMPLATE_SET,
    Header,
    is_zero,
    read_header,
    write_message,
)

MAX_RECORD = MAX_MESSAGE - SHORTEST_HEADER
MAX_SET_CONTENT = 253


@dataclass(frozen=True, slots=True, eq=False)
class Dialect:
    name: str
    template_lookup: int
    data_lookup: int
    template_set_header: bool
    data_set_header: bool
    id_octets: int
    """Of Template ID, and of Field Count."""
    length_octets: int
    """Of Field Length."""
    counts_templates: bool | None
    """Whether a template message advances the Sequence Number; None if that varies."""

    @property
    def id_offset(self) -> int:
        return 128 if self.id_octets == 1 else 0


RFC8272 = Dialect("rfc8272", 1, 2, True, True, 1, 2, None)
TINYOS = Dialect("tinyos", 1, 2, False, False, 2, 2, None)
MICROPYTHON = Dialect("micropython", 0, 0, True, True, 1, 1, True)
ARDUINO = Dialect("arduino", 1, 3, False, True, 1, 2, False)
ALL = (RFC8272, TINYOS, MICROPYTHON, ARDUINO)
DIALECTS = {dialect.name: dialect for dialect in ALL}


class Set(NamedTuple):
    id: int
    """As in IPFIX: 256 and above is data."""
    start: int
    end: int
    """The content lies from `start` to `end` in the message."""


class Template(NamedTuple):
    id: int
    layout: Layout
    offset: int


class Announcement(NamedTuple):
    """A message with templates in it."""

    dialect: Dialect
    templates: list[Template]
    refused: list[MalformedError]
    other_sets: list[Set]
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
        sets.append(Set(set_id + 128 if set_id >= FIRST_DATA_SET else set_id, at + 2, at + length))
        at += length
    return sets


def read_data_sets(message: bytes, header: Header, dialect: Dialect) -> list[Set]:
    if dialect.data_set_header:
        return read_sets(message, header)
    if header.set_id is None:
        cause = f"SetID Lookup {header.lookup} names no Set, and {dialect.name} has no Set Header"
        raise MalformedError("reserved_set", cause)
    return [Set(header.set_id, header.size, len(message))]


def skipped(each: Set) -> MalformedError:
    """Why a Set that holds neither templates nor data is passed over."""
    if each.id == OPTIONS_TEMPLATE_SET:
        return MalformedError("options_set", "TinyIPFIX has no Options Template Sets", each.start)
    return MalformedError("reserved_set", f"Set ID {each.id} is reserved", each.start)


def whole_records(message: bytes, each: Set, layout: Layout) -> bytes | None:
    """A Set's records without their padding, or None if the Set does not fit the layout."""
    end = each.end - (each.end - each.start) % layout.record_length
    return message[each.start : end] if is_zero(message, end, each.end) else None


def read_announcement(
    message: bytes, header: Header, candidates: Sequence[Dialect], known: Dialect | None
) -> Announcement | None:
    """The templates in a message, in the dialect that reads them best; None for a data message.

    `known` is the dialect that the sender has spoken so far.
    """
    hinted = header.set_id == TEMPLATE_SET
    if not hinted and known is TINYOS and header.set_id is not None:
        return None  # its records may look like anything
    if not hinted and TEMPLATE_SET not in message[header.size :]:
        return None
    # A fleet repeats a few templates all its life, and only the Sequence Number differs.
    width = 1 + (header.modulus > 256)
    return _weigh(message[:2] + bytes(width) + message[2 + width :], tuple(candidates), known)


@lru_cache(maxsize=256)
def _weigh(
    message: bytes, candidates: tuple[Dialect, ...], known: Dialect | None
) -> Announcement | None:
    header = read_header(message)
    hinted = header.set_id == TEMPLATE_SET
    outcomes: dict[Dialect, Announcement | MalformedError | None] = {}
    for dialect in candidates:
        if _may_announce(dialect, header) or len(candidates) == 1:
            try:
                outcomes[dialect] = outcome = _read_announcement(message, header, dialect)
            except MalformedError as error:
                outcomes[dialect] = error
            else:
                if outcome and not outcome.refused and not outcome.padded:
                    return outcome
    for each in outcomes.values():
        if isinstance(each, Announcement) and not each.refused:
            return each
    # No dialect reads it cleanly. Only the likeliest may say what is wrong, or save a part.
    verdict = outcomes.get(_likeliest(message, header, candidates, known))
    may_be_bare_data = TINYOS in candidates and header.set_id is not None
    if not hinted and may_be_bare_data and (known is None or isinstance(verdict, MalformedError)):
        return None
    if isinstance(verdict, MalformedError):
        if hinted or message[header.size : header.size + 1] == bytes([TEMPLATE_SET]):
            raise verdict
        return None
    if verdict is None and hinted and is_zero(message, header.size, len(message)):
        raise MalformedError("empty_template", "the message holds no template", header.size)
    return verdict


def _may_announce(dialect: Dialect, header: Header) -> bool:
    if dialect is MICROPYTHON:
        return header.lookup == dialect.template_lookup
    return dialect.template_set_header or header.set_id == TEMPLATE_SET


def _likeliest(
    message: bytes, header: Header, candidates: Sequence[Dialect], known: Dialect | None
) -> Dialect:
    if len(candidates) == 1:
        return candidates[0]
    first = message[header.size] if len(message) > header.size else 0
    if header.set_id != TEMPLATE_SET:
        bare_zero = header.lookup == LOOKUP_SHIFTED and header.extended_set_id is None
        return MICROPYTHON if bare_zero and known is not RFC8272 else RFC8272
    if first < TEMPLATE_SET:
        return TINYOS
    if first >= FIRST_DATA_SET:
        try:
            read_sets(message, header)  # data under a wrong hint?
        except MalformedError:
            return ARDUINO
        return ARDUINO if known is ARDUINO else RFC8272
    return RFC8272


def _read_announcement(message: bytes, header: Header, dialect: Dialect) -> Announcement | None:
    if dialect.template_set_header:
        sets = read_sets(message, header)
    elif header.set_id == TEMPLATE_SET:
        sets = [Set(TEMPLATE_SET, header.size, len(message))]
    else:
        return None
    if all(each.id != TEMPLATE_SET for each in sets):
        return None
    templates, refused = [], []
    padded = False
    for set_id, first, end in sets:
        if set_id != TEMPLATE_SET:
            continue
        at = first
        while not is_zero(message, at, end):
            start = at
            template_id, fields, at = _read_template(message, at, end, dialect)
            if error := _refusal(template_id, fields, dialect, start):
                refused.append(error)
            else:
                templates.append(Template(template_id, Layout.of(fields), start))
        padded |= at < end
    if not templates and not refused:
        raise MalformedError("empty_template", "the message holds no template", header.size)
    others = [each for each in sets if each.id != TEMPLATE_SET]
    return Announcement(dialect, templates, refused, others, padded)


def _read_template(
    message: bytes, at: int, end: int, dialect: Dialect
) -> tuple[int, list[Field], int]:
    def take(octets: int, what: str) -> int:
        nonlocal at
        if at + octets > end:
            cause = f"read as {dialect.name}, the template ends inside {what}"
            raise MalformedError("truncated_template", cause, at)
        at += octets
        return int.from_bytes(message[at - octets : at])

    template_id = take(dialect.id_octets, "its Template ID") + dialect.id_offset
    fields = []
    for _ in range(take(dialect.id_octets, "its Field Count")):
        number = take(2, "a Field Specifier")
        length = take(dialect.length_octets, "a Field Specifier")
        enterprise = take(4, "an Enterprise Number") if number & 0x8000 else 0
        fields.append(Field(enterprise, number & 0x7FFF, length))
    return template_id, fields, at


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


def write_template(
    dialect: Dialect, sequence: int, template_id: int, layout: Layout, *, wide: bool = False
) -> bytes:
    """A template message. Raises ValueError for what the dialect cannot express."""
    try:
        body = (template_id - dialect.id_offset).to_bytes(dialect.id_octets)
        body += len(layout.fields).to_bytes(dialect.id_octets)
        for enterprise, number, length in layout.fields:
            body += (number | (0x8000 if enterprise else 0)).to_bytes(2)
            body += length.to_bytes(dialect.length_octets)
            body += enterprise.to_bytes(4) if enterprise else b""
    except OverflowError:
        raise ValueError(
            f"template {template_id} has a number too large for {dialect.name}"
        ) from None
    if dialect.template_set_header:
        body = _with_set_header(TEMPLATE_SET, body)
    return write_message(dialect.template_lookup, sequence, body, wide=wide)


def write_data(
    dialect: Dialect, sequence: int, template_id: int, records: bytes, *, wide: bool = False
) -> bytes:
    """A data message of one Set. Raises ValueError for what the dialect cannot express."""
    if not dialect.data_set_header:
        return write_message(dialect.data_lookup, sequence, records, wide=wide)
    lookup, extended = dialect.data_lookup, None
    if lookup == LOOKUP_DATA and template_id != FIRST_TEMPLATE_ID:
        lookup, extended = LOOKUP_UNSHIFTED, template_id - 128
    body = _with_set_header(template_id - 128, records)
    return write_message(lookup, sequence, body, wide=wide, extended=extended)


def _with_set_header(set_id: int, content: bytes) -> bytes:
    if len(content) > MAX_SET_CONTENT:
        raise ValueError(f"{len(content)} octets do not fit a Set, which holds {MAX_SET_CONTENT}")
    return bytes([set_id, len(content) + 2]) + content


def dialect_of_data(header: Header) -> Dialect:
    """The dialect that a data message with Set Headers suggests. All three are read alike."""
    if header.lookup == ARDUINO.data_lookup:
        return ARDUINO
    bare = header.extended_set_id is None and header.lookup != LOOKUP_TEMPLATE
    return MICROPYTHON if bare and header.lookup == MICROPYTHON.data_lookup else RFC8272
