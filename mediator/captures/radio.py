"""IEEE 802.15.4 frames, out of whatever a sniffer has wrapped them in."""

import binascii
import struct
import zlib
from typing import NamedTuple

from mediator.captures.packets import Packet, link_payload
from mediator.captures.pcap import Frame
from mediator.captures.tally import Recent, Remark, Tally
from mediator.wire.wrappers import REFLECTED

WITHOUT_FCS = 230
_WITH_FCS, _NON_ASK_PHY, _TAP, _LINUX = 195, 215, 283, 191
_ETHER_TYPES = {0x00F6: 0, 0x809A: 2}  # in Linux cooked and in Ethernet, with the size of the FCS
_ZEP_PORT = 17754
_ZEP_HEADERS = {b"EX\1": (16, 6), b"EX\2\1": (32, 7)}  # the size, and where the mode is
_ZEP_ACKNOWLEDGEMENT = b"EX\2\2"
_DATA_FRAME, _CRC_OK = 1, 0x80
_REPEATED_WITHIN = 5000

_DAMAGED = Remark(
    "left out: radio frames that are damaged, as their FCS shows, or cut short by the snap length"
)
_REPEATED = Remark("read once: radio frames that were sent again, or seen twice")


class RadioFrame(NamedTuple):
    number: int
    time: int
    octets: bytes
    fcs_size: int = 0
    has_status: bool = False
    """The file says that the radio has put its status in place of the FCS."""


def in_frame(frame: Frame) -> RadioFrame | None:
    start, fcs_size, octets = 0, 0, frame.octets
    if frame.link_type == _WITH_FCS:
        fcs_size = 2
    elif frame.link_type == _NON_ASK_PHY:
        start, fcs_size = 6, 2
    elif frame.link_type == _TAP:
        start, fcs_size = _tap_header(octets)
    elif frame.link_type not in (WITHOUT_FCS, _LINUX):
        kind, start = link_payload(frame) or (None, 0)
        if kind is None or kind not in _ETHER_TYPES:
            return None
        fcs_size = _ETHER_TYPES[kind]
    return RadioFrame(frame.number, frame.time, octets[start:], fcs_size)


def _tap_header(octets: bytes) -> tuple[int, int]:
    """Its size, and that of the FCS, which is in its field 0."""
    size, at = int.from_bytes(octets[2:4], "little"), 4
    while at + 4 < min(size, len(octets)):
        kind, length, value = struct.unpack_from("<HHB", octets, at)
        if kind == 0:
            return size, {1: 2, 2: 4}.get(value, 0)
        at += 4 + -(-length // 4) * 4
    return size, 0


def in_zep(packet: Packet) -> RadioFrame | None:
    """ZEP is told by its header, since simulators use any port."""
    payload = packet.payload
    if packet.sequence is not None or not payload.startswith(b"EX"):
        return None
    for start, (size, mode_at) in _ZEP_HEADERS.items():
        if payload.startswith(start) and size <= len(payload):
            length = payload[size - 1] & 0x7F
            if len(payload) == size + length or _ZEP_PORT in (packet.port, packet.to_port):
                octets = payload[size : size + length]
                return RadioFrame(packet.number, packet.time, octets, 2, not payload[mode_at])
    is_empty = payload.startswith(_ZEP_ACKNOWLEDGEMENT) and len(payload) <= 16
    return RadioFrame(packet.number, packet.time, b"") if is_empty else None


def _has_right_fcs(body: bytes, fcs: bytes) -> bool:
    if len(fcs) == 4:
        return zlib.crc32(body).to_bytes(4, "little") == fcs
    return binascii.crc_hqx((body + fcs).translate(REFLECTED), 0) == 0


class Receiver:
    """Does what a radio does: it passes on each sound data frame once, without its FCS."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._heard: Recent[bytes, int] = Recent()
        self._right = self._wrong = 0

    def receive(self, frame: RadioFrame) -> RadioFrame | None:
        end = max(len(frame.octets) - frame.fcs_size, 0)
        body, fcs = frame.octets[:end], frame.octets[end:]
        is_sound = not fcs or _has_right_fcs(body, fcs)
        if fcs and is_sound:
            self._right += 1
        elif fcs:
            self._wrong += 1
            # Many sniffers write a status and call it the FCS, which is then right only by chance.
            has_status = frame.has_status or self._right * 100 < self._wrong
            is_sound = bool(has_status and fcs[-1] & _CRC_OK) or not (self._right or any(fcs))
        if not body or body[0] & 7 != _DATA_FRAME:
            return None
        if not is_sound:
            self._tally.add(_DAMAGED, frame.number)
            return None
        before = self._heard.get(body)
        self._heard.put(body, frame.time)
        if before is not None and abs(frame.time - before) <= _REPEATED_WITHIN:
            self._tally.add(_REPEATED, frame.number)
            return None
        return RadioFrame(frame.number, frame.time, body)
