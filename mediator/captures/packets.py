"""From a captured frame down to its UDP or TCP payload."""

import socket
import struct
from collections.abc import Hashable
from typing import NamedTuple

from mediator.captures.fragments import Fragments
from mediator.captures.pcap import Frame
from mediator.captures.tally import Remark, Tally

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
_IP_TYPES, _VLAN_TYPES = (0x0800, 0x86DD), (0x8100, 0x88A8)
_HOUSEKEEPING_TYPES = (0x0806, 0x888E, 0x88CC)  # ARP, EAPOL, LLDP
_LONGEST_LENGTH = 1500  # up to here an EtherType is a length, as in spanning tree
_IPV6_EXTENSIONS, _IPV6_FRAGMENT, _TUNNELS = (0, 43, 60), 44, (4, 41)
_ICMP_ERRORS = {1: (3, 4, 5, 11, 12), 2: (), 58: (1, 2, 3, 4), 59: ()}
"""By the IP protocols that carry no data of their own: the types that quote a packet."""
_PROTOCOL_NAMES = {47: "GRE", 50: "IPsec", 132: "SCTP"}
_SYN = 0x02

SNAPPED = "the capture's snap length has cut it short"
_NO_PORTS = Remark("left out: cut short before the ports, or not IP")
_QUOTE = Remark("not read: ICMP errors, which only quote another packet")


class Packet(NamedTuple):
    number: int
    time: int
    vantage: Hashable
    """Where on its way it was seen: the interface, the link's addresses, the hop limit."""
    address: str
    port: int
    to_address: str
    to_port: int
    payload: bytes
    sequence: int | None = None
    """For TCP: of the payload's first octet."""
    opens: bool = False
    missing: str | None = None
    """Why the payload is not whole."""


def link_payload(frame: Frame) -> tuple[int | None, int] | None:
    """The EtherType, if the link has one, and where the payload starts. None for other links."""
    if frame.link_type not in _LINKS:
        return None
    type_at, start = _LINKS[frame.link_type]
    if type_at is None:
        return None, start
    while (kind := int.from_bytes(frame.octets[type_at : type_at + 2])) in _VLAN_TYPES:
        type_at, start = start + 2, start + 4
    return kind, start


class PacketReader:
    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self.fragments = Fragments(tally)

    def read(self, frame: Frame) -> Packet | None:
        """None for other traffic, which is tallied if a meter's messages could be in it."""
        if not (link := link_payload(frame)):
            known = "Ethernet, Linux cooked, raw IP or IEEE 802.15.4"
            text = f"left out: link type {frame.link_type} is not {known}"
            self._tally.add(Remark(text, fails=True), frame.number)
            return None
        kind, start = link
        if kind is None or kind in _IP_TYPES:
            try:
                return self._read_ip(frame, start)
            except (struct.error, IndexError):
                self._tally.add(_NO_PORTS, frame.number)
        elif kind > _LONGEST_LENGTH and kind not in _HOUSEKEEPING_TYPES:
            self._tally.add(Remark("left out: not IP"), frame.number)
        return None

    def _read_ip(self, frame: Frame, start: int) -> Packet | None:
        rest, protocol, is_snapped = frame.octets[start:], _TUNNELS[0], False
        while protocol in (*_TUNNELS, *_IPV6_EXTENSIONS, _IPV6_FRAGMENT):
            offset = more = identification = 0
            if protocol in _TUNNELS:  # RPL tunnels a mote's packets to the border
                if rest[0] >> 4 == 4:
                    end, identification, flags, hops, protocol, source, target = struct.unpack_from(
                        "!2xHHHBB2x4s4s", rest
                    )
                    offset, more = (flags & 0x1FFF) << 3, flags >> 13 & 1
                    size, end = max(4 * (rest[0] & 15), 20), end or len(rest)  # offload leaves it 0
                elif rest[0] >> 4 == 6:
                    end, protocol, hops, source, target = struct.unpack_from("!4xHBB16s16s", rest)
                    size, end = 40, 40 + end
                else:
                    raise IndexError
                is_snapped |= end > len(rest)
                vantage = frame.interface, frame.octets[:start], hops
                rest = rest[size:end]
            elif protocol == _IPV6_FRAGMENT:
                protocol, flags, identification = struct.unpack_from("!BxHI", rest)
                offset, more, rest = flags & ~7, flags & 1, rest[8:]
            else:
                protocol, rest = rest[0], rest[8 * (rest[1] + 1) :]
            if (offset or more) and not (is_snapped and offset == 0):
                key = source, target, protocol, identification
                whole = self.fragments.add(key, frame, offset, rest, bool(more or is_snapped))
                if whole is None:
                    return None
                rest = whole
        if protocol not in (socket.IPPROTO_UDP, socket.IPPROTO_TCP):
            if protocol not in _ICMP_ERRORS:
                name = _PROTOCOL_NAMES.get(protocol, f"IP protocol {protocol}")
                self._tally.add(Remark(f"left out: {name} is not read"), frame.number)
            elif rest and rest[0] in _ICMP_ERRORS[protocol]:
                self._tally.add(_QUOTE, frame.number)
            return None
        address = _address(source)
        if frame.interface_name and address.startswith("fe80:"):
            address += f"%{frame.interface_name}"
        port, to_port = struct.unpack_from("!HH", rest)
        ends = frame.number, frame.time, vantage, address, port, _address(target), to_port
        missing = SNAPPED if is_snapped else None
        if protocol == socket.IPPROTO_UDP:
            return Packet(*ends, rest[8:], missing=missing)
        sequence, size, flags = struct.unpack_from("!4xI4xBB", rest)
        return segment(Packet(*ends, rest[4 * (size >> 4) :], missing=missing), sequence, flags)


def segment(packet: Packet, sequence: int, flags: int) -> Packet:
    """With what its TCP header says."""
    opens = bool(flags & _SYN)
    return packet._replace(sequence=sequence + opens, opens=opens)


def _address(packed: bytes) -> str:
    return socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)
