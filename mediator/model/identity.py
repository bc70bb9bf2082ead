"""Who a meter is. The text form is its key in the store, and is hashed into its domain."""

import ipaddress
import re
import socket
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

CREDENTIAL = "id:"
"""How the address of an authenticated meter starts."""

_WITH_PORT = re.compile(r"\[(.+)\]:(\d+)|([\d.]+):(\d+)")
# udev's names for serial devices may hold a `#` too. They end in their interface.
_WITH_SOURCE = re.compile(r"(?!/.*-if\d\d(?:-port\d+)?$)(.+)#(\d+/\d+/\d+|[\w.:%~-]+)", re.ASCII)


class Identity(NamedTuple):
    address: str
    """An IP address, with `%interface` if link-local; the path of a serial device; or `id:NAME`."""
    port: int | None = None
    source: str | None = None
    """A DTP/DIA Data Source Identifier, such as `1/2/3`, or the ID of a mote behind this sender."""

    def __str__(self) -> str:
        text = self.address
        if self.port is not None and has_ip(text):
            text = f"[{text}]:{self.port}" if ":" in text else f"{text}:{self.port}"
        return text if self.source is None else f"{text}#{self.source}"

    @property
    def is_instrument(self) -> bool:
        """Whether it is a DTP/DIA source."""
        return names_instrument(self.source)

    @property
    def sender(self) -> str | None:
        """For a mote, the key of the meter that sends its records."""
        is_mote = self.source and not self.is_instrument
        return str(Identity(self.address, self.port)) if is_mote else None

    @staticmethod
    def parse(key: str) -> "Identity":
        source = None
        if "#" in key and (match := _WITH_SOURCE.fullmatch(key)):
            key, source = match.groups()
        if ("]:" in key or ("." in key and ":" in key)) and (match := _WITH_PORT.fullmatch(key)):
            return Identity(match[1] or match[3], int(match[2] or match[4]), source)
        return Identity(key, None, source)


def names_instrument(source: str | None) -> bool:
    """A Data Source Identifier has slashes, and a mote's ID never has one."""
    return "/" in (source or "")


def mote_id(value: str | bytes) -> str:
    """An ID as it stands in a key. What a meter has sent cannot pass for anything else there."""
    return quote(value, safe=":")


def credential_address(name: str | bytes) -> str:
    """For a PSK identity, or the name in a certificate. No name can pass for a mote or a pattern."""
    return CREDENTIAL + quote(name, safe=":@")


def is_credential(address: str) -> bool:
    return address.startswith(CREDENTIAL)


def has_ip(address: str) -> bool:
    return not address.startswith(("/", CREDENTIAL))


def packed_address(address: str) -> bytes:
    """4 or 16 octets, or none for a serial device or a credential."""
    if not has_ip(address):
        return b""
    if ":" in address:
        return socket.inet_pton(socket.AF_INET6, address.partition("%")[0])
    return socket.inet_pton(socket.AF_INET, address)


def as_ipv6(packed: bytes) -> bytes:
    """IPv4-mapped for an IPv4 address, and all zeros for none."""
    return (b"\xff\xff" + packed if len(packed) == 4 else packed).rjust(16, b"\0")


def normal_address(text: str) -> str:
    """The one spelling of an address. Raises ValueError if it is none."""
    if text.startswith("/"):
        return text
    host, _, interface = text.partition("%")
    address = ipaddress.ip_address(host)
    if isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped:
        return str(address.ipv4_mapped)
    return f"{address}%{interface}" if interface else str(address)


class Prefix(NamedTuple):
    """An address or a prefix, on one interface or on any."""

    octets: int
    bits: int
    leading: int
    """The value of the first `bits` bits."""
    interface: str = ""

    @staticmethod
    def parse(text: str) -> "Prefix":
        match = re.fullmatch(r"\[?([^%/\]]+)(?:%([^/\]]+))?\]?(/\d+)?(?:%(.+))?", text.strip())
        try:
            if not match:
                raise ValueError(text)
            network = ipaddress.ip_network(match[1] + (match[3] or ""), strict=False)
        except ValueError:
            raise ValueError(
                f"{text!r} is not an address or a prefix, such as fd00::17 or 192.0.2.0/24"
            ) from None
        packed, bits = network.network_address.packed, network.prefixlen
        if bits >= 96 and packed.startswith(bytes(10) + b"\xff\xff"):
            packed, bits = packed[12:], bits - 96
        return Prefix.around(packed, bits, match[2] or match[4] or "")

    @staticmethod
    def around(packed: bytes, bits: int, interface: str) -> "Prefix":
        leading = int.from_bytes(packed) >> (8 * len(packed) - bits)
        return Prefix(len(packed), bits, leading, interface)

    @property
    def is_address(self) -> bool:
        return self.bits == 8 * self.octets

    @property
    def address(self) -> str:
        """If it is one."""
        text = str(ipaddress.ip_address(self.leading.to_bytes(self.octets)))
        return f"{text}%{self.interface}" if self.interface else text

    def covers(self, address: str) -> bool:
        octets, bits, leading, interface = self
        packed = packed_address(address)
        return (
            len(packed) == octets
            and int.from_bytes(packed) >> (8 * octets - bits) == leading
            and (not interface or interface == address.partition("%")[2])
        )


Match = Prefix | str
"""Text is the path of a serial device, `id:NAME`, or the pattern `id:START*`."""


def parse_credential(text: str) -> str:
    """The one spelling of `id:NAME` or of a pattern. Raises ValueError."""
    name = text.strip()[len(CREDENTIAL) :].strip()
    stem = name.removesuffix("*")
    if not name or "*" in stem:
        raise ValueError(f"{text!r} is not like id:mote1, id:kitchen-* or id:*")
    return credential_address(unquote_to_bytes(stem)) + name[len(stem) :]


def is_wide(match: Match) -> bool:
    """Whether it stands for more than one address."""
    if isinstance(match, Prefix):
        return not match.is_address
    return is_credential(match) and match.endswith("*")


def contains(outer: Match, inner: Match) -> bool:
    if isinstance(outer, str) and isinstance(inner, str):
        return inner.startswith(outer[:-1]) if is_wide(outer) else outer == inner
    return (
        isinstance(outer, Prefix)
        and isinstance(inner, Prefix)
        and outer.octets == inner.octets
        and outer.bits <= inner.bits
        and outer.interface in ("", inner.interface)
        and inner.leading >> (inner.bits - outer.bits) == outer.leading
    )
