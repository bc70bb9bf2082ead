"""What must change in an exporter's records before a mediator can pass them on (RFC 7119).

They leave in another Observation Domain, under another Export Time, and from another address.
"""

from collections.abc import Callable
from functools import lru_cache

from mediator.model.template import Field, Layout
from mediator.wire.ipfix import messages as ipfix
from mediator.wire.ipfix.values import NTP_TO_UNIX

_ABSOLUTE = {158: Field(0, 154, 8), 159: Field(0, 155, 8)}
"""flowStartDeltaMicroseconds and flowEndDeltaMicroseconds count back from the Export Time, so each
becomes the time itself (section 7)."""
ORIGINS = {4: ipfix.ORIGINAL_EXPORTER_IPV4_ADDRESS, 16: ipfix.ORIGINAL_EXPORTER_IPV6_ADDRESS}
_ORIGIN_NUMBERS = {each[:2] for each in ORIGINS.values()}

Change = Callable[[bytes, bytes, int, bytes], bytes]
"""It takes records, their message's header, their new domain and their origin, and returns records."""


@lru_cache(maxsize=256)
def is_for_us(layout: Layout) -> bool:
    """Tell whether these options records describe elements (RFC 5610) or give a domain's origin.
    Each output says both in its own way, so they are learnt and not passed on."""
    numbers = [each[:2] for each in layout.fields]
    scope, rest = numbers[: layout.scopes], numbers[layout.scopes :]
    if (0, ipfix.ELEMENT_ID) in scope and (0, ipfix.DATA_TYPE) in rest:
        return True
    return scope == [ipfix.OBSERVATION_DOMAIN_ID[:2]] and bool(rest) and {*rest} <= _ORIGIN_NUMBERS


@lru_cache(maxsize=256)
def passed_on(layout: Layout, origin_length: int) -> tuple[Layout, Change | None]:
    """Return the layout in which records leave, and what changes them if anything does. An origin
    is appended unless they hold one (section 5)."""
    fields = list(layout.fields)
    scopes = [
        at for at in range(layout.scopes) if fields[at][:2] == ipfix.OBSERVATION_DOMAIN_ID[:2]
    ]
    deltas = [
        at
        for at, each in enumerate(fields)
        if not each.enterprise and each.number in _ABSOLUTE and 0 < each.length <= 4
    ]
    scopes = [at for at in scopes if 0 < fields[at].length <= 4]
    holds_origin = any(each[:2] in _ORIGIN_NUMBERS for each in fields)
    adds_origin = bool(origin_length) and not (layout.scopes or holds_origin)
    if not (scopes or deltas or adds_origin):
        return layout, None
    for at in scopes:
        fields[at] = ipfix.OBSERVATION_DOMAIN_ID
    for at in deltas:
        fields[at] = _ABSOLUTE[fields[at].number]
    fields += [ORIGINS[origin_length]] if adds_origin else []

    def change(records: bytes, header: bytes, domain: int, origin: bytes) -> bytes:
        _, _, export_time, _, old_domain = ipfix.HEADER.unpack_from(header)
        changed = bytearray()
        for record in layout.split(records):
            own, spans = bytearray(record), layout.spans(record)
            for at in sorted(scopes + deltas, reverse=True):
                value = int.from_bytes(record[spans[at]])
                if at in deltas:
                    own[spans[at]] = _ntp(export_time * 10**6 - value)
                else:
                    own[spans[at]] = (domain if value == old_domain else value).to_bytes(4)
            changed += own + origin if adds_origin else own
        return bytes(changed)

    return Layout.of(fields, layout.scopes), change


def _ntp(microseconds: int) -> bytes:
    """The last 11 bits of the fraction do not count (RFC 7011 section 6.1.9), so it is rounded up."""
    seconds, rest = divmod(microseconds, 10**6)
    fraction = -(-rest * 2**21 // 10**6) << 11
    return ((seconds + NTP_TO_UNIX) % 2**32).to_bytes(4) + fraction.to_bytes(4)
