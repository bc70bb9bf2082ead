"""Who a meter is. Only this file knows how that is spelled.

Text becomes an `Identity` where it comes in: from the configuration, a command, a route, a listener
or the store. A meter's address is an IP address, or a name of one of the kinds in `NAMED_KINDS`. At a
head end, a meter's key starts with its site, as in `site:north/fd00::17`.
"""

import ipaddress
import re
import socket
import sys
from collections.abc import Callable, Iterable
from itertools import product, repeat
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, unquote_to_bytes

_CREDENTIAL, _SENML, _EUI, _TOPIC, _SITE = "id:", "senml:", "eui:", "topic:", "site:"
_WITH_PORT = re.compile(r"\[(.+)\]:(\d+)|([\d.]+):(\d+)")
# udev's names for serial devices may hold a `#` too. They end in their interface.
_WITH_SOURCE = re.compile(r"(?!/.*-if\d\d(?:-port\d+)?$)(.+)#(\d+/\d+/\d+|[\w.:%~-]+)", re.ASCII)


class NamedKind(NamedTuple):
    """A kind of meter whose address is a name, and not an IP address."""

    start: str
    """Each address of the kind starts with this, and no other does."""
    spell: Callable[[str], str]
    """It gives what an operator has typed its one spelling, or raises ValueError."""
    is_own: bool = False
    """Only the operator's own meters can have such an address, so none of them is a stranger."""
    is_authenticated: bool = False
    """A listener has checked who such a meter is, so it needs no `allow`, and is admitted even
    without a template."""
    has_patterns: bool = False
    """In the configuration, a final `*` stands for any ending."""


def credential_address(name: str | bytes) -> str:
    """Return the address for a PSK identity, or for the name in a certificate. It is escaped, so
    that no name can pass for a mote or a pattern."""
    return _CREDENTIAL + quote(name, safe=":@")


def credential_name(address: str) -> str | None:
    """Undo `credential_address`. Return None for any other address."""
    return unquote(address[len(_CREDENTIAL) :]) if address.startswith(_CREDENTIAL) else None


def _spell_credential(text: str) -> str:
    name = text.strip()[len(_CREDENTIAL) :].strip()
    stem = name.removesuffix("*")
    if not name or "*" in stem:
        raise ValueError(f"{text!r} is not like id:mote1, id:kitchen-* or id:*")
    return credential_address(unquote_to_bytes(stem)) + name[len(stem) :]


def senml_address(base_name: str) -> str:
    """A base name mostly ends in what parts it from the rest of a name, and that is left out."""
    return _SENML + quote(base_name.rstrip(":/"), safe=":/")


def eui_address(text: str) -> str:
    """Raises ValueError unless the text is an EUI-64 in hex."""
    if not re.fullmatch(r"[0-9a-f]{16}", digits := re.sub(r"[-: ]", "", text.lower())):
        raise ValueError(f"{text!r} is not an EUI-64, such as eui:0123456789abcdef")
    return _EUI + digits


def topic_address(topic: str) -> str:
    return _TOPIC + quote(topic, safe=":/", errors="replace")


def _spelling(start: str, address: Callable[[str], str]) -> Callable[[str], str]:
    def spell(text: str) -> str:
        name = text.strip()[len(start) :].strip()
        stem = name.removesuffix("*")
        if not name or "*" in stem:
            raise ValueError(f"{text!r} is not like {start}NAME, {start}START* or {start}*")
        if stem == name:
            return address(unquote(name))
        if start == _EUI:
            return start + re.sub(r"[-: ]", "", stem.lower()) + "*"
        return f"{start}{quote(unquote(stem), safe=':/')}*"

    return spell


NAMED_KINDS = (
    NamedKind(_SENML, _spelling(_SENML, senml_address), has_patterns=True),
    NamedKind(_EUI, _spelling(_EUI, eui_address), has_patterns=True),
    NamedKind(_TOPIC, _spelling(_TOPIC, topic_address), has_patterns=True),
    NamedKind("/", spell=str, is_own=True),  # The path of a serial device is taken as it is.
    NamedKind(
        _CREDENTIAL, _spell_credential, is_own=True, is_authenticated=True, has_patterns=True
    ),
)
_STARTS = tuple(kind.start for kind in NAMED_KINDS)


def named_kind(address: str) -> NamedKind | None:
    """Return None for an IP address."""
    for kind in NAMED_KINDS:
        if address.startswith(kind.start):
            return kind
    return None


def has_ip(address: str) -> bool:
    return not address.startswith(_STARTS)


def is_authenticated(address: str) -> bool:
    kind = named_kind(address)
    return kind is not None and kind.is_authenticated


class Identity(NamedTuple):
    """One meter, or one sender that may become a meter. Make it with `of` or `parse`."""

    key: str
    """This is the text form. It is stored, shown, and hashed into the domain, so it must never
    change."""
    address: str
    """This is an IP address, with `%interface` if it is link-local, or a name of one of
    `NAMED_KINDS`."""
    port: int | None
    """Only a listener that tells meters apart by their ports gives one."""
    source: str | None
    """This is a DTP/DIA Data Source Identifier, such as `1/2/3`, or the ID of a mote behind the
    sender."""
    site: str | None = None
    """A gateway of this site relays the meter's records. Two sites may use the same addresses."""

    def __str__(self) -> str:
        return self.key

    @staticmethod
    def of(
        address: str, port: int | None = None, source: str | None = None, site: str | None = None
    ) -> "Identity":
        """Go by way of the key, so that the meter is equal to itself when it is read again."""
        if port is None and source is None and site is None and "#" not in address:
            # A whole fleet comes this way at a start, so it is spared the parsing.
            return tuple.__new__(Identity, (address, address, None, None, None))
        key = address
        if port is not None and has_ip(address):
            key = f"[{address}]:{port}" if ":" in address else f"{address}:{port}"
        if source is not None:
            key = f"{key}#{source}"
        return Identity.parse(key if site is None else f"{_SITE}{quote(site, safe='')}/{key}")

    @staticmethod
    def parse(key: str) -> "Identity":
        """Read a key. For what an operator has typed, `spelled` must follow."""
        address, port, source, site = key, None, None, None
        if key.startswith(_SITE):
            escaped, _, address = key[len(_SITE) :].partition("/")
            site = sys.intern(unquote(escaped))
        if "#" in address and (match := _WITH_SOURCE.fullmatch(address)):
            address, source = match.groups()
        if _may_have_port(address) and (match := _WITH_PORT.fullmatch(address)):
            address, port = match[1] or match[3], int(match[2] or match[4])
        return tuple.__new__(Identity, (key, address, port, source, site))  # It is twice as fast.

    def spelled(self) -> "Identity":
        """Give the address its one spelling. Raises ValueError if it is no address."""
        kind = named_kind(self.address.lower())
        spell = kind.spell if kind else normal_address
        return Identity.of(spell(self.address.strip("[]")), self.port, self.source, self.site)

    @property
    def is_own(self) -> bool:
        """Tell whether its very address shows that it is one of the operator's meters."""
        kind = named_kind(self.address)
        return self.site is not None or (kind is not None and kind.is_own)

    @property
    def is_authenticated(self) -> bool:
        return is_authenticated(self.address)

    @property
    def is_instrument(self) -> bool:
        """Tell whether it is a DTP/DIA source."""
        return names_instrument(self.source)

    @property
    def is_mote(self) -> bool:
        """Tell whether another meter sends its records."""
        return self.source is not None and not names_instrument(self.source)

    @property
    def sender(self) -> "Identity | None":
        """Return the meter that sends a mote's records, or None if this is no mote."""
        return Identity.of(self.address, self.port, site=self.site) if self.is_mote else None

    def behind(self, source: str) -> "Identity":
        """Return the mote with this ID among those whose records this meter sends."""
        return Identity.of(self.address, self.port, source, self.site)

    @property
    def at_its_site(self) -> "Identity":
        """Return the meter as its own gateway knows it."""
        return Identity.parse(self.key.partition("/")[2]) if self.site is not None else self

    def place(self, name: str) -> str:
        """Return what tells the meter's name from the same name at another site. `name_of` undoes it."""
        return name if self.site is None else f"{name}\n{self.site}"

    def relayed_by(self, site: str) -> "Identity":
        """Return the meter as a head end knows it. Behind a second one, its site is `outer/inner`."""
        whole = site if self.site is None else f"{site}/{self.site}"
        return Identity.of(self.address, self.port, self.source, whole)

    def aliases(self) -> list["Identity"]:
        """Return the shorter forms by which an item of `meters` may mean this meter."""
        anywhere = self.address
        if "%" in anywhere and has_ip(anywhere):
            anywhere = anywhere.partition("%")[0]
        elif self.port is None and self.source is None and self.site is None:
            return []
        details = ({each, None} for each in (self.port, self.source, self.site))
        forms: Iterable[Any] = product({self.address, anywhere}, *details)
        return [Identity.of(*each) for each in forms]


def name_of(place: str) -> str:
    return place.partition("\n")[0]


def parse_lines(text: str) -> list[Identity]:
    """Read many keys, one a line, as a row of the journal has them.

    A backlog is read at the speed of this, so it avoids running Python code for each key. A small
    site's meters are remembered, and keys that are only addresses need no parsing.
    """
    keys = text.split("\n")
    found: list[Any] = list(map(_remembered.get, keys))
    if all(found):
        return found
    if "#" in text or _SITE in text or _may_have_port(text):
        found = list(map({key: Identity.parse(key) for key in set(keys)}.get, keys))
    else:
        parts = zip(keys, keys, repeat(None), repeat(None), repeat(None))
        found = list(map(tuple.__new__, repeat(Identity), parts))
    if len(_remembered) < _MOST_REMEMBERED:
        _remembered.update(zip(keys, found, strict=True))
    return found


def _may_have_port(text: str) -> bool:
    return "]:" in text or ("." in text and ":" in text)


_MOST_REMEMBERED = 4096
_remembered: dict[str, Identity] = {}

NOBODY = Identity("", "", None, None)
"""This stands where a meter is needed and none is meant."""


def names_instrument(source: str | None) -> bool:
    """A Data Source Identifier has slashes, and a mote's ID never has one."""
    return "/" in (source or "")


def mote_id(value: str | bytes) -> str:
    """Escape an ID, so that what a meter has sent cannot pass for anything else in a key."""
    return quote(value, safe=":")


def packed_address(address: str) -> bytes:
    """Return the 4 or 16 octets of an IP address, or none for a name."""
    if not has_ip(address):
        return b""
    if ":" in address:
        return socket.inet_pton(socket.AF_INET6, address.partition("%")[0])
    return socket.inet_pton(socket.AF_INET, address)


def as_ipv6(packed: bytes) -> bytes:
    """Return 16 octets: an IPv4 address is mapped, and no address is all zeros."""
    return (b"\xff\xff" + packed if len(packed) == 4 else packed).rjust(16, b"\0")


def normal_address(text: str) -> str:
    """Return the one spelling of an IP address or a path. Raises ValueError if it is none."""
    if text.startswith("/"):
        return text
    host, _, interface = text.partition("%")
    address = ipaddress.ip_address(host)
    if isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped:
        return str(address.ipv4_mapped)
    return f"{address}%{interface}" if interface else str(address)
