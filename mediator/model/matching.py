"""What an operator writes to mean some meters: an address, a prefix, a name or a pattern."""

import ipaddress
import re
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

from mediator.model.identity import named_kind, packed_address

T = TypeVar("T")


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
                "; a device's own name starts with eui:, senml:, topic: or id:"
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


class MatchTable(Generic[T]):
    """Finds the matches that stand for an address, however many there are.

    It looks up one key for each length that its prefixes and patterns have. What it finds comes
    with the most specific first.
    """

    def __init__(self, values: Mapping[Match, T]) -> None:
        self._names: dict[str, T] = {}
        self._stems: dict[str, T] = {}
        self._prefixes: dict[tuple[int, int, int, str], T] = {}
        for match, value in values.items():
            if isinstance(match, Prefix):
                self._prefixes[match] = value
            elif is_wide(match):
                self._stems[match[:-1]] = value
            else:
                self._names[match] = value
        self._stem_lengths = sorted(set(map(len, self._stems)), reverse=True)
        self._bits: dict[int, list[int]] = {}
        """For addresses of 4 and of 16 octets, this has the prefixes' lengths."""
        for octets, bits in sorted({prefix[:2] for prefix in self._prefixes}, reverse=True):
            self._bits.setdefault(octets, []).append(bits)

    def covering(self, address: str) -> list[T]:
        """Return the values of the matches that stand for a meter's address."""
        if not (packed := packed_address(address)):
            return self._around_name(address)
        octets, interface = len(packed), address.partition("%")[2]
        return self._around_prefix(octets, 8 * octets, int.from_bytes(packed), interface)

    def around(self, inner: Match) -> list[T]:
        """Return the values of the matches that mean all that `inner` stands for."""
        if isinstance(inner, Prefix):
            return self._around_prefix(*inner)
        return self._around_name(inner)

    def _around_name(self, name: str) -> list[T]:
        found = [self._names[name]] if name in self._names else []
        for length in self._stem_lengths:
            if length <= len(name) and name[:length] in self._stems:
                found.append(self._stems[name[:length]])
        return found

    def _around_prefix(self, octets: int, bits: int, leading: int, interface: str) -> list[T]:
        found = []
        for length in self._bits.get(octets, ()):
            if length <= bits:
                for scope in (interface, "") if interface else ("",):
                    # A plain tuple finds the `Prefix`, and is made in a tenth of the time.
                    key = octets, length, leading >> (bits - length), scope
                    if key in self._prefixes:
                        found.append(self._prefixes[key])
        return found
