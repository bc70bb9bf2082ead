"""The transports in, by URL scheme. A new one is its file and a line here."""

from mediator.listeners.base import Listener, Site
from mediator.listeners.coap import CoapListener, CoapsListener
from mediator.listeners.dial import DialListener
from mediator.listeners.dtls import DtlsListener
from mediator.listeners.http import HttpListener, HttpsListener
from mediator.listeners.mqtt import MqttListener, MqttsListener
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


def dials(keys: object) -> bool:
    return isinstance(keys, TcpListener.Keys) and keys.dial


def kind_of(site: Site) -> type[Listener]:
    return DialListener if dials(site.keys) else LISTENERS[site.endpoint.scheme]
