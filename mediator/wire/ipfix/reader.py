"""Reading IPFIX as a collector does, learning element types by RFC 5610."""

import re
from collections.abc import Callable, Iterator, Mapping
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
from mediator.wire.ipfix.sets import read_sets

_JSON = "JSON; give its output format: ipfix"
_OTHERS = {b"\0\5": "NetFlow 5", b"\0\x09": "NetFlow 9", b'{"': _JSON, b"[{": _JSON}
"""A message that starts like this is of another protocol."""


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
    templates: Mapping[int, Layout] = field(default_factory=dict)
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
    if other := _OTHERS.get(octets[at : at + 2]):
        raise MalformedError("not_ipfix", f"this is not IPFIX, but {other}", at)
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
        """Yield a message's records. A malformed one is discarded whole (RFC 7011 section 9.1): it
        raises MalformedError, and neither gives a record nor changes a template."""
        _, _, export_time, sequence, number = ipfix.HEADER.unpack_from(message)
        domain = self.domains.setdefault(number, Domain())
        found, domain.templates = read_sets(message, domain.templates)
        for template_id, layout, records, _ in found:
            if layout is None:
                yield MissingTemplate(number, template_id)
                continue
            for fields, octets in _read_records(layout, records):
                if layout.scopes:
                    _learn(domain, fields, octets, layout.scopes)
                yield Record(
                    export_time, sequence, number, template_id, layout.scopes, fields, octets
                )


def learn(domain: Domain, layout: Layout, records: bytes) -> None:
    """Take up what some options records say of a domain's address and of its elements."""
    for fields, octets in _read_records(layout, records):
        _learn(domain, fields, octets, layout.scopes)


def _read_records(layout: Layout, content: bytes) -> Iterator[tuple[tuple[Field, ...], bytes]]:
    """Yield each record without its length prefixes, and its fields with the lengths they had."""
    template = layout.fields
    if layout.record_length:
        for record in layout.split(content):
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
    numbers = "{}/{}".format(*key)
    name = _usable_name(parts.get(ipfix.NAME, b"")) or numbers
    new = Element(*key, name, TYPES[kind], SEMANTICS[meaning], auxiliary=True)
    element = _reconciled(domain.types.get(key, new), new, numbers)
    if element != domain.types.get(key):
        domain.types[key] = element
        domain.revision += 1


def _usable_name(octets: bytes) -> str | None:
    """A name is ignored if it holds a NUL anywhere (section 4) or is ill-formed, or if it would pass
    for one of IANA's elements or for an unknown one."""
    name = values.type_text(octets)
    if name is None or NO_PROFILE.named(name) or re.fullmatch(r"\d+/\d+", name):
        return None
    return name


def _reconciled(known: Element | None, new: Element, nameless: str) -> Element | None:
    """Return what two type records say together, or None if they conflict (section 3.9). A name
    that was ignored conflicts with no other."""
    if known is None or (known.type, known.semantics) != (new.type, new.semantics):
        return None
    if known.name == nameless:
        return new
    return known if new.name in (known.name, nameless) else None
