"""Field values (RFC 7011 section 6) in their text forms (RFC 7373), as JSON can hold them."""

import ipaddress
import math
import socket
import struct
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import lru_cache

from mediator.model.elements import Element, allows_length

Value = int | float | bool | str
ValueReader = Callable[[bytes], Value]

_TWO_DIGITS = [f"{each:02}" for each in range(60)]
_EPOCH = datetime(1970, 1, 1)
NTP_TO_UNIX = 2_208_988_800
_FLOAT32, _FLOAT64 = struct.Struct("!f"), struct.Struct("!d")
_PROTOCOL_IDENTIFIER = 4
_TYPE_TEXTS = 340, 341  # These are informationElementDescription and informationElementName.
PROTOCOLS = {1: "icmp", 2: "igmp", 6: "tcp", 17: "udp", 47: "gre", 58: "ipv6-icmp", 132: "sctp"}


@lru_cache(maxsize=256)
def _hour(number: int) -> str:
    return (_EPOCH + timedelta(hours=number)).isoformat(timespec="hours")


def _date(seconds: int) -> str:
    hours, rest = divmod(seconds, 3600)
    return f"{_hour(hours)}:{_TWO_DIGITS[rest // 60]}:{_TWO_DIGITS[rest % 60]}"


def arrival_time(milliseconds: int) -> str:
    """Write a time as RFC 3339 has it. Unlike a field's value, it says that it is UTC."""
    return f"{_date(milliseconds // 1000)}.{milliseconds % 1000:03}Z"


def read_float(octets: bytes) -> float:
    """A float32 has the fewest digits that identify it: 23.1, not 23.100000381469727."""
    if len(octets) == 8:
        return float(_FLOAT64.unpack(octets)[0])
    exact = float(_FLOAT32.unpack(octets)[0])
    if abs(exact) < 3.4e38:
        for digits in (6, 7, 8, 9):
            if _FLOAT32.pack(short := float(f"{exact:.{digits}g}")) == octets:
                return short
    return exact


def _float(octets: bytes) -> Value:
    value = read_float(octets)
    if math.isfinite(value):
        return value
    if math.isnan(value):
        return "NaN"
    return "+inf" if value > 0 else "-inf"


def _boolean(octets: bytes) -> Value:
    """RFC 7011 section 6.1.5: 1 is true, 2 is false, and all else is undefined."""
    return {1: True, 2: False}.get(octets[0], octets.hex())


def _string(octets: bytes) -> Value:
    return octets.rstrip(b"\0").decode(errors="replace")


def type_text(octets: bytes) -> str | None:
    """Return the name or description in a type record, or None if it is ill-formed or holds a NUL,
    even at its end. Such text must be ignored (RFC 5610 section 4)."""
    try:
        return None if 0 in octets else octets.decode()
    except UnicodeDecodeError:
        return None


def _type_text_or_octets(octets: bytes) -> Value:
    return type_text(octets) or octets.hex()


def _milliseconds(octets: bytes) -> Value:
    try:
        return arrival_time(int.from_bytes(octets))[:-1]
    except OverflowError:  # It is past the year 9999.
        return octets.hex()


def observed_time(nanoseconds: int) -> str:
    """Write a time as `arrival_time` does, with more digits if it has them."""
    seconds, fraction = divmod(nanoseconds, 10**9)
    digits = f"{fraction:09}".removesuffix("000").removesuffix("000") if fraction else "000"
    return f"{_date(seconds)}.{digits}Z"


def ntp_time(octets: bytes, digits: int) -> int:
    """Return Unix microseconds or nanoseconds, for 6 or 9 digits (sections 6.1.9 and 6.1.10)."""
    seconds, fraction = divmod(int.from_bytes(octets), 2**32)
    if seconds < 2**31 and (seconds or fraction):  # It is in the era that starts in 2036.
        seconds += 2**32
    if digits == 6:
        fraction = fraction >> 11 << 11
    scale: int = 10**digits
    return (seconds - NTP_TO_UNIX) * scale + ((fraction * scale + 2**31) >> 32)


def _ntp(digits: int) -> ValueReader:
    def decode(octets: bytes) -> Value:
        seconds, part = divmod(ntp_time(octets, digits), 10**digits)
        return f"{_date(seconds)}.{part:0{digits}}"

    return decode


def _ipv6(octets: bytes) -> Value:
    address = ipaddress.IPv6Address(octets)
    return f"::ffff:{address.ipv4_mapped}" if address.ipv4_mapped else str(address)


def _signed(octets: bytes) -> Value:
    return int.from_bytes(octets, signed=True)


def _protocol(octets: bytes) -> Value:
    return PROTOCOLS.get(octets[0], octets[0])


_DECODERS: dict[str, ValueReader] = {
    **{f"unsigned{bits}": int.from_bytes for bits in (8, 16, 32, 64, 256)},
    **{f"signed{bits}": _signed for bits in (8, 16, 32, 64)},
    "float32": _float,
    "float64": _float,
    "boolean": _boolean,
    "macAddress": lambda octets: octets.hex(":"),
    "string": _string,
    "dateTimeSeconds": lambda octets: _date(int.from_bytes(octets)),
    "dateTimeMilliseconds": _milliseconds,
    "dateTimeMicroseconds": _ntp(6),
    "dateTimeNanoseconds": _ntp(9),
    "ipv4Address": socket.inet_ntoa,
    "ipv6Address": _ipv6,
}


def integer_code(decode: ValueReader, length: int) -> str | None:
    """Return the `struct` code that does a decoder's work, if there is one."""
    code = {1: "b", 2: "h", 4: "i", 8: "q"}.get(length)
    if decode is _signed:
        return code
    return code.upper() if code and decode == int.from_bytes else None


def decoder(element: Element | None, length: int) -> ValueReader | None:
    """Return what reads an element's values, or None where the octets are all that can be told: it
    has no type, or a length that its type cannot have."""
    if element is None or not allows_length(element.type, length):
        return None
    if (element.enterprise, element.number) == (0, _PROTOCOL_IDENTIFIER):
        return _protocol
    if element.enterprise == 0 and element.number in _TYPE_TEXTS:
        return _type_text_or_octets
    return _DECODERS.get(element.type)
