"""DTP/DIA packets (draft-avsolov-dtpdia-05).

The draft draws each octet least significant bit first, and the bit masks here are inferred from
that. They have not been checked against a device.
"""

import math
import re
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mediator.wire.errors import MalformedError

PORT = 3489
LEADER = b"IT"
HEADER_SIZE, MIN_SIZE, MAX_SIZE = 8, 12, 60
VERSION_MASK, LITTLE_ENDIAN, NO_TIMESTAMP, UTF8, RESERVED = 0x0F, 0x10, 0x20, 0x40, 0x80
FLOAT, INT1, INT2, INT3, INFO, SPEC = 0, 1, 2, 3, 14, 15
TYPE_NAMES = {FLOAT: "FLOAT", INT1: "INT1", INT2: "INT2", INT3: "INT3", INFO: "INFO", SPEC: "SPEC"}
REQUEST_ID, OFFER_ID = 0, 0xFFFFFF
IDENTIFIERS_PER_REQUEST = 11


class Packet(NamedTuple):
    source: int
    type: int
    device_info: int = 0
    timestamp: int | None = None
    """The low 24 bits of the Unix time."""
    value: float = 0
    text: str = ""
    """The unit mark, or the text of an INFO packet."""
    accuracy: tuple[float, float] | None = None
    """PROB and ERROR."""
    data: bytes = b""
    """The DATA field of a SPEC packet that was read: a device's state, or a request's list."""


def source_text(source: int) -> str:
    return "/".join(map(str, source.to_bytes(3)))


def parse_source(text: str) -> int:
    match = re.fullmatch(r"\s*(\d{1,3})/(\d{1,3})/(\d{1,3})\s*", text)
    if not match or max(map(int, match.groups())) > 255:
        raise ValueError(f"{text!r} is not a Data Source Identifier, such as 1/2/3")
    source = int.from_bytes(bytes(map(int, match.groups())))
    if source in (REQUEST_ID, OFFER_ID):
        raise ValueError(f"{text} is reserved for the identification procedure")
    return source


def nearest_time(timestamp: int, now: int) -> int:
    """The Unix time nearest to `now` that ends in these 24 bits."""
    time = now + (timestamp - now + 2**23) % 2**24 - 2**23
    return time % 2**24 if time < 0 else time & 0xFFFFFFFF


def packet_size(octets: bytes, at: int) -> int | None:
    """The size of the sound packet that starts here, or None if more octets must come first."""
    if not LEADER.startswith(octets[at : at + 2]):
        raise MalformedError("noise", "octets without the leading sequence 0x49 0x54", at)
    if len(octets) - at < HEADER_SIZE:
        return None
    flags, size = octets[at + 2], 4 * (octets[at + 6] & 0x0F)
    if flags & (VERSION_MASK | RESERVED):
        cause = f"flags {flags:#04x} have a version other than 0, or the reserved bit"
        raise MalformedError("unknown_version", cause, at + 2)
    if size < MIN_SIZE:
        raise MalformedError("wrong_length", f"SIZE is {size // 4}; the least is 3", at + 6)
    if size == MIN_SIZE and not flags & NO_TIMESTAMP:
        raise MalformedError("wrong_length", "SIZE 3 has no room for the timestamp of T=0", at + 6)
    if len(octets) - at < size:
        return None
    last = at + size - 1
    if size > MIN_SIZE and (expected := sum(octets[at:last]) % 256) != octets[last]:
        cause = f"the checksum is {octets[last]:#04x} and should be {expected:#04x}"
        raise MalformedError("wrong_checksum", cause, last)
    return size


def read_packet(octets: bytes) -> Packet:
    """A packet that `packet_size` has passed."""
    flags, kind = octets[2], octets[6] >> 4
    order = "<" if flags & LITTLE_ENDIAN else ">"
    timestamp = None
    if not flags & NO_TIMESTAMP:
        timestamp = int.from_bytes(octets[-4:-1], "little" if flags & LITTLE_ENDIAN else "big")
    packet = Packet(int.from_bytes(octets[3:6]), kind, octets[7], timestamp)
    data = octets[HEADER_SIZE : -4 if len(octets) > MIN_SIZE else None]
    encoding = "utf-8" if flags & UTF8 else "ascii"
    if kind == INFO:
        return packet._replace(text=data.partition(b"\0")[0].decode(encoding, "replace"))
    if kind > INT3:
        return packet._replace(data=data)
    (value,) = struct.unpack_from(order + ("f" if kind == FLOAT else "i"), data)
    mark = data[4:].partition(b"\0")[0]
    rest = data[4 + _padded_size(mark) :]
    room = 8 if kind == FLOAT else 4
    if len(rest) != room and not any(rest):
        rest = b""  # zeros that just fill the accuracy fields are 0/0; any others pad the mark
    while len(rest) > room and not any(rest[:4]):
        rest = rest[4:]  # the accuracy starts after the mark's zeros, however many they are
    accuracy = None
    if kind == FLOAT and len(rest) >= 8:
        accuracy = struct.unpack_from(order + "ff", rest)
    elif kind != FLOAT and len(rest) >= 4:
        probability, error = struct.unpack_from(order + "HH", rest)
        accuracy = probability / 10000, error / 10000
    return packet._replace(
        value=value if kind == FLOAT else value / 10**kind,
        text=mark.decode(encoding, "replace"),
        accuracy=accuracy,
    )


def write_packet(packet: Packet, *, little_endian: bool = False) -> bytes:
    """Raises ValueError for what a packet cannot hold."""
    order = "<" if little_endian else ">"
    text = packet.text.encode()
    data = text.ljust(_padded_size(text), b"\0") if text or packet.accuracy else b""
    try:
        if packet.type == FLOAT:
            data = struct.pack(order + "f", packet.value) + data
            data += struct.pack(order + "ff", *packet.accuracy) if packet.accuracy else b""
        elif packet.type <= INT3:
            if not math.isfinite(packet.value):
                raise ValueError("an integer packet needs a finite value")
            data = struct.pack(order + "i", round(packet.value * 10**packet.type)) + data
            if packet.accuracy:
                data += struct.pack(order + "HH", *(round(a * 10000) for a in packet.accuracy))
    except (struct.error, OverflowError) as error:
        raise ValueError(str(error)) from None
    flags = (LITTLE_ENDIAN if little_endian else 0) | (0 if text.isascii() else UTF8)
    return _assemble(packet, flags, data or bytes(4))


def device_requests(sources: Sequence[int]) -> Iterator[bytes]:
    """Section 4. The list starts at octet 12, after a word of zeros."""
    for at in range(0, len(sources), IDENTIFIERS_PER_REQUEST):
        listed = b"".join(s.to_bytes(4) for s in sources[at : at + IDENTIFIERS_PER_REQUEST])
        yield _assemble(Packet(REQUEST_ID, SPEC), 0, bytes(4) + listed)


def requested(packet: Packet) -> list[int]:
    """The identifiers in a Device Request, and none for any other packet."""
    if (packet.type, packet.source) != (SPEC, REQUEST_ID):
        return []
    listed = (int.from_bytes(packet.data[at + 1 : at + 4]) for at in range(4, len(packet.data), 4))
    return [source for source in listed if source not in (REQUEST_ID, OFFER_ID)]


def offer_to_identify() -> bytes:
    return _assemble(Packet(OFFER_ID, SPEC), 0, bytes(4))


def _assemble(packet: Packet, flags: int, data: bytes) -> bytes:
    has_trailer = packet.timestamp is not None or len(data) > 4 or packet.type == INFO
    size = HEADER_SIZE + len(data) + 4 * has_trailer
    if size > MAX_SIZE:
        raise ValueError(f"a packet of {size} octets is longer than {MAX_SIZE}")
    flags |= NO_TIMESTAMP if packet.timestamp is None else 0
    octets = LEADER + bytes([flags]) + packet.source.to_bytes(3)
    octets += bytes([packet.type << 4 | size // 4, packet.device_info]) + data
    if not has_trailer:
        return octets
    octets += ((packet.timestamp or 0) % 2**24).to_bytes(
        3, "little" if flags & LITTLE_ENDIAN else "big"
    )
    return octets + bytes([sum(octets) % 256])


def _padded_size(text: bytes) -> int:
    """At least one zero follows, and then as many as fill the word."""
    return len(text) // 4 * 4 + 4
