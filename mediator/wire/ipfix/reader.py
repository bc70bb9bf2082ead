"""Reading IPFIX as a collector does, learning element types by RFC 5610."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from mediator.model.elements import (
    NO_PROFILE,
    SEMANTICS,
    TYPES,
    Element,
    Profile,
    allowed_semantics,
)
from mediator.model.template import FIRST_TEMPLATE_ID, Field, Layout
from mediator.wire.errors import MalformedError
from mediator.wire.ipfix import messages as ipfix
from mediator.wire.ipfix import values


class Record(NamedTuple):
    export_time: int
    sequence: int
    domain: int
    template_id: int
    scope_count: int
    """This is above 0 for an options record."""
    fields: tuple[Field, ...]
    """These have the lengths that the values really have."""
    octets: bytes


class MissingTemplate(NamedTuple):
    domain: int
    template_id: int


@dataclass
class Domain:
    templates: dict[int, tuple[int, tuple[Field, ...]]] = field(default_factory=dict)
    types: dict[tuple[int, int], Element | None] = field(default_factory=dict)
    """An element is None here if type records have contradicted each other."""
    address: str | None = None
    revision: int = 0
    """This grows whenever `types` changes."""

    def finder(self, profile: Profile = NO_PROFILE) -> Callable[[int, int], Element | None]:
        """What we know ourselves is never replaced by a type record (RFC 5610 section 3.9)."""
        return lambda *number: profile.find(*number) or self.types.get(number)


def message_length(octets: bytes, at: int = 0) -> int | None:
    """Return the length of the next message, or None if its header has not all come."""
    if len(octets) - at < ipfix.HEADER.size:
        return None
    version, length = ipfix.SET_HEADER.unpack_from(octets, at)
    if version != ipfix.VERSION or length < ipfix.HEADER.size:
        raise MalformedError(
            "not_ipfix", f"version {version} and Length {length} are not IPFIX", at
        )
    return int(length)


def find_message(octets: bytes, at: int) -> int | None:
    """After damage, find the next header whose Sets fill its message exactly."""
    while (at := octets.find(ipfix.VERSION.to_bytes(2), at)) >= 0:
        end, position = at + int.from_bytes(octets[at + 2 : at + 4]), at + ipfix.HEADER.size
        while position + 4 <= end <= len(octets):
            set_id, length = ipfix.SET_HEADER.unpack_from(octets, position)
            if length <= 4 or not (set_id in (2, 3) or set_id >= FIRST_TEMPLATE_ID):
                break
            if (position := position + length) == end:
                return at
        at += 1
    return None


class IpfixReader:
    """One transport session or file."""

    def __init__(self) -> None:
        self.domains: dict[int, Domain] = {}

    def read(self, message: bytes) -> Iterator[Record | MissingTemplate]:
        """Yield a message's records. Raises MalformedError, after the records before the fault."""
        _, _, export_time, sequence, number = ipfix.HEADER.unpack_from(message)
        domain = self.domains.setdefault(number, Domain())
        at = ipfix.HEADER.size
        while at < len(message):
            set_id, length = ipfix.SET_HEADER.unpack(message[at : at + 4].ljust(4, b"\0"))
            if not 4 <= length <= len(message) - at:
                raise MalformedError("truncated_set", f"Set {set_id} has Length {length}", at)
            content = message[at + 4 : at + length]
            try:
                if set_id in (ipfix.TEMPLATE_SET, ipfix.OPTIONS_TEMPLATE_SET):
                    _read_templates(domain, set_id, content)
                elif set_id in domain.templates:
                    scope_count, template = domain.templates[set_id]
                    for fields, octets in _read_records(template, content):
                        if scope_count:
                            _learn(domain, fields, octets, scope_count)
                        yield Record(
                            export_time, sequence, number, set_id, scope_count, fields, octets
                        )
                elif set_id >= FIRST_TEMPLATE_ID:
                    yield MissingTemplate(number, set_id)
            except (struct.error, IndexError, ValueError):
                raise MalformedError(
                    "truncated_set", f"Set {set_id} ends inside a record", at
                ) from None
            at += length


def _read_templates(domain: Domain, set_id: int, content: bytes) -> None:
    at, is_options = 0, set_id == ipfix.OPTIONS_TEMPLATE_SET
    while len(content) - at >= 4 and any(content[at:]):
        template_id, count = struct.unpack_from("!HH", content, at)
        at += 4
        if count == 0:  # It withdraws one template, or all of this kind.
            for known, (scopes, _) in list(domain.templates.items()):
                if known == template_id or (template_id == set_id and bool(scopes) == is_options):
                    del domain.templates[known]
            continue
        (scope_count,) = struct.unpack_from("!H", content, at) if is_options else (0,)
        at += 2 * is_options
        fields = []
        for _ in range(count):
            number, length = struct.unpack_from("!HH", content, at)
            (enterprise,) = struct.unpack_from("!I", content, at + 4) if number & 0x8000 else (0,)
            at += 8 if number & 0x8000 else 4
            fields.append(Field(enterprise, number & 0x7FFF, length))
        if template_id < FIRST_TEMPLATE_ID or not any(each.length for each in fields):
            raise MalformedError("invalid_template", f"template {template_id} is not valid")
        domain.templates[template_id] = scope_count, tuple(fields)


def _read_records(
    template: tuple[Field, ...], content: bytes
) -> Iterator[tuple[tuple[Field, ...], bytes]]:
    """Yield each record without its length prefixes, and its fields with the lengths they had."""
    layout = Layout.of(template)
    if layout.record_length:
        for record in layout.split(layout.between(content, 0, layout.count(content))):
            yield template, record
        return
    for spans in layout.walk(content):
        parts = [content[span] for span in spans]
        fields = (f._replace(length=len(part)) for f, part in zip(template, parts, strict=True))
        yield tuple(fields), b"".join(parts)


def _learn(domain: Domain, fields: tuple[Field, ...], octets: bytes, scope_count: int) -> None:
    parts, at = {}, 0
    for each in fields:
        if not each.enterprise:
            parts[each.number] = octets[at : at + each.length]
        at += each.length
    scope = {each.number for each in fields[:scope_count] if not each.enterprise}
    if scope == {ipfix.OBSERVATION_DOMAIN_ID.number}:
        for kind in (ipfix.ORIGINAL_EXPORTER_IPV4_ADDRESS, ipfix.ORIGINAL_EXPORTER_IPV6_ADDRESS):
            value = parts.get(kind.number, b"")
            if decode := values.decoder(NO_PROFILE.find(0, kind.number), len(value)):
                domain.address = str(decode(value))
    if ipfix.ELEMENT_ID in scope and ipfix.DATA_TYPE in parts:
        _learn_type(domain, parts)


def _learn_type(domain: Domain, parts: dict[int, bytes]) -> None:
    def number(element: int) -> int:
        return int.from_bytes(parts.get(element, b""))

    key = number(ipfix.ENTERPRISE), number(ipfix.ELEMENT_ID) & 0x7FFF
    kind, meaning = number(ipfix.DATA_TYPE), number(ipfix.ELEMENT_SEMANTICS)
    if (
        kind >= len(TYPES)
        or meaning >= len(SEMANTICS)
        or SEMANTICS[meaning] not in allowed_semantics(TYPES[kind])
    ):
        return  # Section 3.10 has such a record ignored.
    name = parts.get(ipfix.NAME, b"").rstrip(b"\0").decode(errors="replace")
    if not name or "\0" in name or NO_PROFILE.named(name):  # Section 4 warns of such names.
        name = "{}/{}".format(*key)
    element = Element(*key, name, TYPES[kind], SEMANTICS[meaning], auxiliary=True)
    known = domain.types.setdefault(key, element)
    if known is element or known != element:
        domain.types[key] = element if known is element else None
        domain.revision += 1
