"""The frames of pcap and pcapng files. A damaged file gives its sound frames first."""

import re
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mediator.captures.files import Window
from mediator.wire.errors import MalformedError

_PCAP_MAGICS = {
    bytes.fromhex("a1b2c3d4"): (">", 1000),
    bytes.fromhex("d4c3b2a1"): ("<", 1000),
    bytes.fromhex("a1b23c4d"): (">", 1_000_000),
    bytes.fromhex("4d3cb2a1"): ("<", 1_000_000),
}
_SECTION = bytes.fromhex("0a0d0d0a")
_ORDERS = {bytes.fromhex("1a2b3c4d"): ">", bytes.fromhex("4d3c2b1a"): "<"}
_INTERFACE, _SIMPLE_PACKET = 1, 3
_PACKETS = {6: "IIII", 2: "H2xIII"}  # the Enhanced Packet Block, and the obsolete one
_NAME, _RESOLUTION, _OFFSET = 2, 9, 14
_YEAR_9999 = 253_402_300_799_000
_LARGEST, _MOST_INTERFACES = 2**24, 2**16


class Frame(NamedTuple):
    number: int
    time: int
    """Unix milliseconds."""
    link_type: int
    interface: int
    interface_name: str
    octets: bytes


class _Interface(NamedTuple):
    link_type: int
    name: str
    per_second: int
    offset: int


def is_capture(start: bytes) -> bool:
    return start[:4] in _PCAP_MAGICS or (start[:4] == _SECTION and start[8:12] in _ORDERS)


def read_frames(file: Window[bytes]) -> Iterator[Frame]:
    return _pcap(file) if file.peek(4) in _PCAP_MAGICS else _pcapng(file)


def write_frames(frames: Iterable[bytes], link_type: int) -> bytes:
    """As pcap, without times."""
    header = struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, link_type)
    return header + b"".join(struct.pack("<8xII", len(each), len(each)) + each for each in frames)


def _cut(what: str, at: int) -> MalformedError:
    return MalformedError(
        "damaged_file", f"the file ends inside {what}, or its length is wrong", at
    )


def _pcap(file: Window[bytes]) -> Iterator[Frame]:
    order, per_millisecond = _PCAP_MAGICS[file.peek(4)]
    if not file.fill(24):
        raise _cut("the file header", 0)
    link_type = struct.unpack_from(order + "I", file.take(24), 20)[0] & 0xFFFF
    header, number = struct.Struct(order + "III4x"), 0
    while file.fill(1):
        at, number = file.position, number + 1
        if not file.fill(header.size):
            raise _cut("a packet header", at)
        seconds, fraction, length = header.unpack(file.take(header.size))
        if not (seconds or length):
            raise MalformedError("damaged_file", "zeros stand in place of a packet", at)
        if length > _LARGEST or not file.fill(length):
            raise _cut("a packet", at)
        time = seconds * 1000 + fraction // per_millisecond
        yield Frame(number, time, link_type, 0, "", file.take(length))


def _pcapng(file: Window[bytes]) -> Iterator[Frame]:
    order, time, number = "<", 0, 0
    interfaces: list[_Interface] = []
    while head := file.peek(12):
        at = file.position
        if head[:4] == _SECTION:
            order, interfaces = _ORDERS.get(head[8:], order), []
        kind, length = struct.unpack_from(order + "II", head.ljust(8, b"\0"))
        block = file.take(length) if 12 <= length <= _LARGEST else b""
        if len(block) < max(length, 12) or block[-4:] != head[4:8]:
            raise _cut("a block", at)
        body = block[8:-4]
        try:
            if kind == _INTERFACE and len(interfaces) < _MOST_INTERFACES:
                interfaces.append(_interface(body, order))
            elif kind in _PACKETS:
                index, high, low, size = struct.unpack_from(order + _PACKETS[kind], body)
                link_type, name, per_second, offset = interfaces[index]
                time = min(
                    max(0, (high << 32 | low) * 1000 // per_second + offset * 1000), _YEAR_9999
                )
                yield Frame(number := number + 1, time, link_type, index, name, body[20:][:size])
            elif kind == _SIMPLE_PACKET:  # which has no time of its own
                (size,) = struct.unpack_from(order + "I", body)
                link_type, name, _, _ = interfaces[0]
                yield Frame(number := number + 1, time, link_type, 0, name, body[4:][:size])
        except (struct.error, IndexError):
            raise MalformedError(
                "damaged_file", "a block is too short, or names no interface", at
            ) from None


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
