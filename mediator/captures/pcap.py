"""The frames of pcap and pcapng files. A damaged file gives its sound frames first."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from mediator.wire.errors import MalformedError

_PCAP_MAGICS = {
    bytes.fromhex("a1b2c3d4"): (">", 1000),
    bytes.fromhex("d4c3b2a1"): ("<", 1000),
    bytes.fromhex("a1b23c4d"): (">", 1_000_000),
    bytes.fromhex("4d3cb2a1"): ("<", 1_000_000),
}
_SECTION = bytes.fromhex("0a0d0d0a")
_ORDERS = {bytes.fromhex("1a2b3c4d"): ">", bytes.fromhex("4d3c2b1a"): "<"}
_INTERFACE, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 3, 6
_NAME, _RESOLUTION, _OFFSET = 2, 9, 14
_YEAR_9999 = 253_402_300_799_000


class Frame(NamedTuple):
    time: int
    """Unix milliseconds."""
    link_type: int
    interface: str
    octets: bytes
    end: int
    """Its end in the file."""


class _Interface(NamedTuple):
    link_type: int
    name: str
    per_second: int
    offset: int


def is_capture(data: bytes) -> bool:
    return data[:4] in _PCAP_MAGICS or (data[:4] == _SECTION and data[8:12] in _ORDERS)


def read_frames(data: bytes) -> Iterator[Frame]:
    return _pcap(data) if data[:4] in _PCAP_MAGICS else _pcapng(data)


def _cut(what: str, at: int) -> MalformedError:
    return MalformedError(
        "damaged_file", f"the file ends inside {what}, or its length is wrong", at
    )


def _pcap(data: bytes) -> Iterator[Frame]:
    order, per_millisecond = _PCAP_MAGICS[data[:4]]
    if len(data) < 24:
        raise _cut("the file header", 0)
    link_type = struct.unpack_from(order + "I", data, 20)[0] & 0xFFFF
    header, at = struct.Struct(order + "III4x"), 24
    while at < len(data):
        if len(data) - at < header.size:
            raise _cut("a packet header", at)
        seconds, fraction, length = header.unpack_from(data, at)
        if (end := at + header.size + length) > len(data):
            raise _cut("a packet", at)
        yield Frame(
            seconds * 1000 + fraction // per_millisecond,
            link_type,
            "",
            data[end - length : end],
            end,
        )
        at = end


def _pcapng(data: bytes) -> Iterator[Frame]:
    at, order, time = 0, "<", 0
    interfaces: list[_Interface] = []
    while at < len(data):
        if data[at : at + 4] == _SECTION:
            order, interfaces = _ORDERS.get(data[at + 8 : at + 12], order), []
        kind, length = struct.unpack(order + "II", data[at : at + 8].ljust(8, b"\0"))
        end = at + length
        if length < 12 or end > len(data) or data[end - 4 : end] != data[at + 4 : at + 8]:
            raise _cut("a block", at)
        body = data[at + 8 : end - 4]
        try:
            if kind == _INTERFACE:
                interfaces.append(_interface(body, order))
            elif kind == _ENHANCED_PACKET:
                index, high, low, size = struct.unpack_from(order + "IIII", body)
                link_type, name, per_second, offset = interfaces[index]
                time = min(
                    max(0, (high << 32 | low) * 1000 // per_second + offset * 1000), _YEAR_9999
                )
                yield Frame(time, link_type, name, body[20 : 20 + size], end)
            elif kind == _SIMPLE_PACKET:  # which has no time of its own
                (size,) = struct.unpack_from(order + "I", body)
                yield Frame(
                    time, interfaces[0].link_type, interfaces[0].name, body[4 : 4 + size], end
                )
        except (struct.error, IndexError):
            raise MalformedError(
                "damaged_file", "a block is too short, or names no interface", at
            ) from None
        at = end


def _interface(body: bytes, order: str) -> _Interface:
    options, at = {}, 8
    while at + 4 <= len(body):
        code, length = struct.unpack_from(order + "HH", body, at)
        options[code] = body[at + 4 : at + 4 + length]
        at += 4 + -(-length // 4) * 4
    resolution = options.get(_RESOLUTION, b"\6")[0]
    name = options.get(_NAME, b"").rstrip(b"\0").decode(errors="replace")
    return _Interface(
        struct.unpack_from(order + "H", body)[0],
        name if re.fullmatch(r"[\w.-]{1,15}", name) and name != "any" else "",
        (2 if resolution & 0x80 else 10) ** (resolution & 0x7F),
        struct.unpack(order + "q", options.get(_OFFSET, bytes(8)))[0],
    )
