"""Mistakes between items. They are found even if other items are wrong, so one run reports all."""

import contextlib
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address
from itertools import pairwise, product
from typing import Any

from mediator.config import brokers
from mediator.config.document import Document
from mediator.config.mistakes import Location
from mediator.config.schema import ListenerSettings
from mediator.listeners import dials
from mediator.listeners.network import ip_literal
from mediator.model.identity import eui_address
from mediator.model.rules import Rule, overlaps
from mediator.notation.endpoint import Endpoint
from mediator.outputs.transports import TRANSPORTS

_ANY = "/any"
"""Every listener has this key for its interface too. No interface has a slash in its name."""

_SHORT_GAP = 2 * 86_400_000
_EUI_WITH_COLONS = re.compile(r"(?:[0-9a-f]{2}:){7}[0-9a-f]{2}")


def items(document: Document, section: str) -> Iterator[tuple[int, dict[str, Any]]]:
    found = document.data.get(section) if isinstance(document.data, dict) else None
    for at, item in enumerate(found if isinstance(found, list) else ()):
        if isinstance(item, dict):
            yield at, item


def check_duplicates(document: Document) -> None:
    def unique(
        section: str, key: str, what: str, value_of: Callable[[dict[str, Any]], Hashable]
    ) -> None:
        first: dict[Hashable, int] = {}
        for at, item in items(document, section):
            with contextlib.suppress(ValueError, TypeError):  # the schema reports those
                value = value_of(item) if isinstance(item.get(key), str) else None
                if value is not None and (other := first.setdefault(value, at)) != at:
                    line = document.line((section, other, key))
                    document.add(
                        (section, at, key), f"{what} {item[key]} is already used on line {line}"
                    )

    unique("outputs", "name", "the name", lambda item: item["name"])
    unique("outputs", "url", "the destination", _exclusive_destination)


def check_meters(document: Document, rules: Mapping[int, Rule]) -> None:
    """Two items may share a name or a match only one after the other, and a domain only for one
    device. `rules` has the sound items by their places in `meters`."""
    places, listed = list(rules), list(rules.values())

    def add(index: int, key: str, other: int, text: str) -> None:
        item = document.data["meters"][places[index]]
        location = "meters", places[index], key
        where = document.where(("meters", places[other], key), location)
        document.add(location, text.format(item[key], where))

    for key, earlier, later in overlaps(listed):
        remedy = "for a swap or a move, give the earlier item `until`"
        first, second = sorted((earlier, later))
        add(second, key, first, f"the {key} {{}} is already used {{}}; {remedy}")
    owners: dict[int, int] = {}
    for index, rule in enumerate(listed):
        if rule.domain and listed[owner := owners.setdefault(rule.domain, index)].whom != rule.whom:
            add(index, "observation_domain", owner, "the domain {} is already used {}")


def short_gaps(rules: Sequence[Rule]) -> Iterator[tuple[Location, str]]:
    """People write "until the 14th" and "since the 15th", and mean no day to be left out."""
    named = sorted((rule.name, rule.since, at) for at, rule in enumerate(rules) if rule.name)
    for (name, _, earlier), (same, since, later) in pairwise(named):
        if name == same and 0 < since - rules[earlier].until <= _SHORT_GAP:
            text = (
                f"{name} has no meter for a while before this, since `until` is the moment at "
                "which an item ends; leave `since` out to start at that moment"
            )
            yield ("meters", later, "since"), text


def bare_euis(document: Document) -> Iterator[tuple[Location, str]]:
    """Eight pairs of hex digits are a valid IPv6 address, but in a range that no network uses. Only
    the text as it was typed shows the pairs."""
    for at, item in items(document, "meters"):
        if _EUI_WITH_COLONS.fullmatch(typed := str(item.get("match")).strip().lower()):
            text = "this is read as an IPv6 address, which no meter has; for a DevEUI, write"
            yield ("meters", at, "match"), f"{text} {eui_address(typed)}"


def _exclusive_destination(item: dict[str, Any]) -> Endpoint | None:
    endpoint = Endpoint.parse(item["url"])
    transport = TRANSPORTS.get(endpoint.scheme)
    return endpoint if transport and transport.is_exclusive else None


def check_listeners(document: Document, listeners: dict[int, ListenerSettings]) -> None:
    dialling = {at: each for at, each in listeners.items() if dials(each.own_keys)}
    listening = {at: each for at, each in listeners.items() if at not in dialling}
    _check_dialling(document, dialling, listening)
    for location, text in brokers.mistakes(listeners):
        document.add(location, text)
    earlier = _Lines(document)
    for at, each in listening.items():
        if each.endpoint.port == 0 or each.subscribes:
            continue
        own, rivals = _footprint(each)
        if line := earlier.first(rivals):
            text = f"the listener on line {line} already covers this"
            address = ip_literal(each.endpoint.host)
            text += "; list the group under its groups" if address and address.is_multicast else ""
            document.add(("listeners", at, "url"), text)
        earlier.note(at, own)


class _Lines:
    """Finds listeners by keys, so that each need not be compared with every other."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._first: dict[Hashable, int] = {}

    def note(self, at: int, keys: Iterable[Hashable]) -> None:
        for key in keys:
            self._first.setdefault(key, at)

    def first(self, keys: Iterable[Hashable]) -> int | None:
        """Return the line of the first listener that was noted with any of these keys."""
        found = [self._first[key] for key in keys if key in self._first]
        return self._document.line(("listeners", min(found), "url")) if found else None


def _footprint(listener: ListenerSettings) -> tuple[Iterable[Hashable], Iterable[Hashable]]:
    """Return a listener's own keys, and those of the listeners that it would overlap.

    Two in one place overlap if both their hosts and their interfaces do. An unspecified address
    overlaps every address of its version, and no interface overlaps every interface.
    """
    host, interface = listener.endpoint.host, listener.interface or None
    own_hosts: list[Hashable] = [host]
    rival_hosts: list[Hashable] = [host]
    if address := ip_literal(host):
        some, every = ("some", address.version), ("every", address.version)
        own_hosts += [some, every] if address.is_unspecified else [some]
        rival_hosts += [some] if address.is_unspecified else [every]
    rival_interfaces = [interface, None] if interface else [_ANY]
    return (
        product([listener.place], own_hosts, [interface, _ANY]),
        product([listener.place], rival_hosts, rival_interfaces),
    )


def _check_dialling(
    document: Document,
    dialling: dict[int, ListenerSettings],
    listening: dict[int, ListenerSettings],
) -> None:
    own, dialled, meters = _Lines(document), _Lines(document), _Lines(document)
    devices: set[Hashable] = set()
    for at, each in listening.items():
        own.note(at, [_target(each.endpoint)])
    for at, each in dialling.items():
        endpoint, location = each.endpoint, ("listeners", at, "url")
        verb = "poll" if each.is_polled else "dial"
        if each.allow:
            document.add(("listeners", at, "allow"), "a listener that dials has only its one meter")
        if line := own.first(_reached(endpoint)):
            document.add(location, f"this would {verb} the daemon's own listener on line {line}")
        meter = []
        if ip_literal(endpoint.host) and each.protocol == "tinyipfix" and not each.policy.by_port:
            meter.append((endpoint.host, each.interface))
        if line := dialled.first([(endpoint, each.interface)]):
            document.add(location, f"the listener on line {line} already {verb}s this")
        elif _target(endpoint) not in devices and (line := meters.first(meter)):
            remedy = "set identify_by: address_and_port"
            document.add(location, f"this and line {line} would be one meter; {remedy}")
        dialled.note(at, [(endpoint, each.interface)])
        meters.note(at, meter)
        if each.is_polled:  # Its other paths are rightly the same meter.
            devices.add(_target(endpoint))


def _target(endpoint: Endpoint) -> Hashable:
    return endpoint.scheme, endpoint.port, _address(endpoint) or endpoint.host


def _reached(dialled: Endpoint) -> Iterator[Hashable]:
    """Yield the targets of our own listeners that would answer if this were dialled."""
    yield _target(dialled)
    if (address := _address(dialled)) and address.is_loopback:
        yield _target(replace(dialled, host="::"))
        if address.version == 4:
            yield _target(replace(dialled, host="0.0.0.0"))


def _address(endpoint: Endpoint) -> IPv4Address | IPv6Address | None:
    return ip_literal("127.0.0.1" if endpoint.host == "localhost" else endpoint.host)
