"""The transports in, by URL scheme. A new one is its file and a line here."""

from mediator.listeners.base import Listener
from mediator.listeners.sctp import SctpListener
from mediator.listeners.serial import SerialListener
from mediator.listeners.tcp import TcpListener
from mediator.listeners.udp import UdpListener

LISTENERS: dict[str, type[Listener]] = {
    "udp": UdpListener,
    "tcp": TcpListener,
    "sctp": SctpListener,
    "serial": SerialListener,
}
