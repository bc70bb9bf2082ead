"""Link layers that people meet on a serial line: recognised in order to name them, never read."""

import re
from binascii import crc_hqx
from collections.abc import Callable
from typing import NamedTuple

from mediator.wire.errors import MalformedError

FLAGS = b"\xc0\x7e"
"""Every frame starts with one of these."""
ESCAPE_OCTETS = b"\xdb\x7d"
ESCAPE = re.compile(rb"\xdb[\xdc\xdd]|\x7d[\x20-\x3f\x5d\x5e]")
"""A message that holds one of these may have been changed by a wrapper."""
TRAILER = 5
"""The most that follows a frame's content: two octets of checksum, both escaped, and a flag."""
LONGEST = 3072
"""1,500 octets and a header, all of them escaped."""

_VIA_IP = "and listen on udp:// instead"
_REMEDIES = {
    "SLIP": f"run tunslip6 or slattach on the device, {_VIA_IP}",
    "PPP": f"run pppd on the device, {_VIA_IP}",
    "TinyOS serial frames (HDLC)": f"run TinyOS's ip-driver on the device, {_VIA_IP}",
    "XBee API mode": "set the XBee to transparent mode (AP=0)",
}
_SLIP, _PPP, _TINYOS, _XBEE = _REMEDIES

_SLIP_TEXT = re.compile(rb"\r[\t\n\r\x1b -~]*|\?[A-Z]?")
"""Contiki's debug lines, and requests such as its border router's for a prefix."""
_NEXT_HEADERS = b"\x00\x06\x11\x29\x2b\x2c\x3a\x3c"
_HDLC_FIRSTS = b"\xff\x00\x21\x57\x7d\x80\xc0\x40\x41\x42\x43\x44\x45"
"""PPP's address or, without it, protocol; TinyOS's protocol byte."""
_XBEE_TYPES = range(0x80, 0xC0)
"""Those that a module sends to its host."""
REFLECTED = bytes(int(f"{octet:08b}"[::-1], 2) for octet in range(256))
"""Each octet with its bits in reverse, for a CRC that takes the lowest bit first."""


class Frame(NamedTuple):
    wrapper: str
    """Empty if more octets must come before it can be told."""
    end: int
    """At its closing flag, if it has one, because that may open the next frame too."""

    @property
    def has_closing_flag(self) -> bool:
        return self.wrapper != _XBEE

    def error(self, at: int) -> MalformedError:
        cause = f"the line speaks {self.wrapper}, not plain messages; {_REMEDIES[self.wrapper]}"
        return MalformedError("foreign_framing", cause, at)


_UNFINISHED = Frame("", 0)


def frame_at(octets: bytes, at: int) -> Frame | None:
    """The frame that starts here, if its length or checksum proves it to be one."""
    if octets[at] == 0xC0:
        return _delimited(octets, at, _slip)
    if octets[at] != 0x7E:
        return None
    found = [_xbee(octets, at, escaped=True), _xbee(octets, at, escaped=False)]
    found.append(_delimited(octets, at, _hdlc))
    return max(filter(None, found), default=None)


def _delimited(octets: bytes, at: int, read: Callable[[bytes, bool], str | None]) -> Frame | None:
    end = octets.find(octets[at], at + 1, at + LONGEST)
    if end >= 0:
        wrapper = read(octets[at + 1 : end], True) if end > at + 2 else None
        return Frame(wrapper, end) if wrapper else None
    may_be = len(octets) - at < LONGEST and read(octets[at + 1 :], False)
    return _UNFINISHED if may_be else None


def _slip(content: bytes, is_whole: bool) -> str | None:
    """RFC 1055 has no checksum, but an IP packet states its length."""
    if not content or _SLIP_TEXT.fullmatch(content):
        return _SLIP
    packet = content.replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb")
    if packet[0] >> 4 != 6 and packet[0] != 0x45:
        return None
    if len(packet) < 8:
        return None if is_whole else _SLIP
    if packet[0] == 0x45:
        length = int.from_bytes(packet[2:4])
    elif packet[6] in _NEXT_HEADERS:
        length = 40 + int.from_bytes(packet[4:6])
    else:
        return None
    fits = len(packet) == length if is_whole else len(packet) <= length
    return _SLIP if fits and 20 <= length <= LONGEST // 2 else None


def _hdlc(content: bytes, is_whole: bool) -> str | None:
    """RFC 1662 and TinyOS's TEP 113 differ in how they use the same CRC polynomial."""
    if content[:1] not in _HDLC_FIRSTS:
        return None
    if not is_whole:
        return _PPP
    frame = _unescaped(content)
    if len(frame) < 4:
        return None
    if crc_hqx(frame.translate(REFLECTED), 0xFFFF) == 0x1D0F:  # the RFC's 0xF0B8, reflected
        return _PPP
    is_tinyos = frame[0] and crc_hqx(frame[:-2], 0) == int.from_bytes(frame[-2:], "little")
    return _TINYOS if is_tinyos else None


def _xbee(octets: bytes, at: int, *, escaped: bool) -> Frame | None:
    """A length of two octets, a frame type, data and a checksum. Only mode 2 escapes them."""
    frame, end, size = bytearray(), at + 1, 3
    while len(frame) < size:
        is_pair = escaped and octets[end : end + 1] == b"\x7d"
        if end + is_pair >= len(octets):
            return _UNFINISHED
        if escaped and octets[end] == 0x7E:
            return None
        frame.append(octets[end + 1] ^ 0x20 if is_pair else octets[end])
        end += 1 + is_pair
        if frame[0] > 1:
            return None
        if len(frame) == 3:
            size += int.from_bytes(frame[:2])
            if size < 5 or frame[2] not in _XBEE_TYPES:
                return None
    return Frame(_XBEE, end) if sum(frame[2:]) & 0xFF == 0xFF else None


def _unescaped(content: bytes) -> bytes:
    return re.sub(rb"(?s)\x7d(.)", lambda pair: bytes([pair[1][0] ^ 0x20]), content)
