"""The TinyIPFIX Message Header (RFC 8272 section 6.1), which all dialects share."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mediator.wire.errors import MalformedError

E1 = 0x8000
MAX_MESSAGE = 1023
SHORTEST_HEADER = 3
TEMPLATE_SET, OPTIONS_TEMPLATE_SET, FIRST_DATA_SET = 2, 3, 128
LOOKUP_SHIFTED, LOOKUP_TEMPLATE, LOOKUP_DATA, LOOKUP_UNSHIFTED = 0, 1, 2, 15
LOOKUPS = {
    0: "Ext. SetID, shifted",
    1: "template",
    2: "data",
    3: "data, for arduino",
    15: "Ext. SetID",
}
"""Those that meters use, with their meanings."""

_NOT_ZERO = re.compile(rb"[^\0]")
_FOREIGN_VERSIONS = {
    1: "NetFlow v1",
    5: "NetFlow v5",
    7: "NetFlow v7",
    9: "NetFlow v9",
    10: "IPFIX",
}


class Header(NamedTuple):
    lookup: int
    length: int
    sequence: int
    modulus: int
    """256, or 65536 with E2."""
    extended_set_id: int | None
    size: int

    @property
    def set_id(self) -> int | None:
        """The IPFIX Set ID that the header names, if it names one."""
        if self.lookup == LOOKUP_TEMPLATE:
            return TEMPLATE_SET
        if self.lookup == LOOKUP_DATA:
            return 256
        extended = self.extended_set_id
        if extended is not None and self.lookup == LOOKUP_SHIFTED:
            return extended << 8
        if extended is not None and self.lookup == LOOKUP_UNSHIFTED:  # erratum 5959
            return extended + 128 if extended >= FIRST_DATA_SET else extended
        return None


def lengths(octets: bytes, at: int = 0) -> tuple[int, int]:
    """The size of the header and the Length of the message, from its first two octets."""
    first = octets[at]
    return SHORTEST_HEADER + (first >> 7) + (first >> 6 & 1), (first & 3) << 8 | octets[at + 1]


def read_header(message: bytes) -> Header:
    """The header of a message that `split_datagram` or a framer has cut out."""
    size, length = lengths(message)
    first = message[0]
    extended = message[size - 1] if first & 0x80 else None
    if first & 0x40:
        return Header(first >> 2 & 15, length, message[2] << 8 | message[3], 65536, extended, size)
    return Header(first >> 2 & 15, length, message[2], 256, extended, size)


def write_message(lookup: int, sequence: int, body: bytes, extended: int | None = None) -> bytes:
    tail = bytes([sequence & 0xFF])
    if extended is not None:
        tail += bytes([extended])
    length = 2 + len(tail) + len(body)
    if length > MAX_MESSAGE:
        raise ValueError(f"a message of {length} octets is longer than {MAX_MESSAGE}")
    flags = 0 if extended is None else E1
    return (flags | lookup << 10 | length).to_bytes(2) + tail + body


def with_body(message: bytes, header: Header, body: bytes) -> bytes:
    first = (message[0] & 0xFC) << 8 | header.size + len(body)
    return first.to_bytes(2) + message[2 : header.size] + body


def foreign_protocol(octets: bytes) -> str | None:
    """A flow exporter's version number reads as a short message whose Sets do not fill it."""
    if len(octets) < 2 or octets[0] or octets[1] not in _FOREIGN_VERSIONS:
        return None
    at, length = SHORTEST_HEADER, octets[1]
    while at + 1 < min(length, len(octets)) and octets[at] >= TEMPLATE_SET and octets[at + 1] >= 2:
        at += octets[at + 1]
    is_filled = SHORTEST_HEADER < at <= length and not any(octets[at:length])
    return None if is_filled else _FOREIGN_VERSIONS[length]


def refuse_foreign(octets: bytes) -> None:
    if name := foreign_protocol(octets):
        remedy = "send it straight to a collector"
        if name == "IPFIX":
            remedy += ", or to a listener with protocol: ipfix"
        raise MalformedError("not_tinyipfix", f"this is {name}, not TinyIPFIX; {remedy}")


def split_datagram(datagram: bytes) -> Iterator[bytes]:
    """Each message in a datagram. Raises at the first that is broken, after the sound ones."""
    if len(datagram) >= 16:  # the shortest header of those protocols
        refuse_foreign(datagram)
    at = 0
    while True:
        left = len(datagram) - at
        if left < SHORTEST_HEADER:
            raise MalformedError("short_message", f"{left} octets are too few for a header", at)
        size, length = lengths(datagram, at)
        if length < size:
            raise MalformedError(
                "wrong_length", f"Length is {length}, less than the header's {size} octets", at
            )
        if length > left:
            raise MalformedError(
                "wrong_length", f"Length is {length}, but only {left} octets arrived", at
            )
        yield datagram[at : at + length]
        at += length
        if is_zero(datagram, at, len(datagram)):
            return


def is_zero(octets: bytes, start: int, end: int) -> bool:
    return start == end or (octets[start] == 0 and not _NOT_ZERO.search(octets, start, end))
