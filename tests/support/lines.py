"""Serial lines: what boards send, how it is damaged, and the link layers that may wrap it."""

import struct

from tests.support.messages import dtpdia, in_dialect

KINDS = ("rfc8272", "tinyos", "micropython", "arduino", "dtpdia")
FIELDS = ((32473, 1, 4),)


def announcement(kind):
    return [] if kind == "dtpdia" else [in_dialect(kind, FIELDS, b"")[0]]


def reading(kind, number, records):
    if kind == "dtpdia":
        return dtpdia(1, records, (1, 2, number % 256))
    return in_dialect(kind, FIELDS, records, number)[1]


def run(framer, parts):
    """An empty part is a silence."""
    return [frame for part in parts for frame in (framer.feed(part) if part else framer.pause())]


def messages_of(frames):
    return [frame for frame in frames if isinstance(frame, bytes)]


def one_at_a_time(octets):
    return [bytes([octet]) for octet in octets]


def _escape(octets, special):
    return b"".join(bytes([0x7D, o ^ 0x20] if o in special else [o]) for o in octets)


def ipv6(payload):
    udp = struct.pack("!HHHH", 40001, 40001, 8 + len(payload), 0x60DF) + payload
    addresses = bytes.fromhex("aaaa" + "00" * 13 + "02" + "00" * 14 + "ffff")
    return struct.pack("!IHBB", 6 << 28, len(udp), 17, 63) + addresses + udp


def ipv4(payload):
    udp = struct.pack("!HHHH", 4739, 4739, 8 + len(payload), 0) + payload
    addresses = bytes([192, 0, 2, 7, 192, 0, 2, 1])
    return struct.pack("!HHIBBH", 0x4500, 20 + len(udp), 0, 64, 17, 0) + addresses + udp


def slip(content):
    """RFC 1055."""
    return b"\xc0" + content.replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc") + b"\xc0"


def xbee(payload, mode, header="90 0013a200 40a1b2c3 7d11 01"):
    """By default a Receive Packet."""
    data = bytes.fromhex(header) + payload
    frame = len(data).to_bytes(2) + data + bytes([0xFF - sum(data) % 256])
    return b"\x7e" + _escape(frame, b"\x7e\x7d\x11\x13" if mode == 2 else b"")


def ppp(content, controls=b""):
    """RFC 1662, with the FCS of its appendix C."""
    fcs = 0xFFFF
    for octet in content:
        fcs ^= octet
        for _ in range(8):
            fcs = fcs >> 1 ^ (0x8408 if fcs & 1 else 0)
    frame = content + (fcs ^ 0xFFFF).to_bytes(2, "little")
    return b"\x7e" + _escape(frame, b"\x7e\x7d" + controls) + b"\x7e"


def tinyos(payload):
    """TEP 113: an active message that needs no acknowledgement."""
    content, crc = bytes.fromhex("45 00 ffff 0001") + bytes([len(payload), 0x22, 6]) + payload, 0
    for octet in content:
        crc ^= octet << 8
        for _ in range(8):
            crc = (crc << 1 ^ (0x1021 if crc & 0x8000 else 0)) & 0xFFFF
    return b"\x7e" + _escape(content + crc.to_bytes(2, "little"), b"\x7e\x7d") + b"\x7e"


WRAPPERS = {
    "slip": ("SLIP", lambda m: slip(ipv6(m))),
    "slip, ipv4": ("SLIP", lambda m: slip(ipv4(m))),
    "slip, debug frames": ("SLIP", lambda m: slip(ipv6(m)) + slip(b"\rHello: 3 routes\n")),
    "slip, bare text": ("SLIP", lambda m: slip(ipv6(m)) + b"IPv6 addresses: aaaa::1\n"),
    "xbee 1": ("XBee API mode", lambda m: xbee(m, 1)),
    "xbee 2": ("XBee API mode", lambda m: xbee(m, 2)),
    "xbee 2, 802.15.4": ("XBee API mode", lambda m: xbee(m, 2, "81 8011 28 00")),
    "ppp": ("PPP", lambda m: ppp(b"\xff\x03\x00\x57" + ipv6(m), bytes(range(32)))),
    "ppp, compressed": ("PPP", lambda m: ppp(b"\x57" + ipv6(m))),
    "tinyos": ("TinyOS", tinyos),
}
"""The name that the error gives, and how a message is wrapped."""
