"""Mistakes between the listeners and outputs that use one MQTT broker."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import combinations, product

from mediator.config.mistakes import Location
from mediator.config.schema import ListenerSettings
from mediator.listeners.mqtt import MqttListener
from mediator.notation.endpoint import Endpoint
from mediator.outputs.settings import OutputSettings
from mediator.outputs.transports.mqtt import MqttTransport
from mediator.wire.mqtt import overlap

Remarks = Iterator[tuple[Location, str]]


def mistakes(listeners: Mapping[int, ListenerSettings]) -> Remarks:
    for (_, one), (at, other) in combinations(_subscribers(listeners), 2):
        if _broker(one.endpoint) == _broker(other.endpoint) and _client(one) == _client(other):
            text = (
                "an earlier listener has the same session at this broker; "
                "give each its own client_id, or list all topics in one"
            )
            yield ("listeners", at, "client_id" if other.client_id else "url"), text


def warnings(listeners: Sequence[ListenerSettings], outputs: Sequence[OutputSettings]) -> Remarks:
    """A plain port and a port with TLS on one host are taken for one broker."""
    for (at, listener), output in product(_subscribers(dict(enumerate(listeners))), outputs):
        own = listener.endpoint
        filters = MqttListener.filters_of(own, listener.own_keys)
        for url in map(output.with_port, output.urls):
            if not url.scheme.startswith("mqtt") or _host(url) != _host(own):
                continue
            if url.port != own.port and url.scheme == own.scheme:
                continue
            if listener.client_id and listener.client_id == output.client_id:
                text = (
                    f"output {output.name} has this ID too, and would end this listener's session"
                )
                yield ("listeners", at, "client_id"), text
            if any(overlap(*pair) for pair in product(filters, _published(output, url))):
                text = f"this may hear what output {output.name} publishes, and take it in again"
                yield ("listeners", at, "topic" if listener.topic else "url"), text


def _published(output: OutputSettings, url: Endpoint) -> Iterator[str]:
    """Yield filters for the topics of an output."""
    levels = MqttTransport.topic_of(url, MqttTransport.Keys.among(output)).split("/")
    yield "/".join("+" if "{" in level else level for level in levels)
    if output.home_assistant:
        yield f"{output.discovery_prefix}/#"


def _subscribers(listeners: Mapping[int, ListenerSettings]) -> list[tuple[int, ListenerSettings]]:
    return [(at, each) for at, each in listeners.items() if each.subscribes]


def _host(endpoint: Endpoint) -> str:
    return "localhost" if endpoint.host in ("127.0.0.1", "::1") else endpoint.host


def _broker(endpoint: Endpoint) -> Hashable:
    return _host(endpoint), endpoint.port


def _client(listener: ListenerSettings) -> Hashable:
    """The default client ID differs only by the protocol and the user."""
    return listener.client_id or (listener.protocol, listener.username)
