"""The transports in, by URL scheme. A new one is its file and a line here."""

from mediator.listeners.base import Listener, Site
from mediator.listeners.coap import CoapListener, CoapsListener
from mediator.listeners.dial import DialListener
from mediator.listeners.dtls import DtlsListener
from mediator.listeners.http import HttpListener, HttpsListener
from mediator.listeners.mqtt import MqttListener, MqttsListener
from mediator.listeners.poll import Poller
from mediator.listeners.pollers import CoapPoller, CoapsPoller, HttpPoller, HttpsPoller
from mediator.listeners.sctp import SctpListener
from mediator.listeners.serial import SerialListener
from mediator.listeners.tcp import TcpListener
from mediator.listeners.udp import UdpListener

LISTENERS: dict[str, type[Listener]] = {
    "udp": UdpListener,
    "dtls": DtlsListener,
    "coap": CoapListener,
    "coaps": CoapsListener,
    "tcp": TcpListener,
    "sctp": SctpListener,
    "http": HttpListener,
    "https": HttpsListener,
    "mqtt": MqttListener,
    "mqtts": MqttsListener,
    "serial": SerialListener,
}
POLLERS: dict[str, type[Listener]] = {
    "coap": CoapPoller,
    "coaps": CoapsPoller,
    "http": HttpPoller,
    "https": HttpsPoller,
}
"""With the key `poll`, these take the place of their schemes' listeners."""


def dials(keys: object) -> bool:
    """Tell whether the URL is a meter's, and no address of our own."""
    return isinstance(keys, Poller.Keys) or (isinstance(keys, TcpListener.Keys) and keys.dial)


def kind_for(scheme: str, *, is_polled: bool) -> type[Listener]:
    """Return the class that declares the keys of such a listener."""
    return POLLERS[scheme] if is_polled and scheme in POLLERS else LISTENERS[scheme]


def kind_of(site: Site) -> type[Listener]:
    if isinstance(site.keys, Poller.Keys):
        return POLLERS[site.endpoint.scheme]
    return DialListener if dials(site.keys) else LISTENERS[site.endpoint.scheme]
