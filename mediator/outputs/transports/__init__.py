"""The transports out, by URL scheme. A new one is its file and a line here."""

from mediator.outputs.transports.base import Transport
from mediator.outputs.transports.dtls import DtlsTransport
from mediator.outputs.transports.file import FileTransport
from mediator.outputs.transports.http import HttpsTransport, HttpTransport
from mediator.outputs.transports.kafka import KafkaTransport
from mediator.outputs.transports.mqtt import MqttsTransport, MqttTransport
from mediator.outputs.transports.postgresql import PostgresTransport
from mediator.outputs.transports.sctp import SctpTransport
from mediator.outputs.transports.stdout import StdoutTransport
from mediator.outputs.transports.tcp import TcpTransport
from mediator.outputs.transports.tls import TlsTransport
from mediator.outputs.transports.udp import UdpTransport

TRANSPORTS: dict[str, type[Transport]] = {
    "sctp": SctpTransport,
    "tcp": TcpTransport,
    "tls": TlsTransport,
    "udp": UdpTransport,
    "dtls": DtlsTransport,
    "file": FileTransport,
    "stdout": StdoutTransport,
    "http": HttpTransport,
    "https": HttpsTransport,
    "mqtt": MqttTransport,
    "mqtts": MqttsTransport,
    "kafka": KafkaTransport,
    "postgresql": PostgresTransport,
    "postgres": PostgresTransport,
}
