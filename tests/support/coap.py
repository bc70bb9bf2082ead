"""A CoAP client, with octets from RFC 7252."""

import itertools
import socket

from tests.support.tools import free_port

CON, NON, ACK, RST = range(4)


def request(number, payload, *options, kind=CON, method=2):
    octets, before = bytes([0x42 | kind << 4, method]) + number.to_bytes(2) + b"tk", 0
    for option, value in options:
        delta, before = option - before, option
        octets += bytes([min(delta, 13) << 4 | len(value), *([delta - 13] if delta > 12 else [])])
        octets += value
    return octets + (b"\xff" + payload if payload else b"")


def block(number, more, exponent=0):
    return 27, (number << 4 | more << 3 | exponent).to_bytes(2).lstrip(b"\0")


class Client:
    def __init__(self, port, meter=1):
        self.sock = socket.socket(type=socket.SOCK_DGRAM)
        self.sock.bind((f"127.0.1.{meter}", 0))
        self.sock.connect(("127.0.0.1", port))
        self.sock.settimeout(30)
        self._ids = itertools.count()

    def post(self, payload):
        return self.code(request(next(self._ids) % 2**16, payload))

    def ask(self, datagram):
        self.sock.send(datagram)
        return self.sock.recv(2000)

    def code(self, datagram):
        answer = self.ask(datagram)
        assert (answer[0], answer[2:6]) == (0x62, datagram[2:6])  # an ACK, with ID and token
        return f"{answer[1] >> 5}.{answer[1] & 31:02}"


def start_coap(start, *outputs, **config):
    port = free_port()
    return start(*outputs, listener={"url": f"coap://[::]:{port}"}, **config), Client(port)
