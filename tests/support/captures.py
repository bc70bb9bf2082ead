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


def pcap(packets, link_type=101, order="<", step=1000, framing=framed):
    """The first packet is captured a quarter second after TIME; `step` is in milliseconds."""
    parts = [struct.pack(order + "IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type)]
    for number, packet in enumerate(packets):
        frame = framing(packet, link_type) if framing else packet
        seconds, milliseconds = divmod(250 + number * step, 1000)
        parts += [
            struct.pack(
                order + "IIII", TIME + seconds, 1000 * milliseconds, len(frame), len(frame)
            ),
            frame,
        ]
    return b"".join(parts)


def numbers(lines):
    """Of `decode`'s lines for COUNT records."""
    return [int(line["fields"]["32473/1"], 16) for line in lines]


def fragments(packet, size, identification=7):
    """RFC 791 and RFC 8200 section 4.5."""
    header = 40 if packet[0] >> 4 == 6 else 20
    for at in range(0, len(packet) - header, size):
        part, more = packet[header + at :][:size], header + at + size < len(packet)
        if header == 40:
            own = struct.pack("!BxHI", packet[6], at | more, identification)
            yield packet[:4] + struct.pack("!HB", 8 + len(part), 44) + packet[7:40] + own + part
        else:
            own = struct.pack("!HHH", 20 + len(part), identification, more << 13 | at // 8)
            yield packet[:2] + own + packet[8:20] + part


def fcs(frame):
    """IEEE 802.15.4's CRC-16, bit by bit."""
    value = 0
    for octet in frame:
        value ^= octet
        for _ in range(8):
            value = value >> 1 ^ (0x8408 if value & 1 else 0)
    return value.to_bytes(2, "little")


def zep(frame, version=2, status=None):
    header = b"EX\2\1\x1a\0\0" if version == 2 else b"EX\1\x1a\0\0"
    header = (header + bytes([status is None])).ljust(31 if version == 2 else 15, b"\0")
    return header + bytes([len(frame) + 2]) + frame + (status or fcs(frame))


class Radio:
    """A mote that sends UDP to port 4739 of its neighbour ::1, by RFC 4944 and RFC 6282."""

    def __init__(self, mote=0x17, prefix="fe80::"):
        self.mote, self.prefix, self.sequence, self.tag = mote, prefix, 0, 0

    def frame(self, payload, control=0xDC41):
        self.sequence += 1
        ends = struct.pack("<QQ", 2 << 56 | 1, 2 << 56 | self.mote)
        return struct.pack("<HBH", control, self.sequence % 256, 0x23) + ends + payload

    def send(self, message):
        """Its frames, without their FCS."""
        source, target = (
            (ipaddress.ip_address(self.prefix) + number).packed for number in (self.mote, 1)
        )
        length = 8 + len(message)
        summed = source + target + struct.pack("!5H", length, 17, 5000, 4739, length) + message
        checksum = 0xFFFF - int.from_bytes(summed + bytes(len(message) % 2)) % 0xFFFF
        iphc = b"\x7e\x33" if self.prefix == "fe80::" else b"\x7e\x77"  # the latter by context 0
        header = iphc + struct.pack("!BHHH", 0xF0, 5000, 4739, checksum)
        if len(message) <= 80:
            return [self.frame(header + message)]
        self.tag += 1
        size, tag = 48 + len(message), self.tag % 65536
        frames = [self.frame(struct.pack("!HH", 0xC000 | size, tag) + header + message[:80])]
        for at in range(80, len(message), 80):
            own = struct.pack("!HHB", 0xE000 | size, tag, (48 + at) // 8)
            frames.append(self.frame(own + message[at : at + 80]))
        return frames
