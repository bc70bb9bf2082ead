"""Capture files, written out from their formats."""

import ipaddress
import struct

TIME = 1_700_000_000


def ip_packet(source, port, payload, from_port=5000, tcp=None):
    """UDP, or TCP if `tcp` is a sequence number and flags."""
    address = ipaddress.ip_address(source)
    if tcp:
        protocol, segment = (
            6,
            struct.pack("!HHIIBBHHH", from_port, port, tcp[0], 0, 0x50, tcp[1], 0, 0, 0) + payload,
        )
    else:
        protocol, segment = 17, struct.pack("!HHHH", from_port, port, 8 + len(payload), 0) + payload
    if address.version == 6:
        return (
            struct.pack("!IHBB", 6 << 28, len(segment), protocol, 64)
            + address.packed
            + (1).to_bytes(16)
            + segment
        )
    header = struct.pack("!BBHHHBBH", 0x45, 0, 20 + len(segment), 0, 0, 64, protocol, 0)
    return header + address.packed + bytes([10, 0, 0, 254]) + segment


def framed(packet, link_type):
    kind = b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00"
    return {
        1: (bytes(12) + b"\x81\0\0\5" + kind + packet).ljust(
            80, b"\xaa"
        ),  # a VLAN tag, and a trailer
        101: packet,
        113: bytes(14) + kind + packet,
        276: kind + bytes(18) + packet,
    }.get(link_type, packet)


def pcap(packets, link_type=101, order="<"):
    """Packet n is captured n and a quarter seconds after TIME."""
    parts = [struct.pack(order + "IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type)]
    for number, packet in enumerate(packets):
        frame = framed(packet, link_type)
        parts += [
            struct.pack(order + "IIII", TIME + number, 250_000, len(frame), len(frame)),
            frame,
        ]
    return b"".join(parts)
