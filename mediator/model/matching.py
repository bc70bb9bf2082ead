"""What an operator writes to mean some meters: an address, a prefix, a name or a pattern."""

import ipaddress
import re
from typing import NamedTuple

from mediator.model.identity import named_kind, packed_address


class Prefix(NamedTuple):
    """An address or a prefix, on one interface or on any."""

    octets: int
    bits: int
    leading: int
    """This is the value of the first `bits` bits."""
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
        """Return the text of a prefix that is a single address."""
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
"""Text is a named address, such as `/dev/ttyUSB0` or `id:NAME`, or a pattern like `id:START*`."""


def parse_match(text: str) -> Match:
    """Read a `match`, and give it its one spelling. Raises ValueError."""
    if kind := named_kind(text.strip().lower()):
        return kind.spell(text.lstrip())
    return Prefix.parse(text)


def is_wide(match: Match) -> bool:
    """Tell whether it stands for more than one address."""
    if isinstance(match, Prefix):
        return not match.is_address
    kind = named_kind(match)
    return bool(kind and kind.has_patterns and match.endswith("*"))


def contains(outer: Match, inner: Match) -> bool:
    """Tell whether all that `inner` stands for is also meant by `outer`."""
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
