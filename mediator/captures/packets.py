"""From a captured frame down to its UDP or TCP payload."""

import socket
import struct
from typing import NamedTuple

from mediator.captures.pcap import Frame
from mediator.wire.errors import MalformedError

_ETHERNET = 1
# For each link type: where its EtherType is, if it has one, and the size of its header.
_LINKS: dict[int, tuple[int | None, int]] = {
    0: (None, 4),  # BSD loopback
    _ETHERNET: (12, 14),
    12: (None, 0),  # raw IP, in its several numbers
    14: (None, 0),
    101: (None, 0),
    108: (None, 4),
    113: (14, 16),  # Linux cooked
    228: (None, 0),
    229: (None, 0),
    276: (0, 20),  # Linux cooked, version 2
}
_IP_TYPES, _VLAN_TYPES = (b"\x08\x00", b"\x86\xdd"), (b"\x81\x00", b"\x88\xa8")
_IPV6_EXTENSIONS, _IPV6_FRAGMENT, _IPV6_IN_IPV6 = (0, 43, 60), 44, 41
_SYN = 0x02


class Packet(NamedTuple):
    address: str
    port: int
    to_port: int
    payload: bytes
    sequence: int | None = None
    """For TCP: of the payload's first octet."""
    opens: bool = False
    missing: str | None = None
    """Why the payload is not whole."""


def read_packet(frame: Frame) -> Packet | None:
    """None for other traffic. Raises MalformedError for a link type that cannot be read."""
    if frame.link_type not in _LINKS:
        raise MalformedError(
            "unknown_link_type",
            f"link type {frame.link_type} is not Ethernet, Linux cooked or raw IP; for 6LoWPAN, "
            "capture on lowpan0 or the tun device, not on the radio",
        )
    type_at, start = _LINKS[frame.link_type]
    octets = frame.octets
    if type_at is not None:
        while frame.link_type == _ETHERNET and octets[type_at : type_at + 2] in _VLAN_TYPES:
            type_at, start = type_at + 4, start + 4
        if octets[type_at : type_at + 2] not in _IP_TYPES:
            return None
    try:
        return _read_ip(octets[start:], frame.interface)
    except (struct.error, IndexError):  # cut off before its ports, so not known to be a meter's
        return None


def _read_ip(ip: bytes, interface: str) -> Packet | None:
    fragment = 0
    if ip[0] >> 4 == 4:
        end, flags, protocol, source = struct.unpack_from("!2xH2xHxB2x4s", ip)
        address, at = socket.inet_ntoa(source), 4 * (ip[0] & 0x0F)
        fragment = (flags & 0x1FFF) << 3 | flags >> 13 & 1
        end = end or len(ip)  # segmentation offload leaves it 0
    elif ip[0] >> 4 == 6:
        protocol, at, end = _IPV6_IN_IPV6, 0, 0
        while protocol in (*_IPV6_EXTENSIONS, _IPV6_FRAGMENT, _IPV6_IN_IPV6):
            if protocol == _IPV6_IN_IPV6:  # RPL tunnels a mote's packets to the border
                length, protocol, source = struct.unpack_from("!4xHBx16s", ip, at)
                at, end = at + 40, at + 40 + length
            elif protocol == _IPV6_FRAGMENT:
                protocol, fragment = struct.unpack_from("!BxH", ip, at)
                at += 8
            else:
                protocol, at = ip[at], at + 8 * (ip[at + 1] + 1)
        address = socket.inet_ntop(socket.AF_INET6, source)
        address += f"%{interface}" if interface and address.startswith("fe80:") else ""
    else:
        return None
    if fragment >> 3 or protocol not in (socket.IPPROTO_UDP, socket.IPPROTO_TCP):
        return None
    missing = "the capture's snap length has cut it short" if end > len(ip) else None
    missing = "it is an IP fragment, and those are not put together" if fragment & 1 else missing
    if protocol == socket.IPPROTO_UDP:
        port, to_port = struct.unpack_from("!HH", ip, at)
        return Packet(address, port, to_port, ip[at + 8 : end], missing=missing)
    port, to_port, sequence, offset, flags = struct.unpack_from("!HHI4xBB", ip, at)
    opens = bool(flags & _SYN)
    return Packet(
        address, port, to_port, ip[at + 4 * (offset >> 4) : end], sequence + opens, opens, missing
    )
