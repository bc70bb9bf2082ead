"""From a value's text form (RFC 7373) back to its octets: the reverse of `values`."""

import ipaddress
import struct
from datetime import datetime, timedelta

from mediator.model.elements import TYPE_LENGTHS
from mediator.wire.ipfix.values import NTP_TO_UNIX, PROTOCOLS

_NOT_FINITE = ("NaN", "+inf", "-inf")
_PROTOCOL_NUMBERS = {name: number for number, name in PROTOCOLS.items()}


def octets_of(value: object, data_type: str, length: int | None) -> bytes:
    """Return what was sent. Without a `length`, it has its type's. Raises ValueError.

    A number is written as what it is, whatever the type. So a type that has been corrected since
    reads the same octets anew.
    """
    size = length or TYPE_LENGTHS.get(data_type) or None
    if isinstance(value, str) and data_type == "unsigned8":
        value = _PROTOCOL_NUMBERS.get(value, value)
    try:
        if isinstance(value, bool):
            octets = b"\1" if value else b"\2"
        elif isinstance(value, int):
            octets = value.to_bytes(size or 8, signed=value < 0)
        elif isinstance(value, float) or (data_type.startswith("float") and value in _NOT_FINITE):
            octets = struct.pack("!f" if size == 4 else "!d", float(str(value)))
        elif isinstance(value, str):
            octets = _from_text(value, data_type, length)
        else:
            raise ValueError
    except (ValueError, OverflowError):
        octets = b""
    if not octets or length not in (None, len(octets)):
        raise ValueError(f"{value!r:.40} does not fit the type {data_type}")
    return octets


def _from_text(text: str, data_type: str, length: int | None) -> bytes:
    if data_type == "string":
        return text.encode(errors="replace").ljust(length or 1, b"\0")
    if data_type.startswith("ipv") and not text.isalnum():
        return ipaddress.ip_address(text).packed
    if data_type.startswith("dateTime") and "T" in text:
        return _from_time(text, data_type)
    return bytes.fromhex(text.replace(":", ""))  # That is also the form of what cannot be read.


def _from_time(text: str, data_type: str) -> bytes:
    whole, _, digits = text.partition(".")
    seconds = (
        datetime.fromisoformat(whole).replace(tzinfo=None) - datetime(1970, 1, 1)
    ) // timedelta(seconds=1)
    nanoseconds = int(digits.ljust(9, "0")[:9])
    if data_type == "dateTimeSeconds":
        return seconds.to_bytes(4)
    if data_type == "dateTimeMilliseconds":
        return (seconds * 1000 + nanoseconds // 10**6).to_bytes(8)
    fraction = -(-nanoseconds * 2**32 // 10**9)
    return ((seconds + NTP_TO_UNIX) % 2**32 * 2**32 + fraction).to_bytes(8)
