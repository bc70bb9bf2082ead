"""Mistakes between items. They are found in the raw document, so one run reports them too."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from itertools import combinations
from typing import Any

from mediator.config.document import Document
from mediator.config.schema import ListenerSettings, parse_match, parse_source
from mediator.listeners import dials
from mediator.listeners.network import ip_literal
from mediator.notation.amounts import parse_integer
from mediator.notation.endpoint import Endpoint
from mediator.outputs.transports import TRANSPORTS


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
    unique(
        "meters",
        "observation_domain",
        "the domain",
        lambda item: parse_integer(item["observation_domain"]),
    )
    unique("meters", "name", "the name", lambda item: item["name"])
    unique("meters", "match", "the match", _whom)


def _whom(item: dict[str, Any]) -> Hashable:
    """The meters that an item is for, however that is spelt."""
    port, source = item.get("port"), item.get("source")
    return parse_match(item["match"]), port and float(port), source and parse_source(str(source))


def _exclusive_destination(item: dict[str, Any]) -> Endpoint | None:
    endpoint = Endpoint.parse(item["url"])
    transport = TRANSPORTS.get(endpoint.scheme)
    return endpoint if transport and transport.is_exclusive else None


def check_listeners(document: Document, listeners: dict[int, ListenerSettings]) -> None:
    dialling = {at: each for at, each in listeners.items() if dials(each.own_keys)}
    listening = {at: each for at, each in listeners.items() if at not in dialling}
    _check_dialling(document, dialling, listening)
    for (first, one), (second, other) in combinations(listening.items(), 2):
        if _overlap(one, other):
            line = document.line(("listeners", first, "url"))
            text = f"the listener on line {line} already covers this"
            address = ip_literal(other.endpoint.host)
            text += "; list the group under its groups" if address and address.is_multicast else ""
            document.add(("listeners", second, "url"), text)


def _check_dialling(
    document: Document,
    dialling: dict[int, ListenerSettings],
    listening: dict[int, ListenerSettings],
) -> None:
    def line(at: int) -> object:
        return document.line(("listeners", at, "url"))

    for at, each in dialling.items():
        if each.allow:
            document.add(("listeners", at, "allow"), "a listener that dials has only its one meter")
        for own, other in listening.items():
            if _reaches(each.endpoint, other.endpoint):
                text = f"this would dial the daemon's own listener on line {line(own)}"
                document.add(("listeners", at, "url"), text)
    for (first, one), (second, other) in combinations(dialling.items(), 2):
        if (one.endpoint.host, one.interface) != (other.endpoint.host, other.interface):
            continue
        if one.endpoint == other.endpoint:
            text = f"the listener on line {line(first)} already dials this"
            document.add(("listeners", second, "url"), text)
        elif ip_literal(one.endpoint.host) and all(
            each.protocol == "tinyipfix" and not each.policy.by_port for each in (one, other)
        ):
            text = (
                f"this and line {line(first)} would be one meter; set identify_by: address_and_port"
            )
            document.add(("listeners", second, "url"), text)


def _reaches(dialled: Endpoint, own: Endpoint) -> bool:
    if (dialled.scheme, dialled.port) != (own.scheme, own.port):
        return False
    to, bound = (
        ip_literal("127.0.0.1" if each.host == "localhost" else each.host)
        for each in (dialled, own)
    )
    if not (to and bound):
        return dialled.host == own.host
    is_local = to.is_loopback and bound.is_unspecified and bound.version >= to.version
    return is_local or to == bound


def _overlap(one: ListenerSettings, other: ListenerSettings) -> bool:
    a, b = one.endpoint, other.endpoint
    if one.place != other.place or a.port == 0:
        return False
    if one.interface and other.interface and one.interface != other.interface:
        return False
    x, y = ip_literal(a.host), ip_literal(b.host)
    if x and y and x.version == y.version and (x.is_unspecified or y.is_unspecified):
        return True
    return a.host == b.host
