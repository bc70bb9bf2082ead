"""The transports in, by URL scheme. A new one is its file and a line here."""

from mediator.listeners.base import Listener
from mediator.listeners.serial import SerialListener
from mediator.listeners.stream import SctpListener, TcpListener
from mediator.listeners.udp import UdpListener

LISTENERS: dict[str, type[Listener]] = {
    "udp": UdpListener,
    "tcp": TcpListener,
    "sctp": SctpListener,
    "serial": SerialListener,
}
