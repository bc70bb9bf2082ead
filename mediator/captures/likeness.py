"""Telling a meter's octets from those of other services, by their content alone."""

import re
from enum import IntEnum

from mediator.wire.dtpdia import framing as dtpdia_framing
from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.errors import MalformedError
from mediator.wire.ipfix.reader import find_message
from mediator.wire.tinyipfix.detection import Knowledge, as_data, as_templates
from mediator.wire.tinyipfix.header import LOOKUPS, foreign_protocol, read_header, split_datagram

IPFIX = "ipfix"
"""Stands for plain IPFIX where a meter's protocol is named."""

_DTLS = re.compile(rb"[\x14-\x19]\xfe[\xfd\xff]")
"""A record starts with its type and version (RFC 6347 section 4.1)."""
_COAP = re.compile(
    rb"[\x40-\x48\x50-\x58][\0-\7]..|[\x50-\x58\x60-\x68\x70][\0\x41-\xa5]..", re.DOTALL
)
"""A request, an answer or an empty message starts so (RFC 7252 section 3)."""


class Likeness(IntEnum):
    NONE = 0
    POSSIBLE = 1
    """Data with a sound header, as about one random datagram in ten thousand is."""
    CERTAIN = 2


def protocol_of(octets: bytes) -> str:
    if octets.startswith(dtpdia.LEADER):
        # As TinyIPFIX, the leading sequence would announce a message of 340 octets.
        is_dtpdia = len(octets) != 340 or likeness(octets, "dtpdia")
        return "dtpdia" if is_dtpdia else "tinyipfix"
    return IPFIX if len(octets) >= 16 and foreign_protocol(octets) == "IPFIX" else "tinyipfix"


def likeness(octets: bytes, protocol: str) -> Likeness:
    """Of a datagram, or of a message from a stream."""
    if protocol == IPFIX:
        return Likeness.CERTAIN if find_message(octets, 0) == 0 else Likeness.NONE
    if protocol == "dtpdia":
        frames = dtpdia_framing.split_datagram(octets) if octets.startswith(dtpdia.LEADER) else []
        return Likeness.CERTAIN if frames and isinstance(frames[0], bytes) else Likeness.NONE
    found = Likeness.POSSIBLE
    try:
        for message in split_datagram(octets):
            header = read_header(message)
            if header.lookup not in LOOKUPS:
                return Likeness.NONE
            if not (templates := as_templates(message, header, Knowledge())):
                as_data(message, header, Knowledge())
            elif templates.templates:
                return Likeness.CERTAIN
    except MalformedError:
        return Likeness.NONE
    return found


def is_dtls(datagram: bytes) -> bool:
    """No message of a meter starts as a DTLS record does."""
    return bool(_DTLS.match(datagram))


def is_coap(datagram: bytes) -> bool:
    """A few sound TinyIPFIX messages start as CoAP does. Those are not taken for it."""
    return bool(_COAP.match(datagram)) and not likeness(datagram, "tinyipfix")
