"""`simulate`: simulated meters on real sockets, for a bounded time."""

import argparse
import contextlib
import ipaddress
import math
import random
import socket
import struct
import time
from collections.abc import Sequence

from mediator.cli.common import CommandError, complain
from mediator.core.protocols import PROTOCOLS
from mediator.notation.endpoint import Endpoint
from mediator.simulation.meters import Instrument, Mote, Radio, SimulatedMeter
from mediator.wire.tinyipfix import dialects

_IP_PKTINFO = 8


def meter_address(number: int) -> str:
    """All of 127.0.0.0/8 is loopback, so each meter can have an address of its own."""
    return str(ipaddress.IPv4Address("127.1.0.0") + number)


def from_meter(number: int) -> list[tuple[int, int, bytes]]:
    """Ancillary data that gives a datagram that meter's source address."""
    source = struct.pack("i4s4x", 0, socket.inet_aton(meter_address(number)))
    return [(socket.IPPROTO_IP, _IP_PKTINFO, source)]


class Network:
    def __init__(self, scheme: str, host: str, port: int) -> None:
        self._kind = socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM
        found = socket.getaddrinfo(host, port, type=self._kind)
        first = min(found, key=lambda each: each[0])  # a name's IPv4 address, if it has one
        self._family, self._target = first[0], first[4]
        self.has_addresses = str(self._target[0]).startswith("127.")
        self._sockets: dict[int, socket.socket] = {}

    def send(self, meter: int, octets: bytes) -> None:
        if self._kind == socket.SOCK_STREAM:
            self._socket(meter).sendall(octets)
        elif self.has_addresses:
            self._socket(0).sendmsg([octets], from_meter(meter), 0, self._target)
        else:
            self._socket(meter).sendto(octets, self._target)

    def _socket(self, meter: int) -> socket.socket:
        if meter not in self._sockets:
            sock = self._sockets[meter] = socket.socket(self._family, self._kind)
            if self._kind == socket.SOCK_STREAM:
                sock.settimeout(10)
                if self.has_addresses:
                    sock.bind((meter_address(meter), 0))
                sock.connect(self._target)
        return self._sockets[meter]

    def close(self) -> None:
        for sock in self._sockets.values():
            sock.close()


def transmit(
    meters: Sequence[SimulatedMeter],
    radio: Radio,
    network: Network,
    interval: float,
    duration: float,
) -> None:
    """The meters take turns, spread evenly over each interval. Ctrl-C ends it early."""
    start = time.monotonic()
    with contextlib.suppress(KeyboardInterrupt):
        for turn in range(len(meters) * math.ceil(round(duration / interval, 6))):
            due, elapsed = turn * interval / len(meters), time.monotonic() - start
            if due >= duration or elapsed > duration + 1:
                break
            time.sleep(max(0.0, due - elapsed))
            step, index = divmod(turn, len(meters))
            for message in meters[index].messages(step, due):
                for octets in radio.carry(meters[index].number, message):
                    network.send(meters[index].number, octets)
    for number, octets in radio.delayed.items():
        network.send(number, octets)


def run(options: argparse.Namespace) -> int:
    try:
        target = Endpoint.parse(options.to or "udp://127.0.0.1")
        if target.scheme not in ("udp", "tcp") or not target.host:
            raise ValueError("this must be udp://host:port or tcp://host:port")
    except ValueError as error:
        raise CommandError(f"--to: {error}", 2) from None
    generator, numbers = random.Random(options.seed), range(1, options.meters + 1)
    choices = dialects.ALL if options.dialect == "mixed" else (dialects.DIALECTS[options.dialect],)
    meters: list[SimulatedMeter] = [
        Instrument(n, generator)
        if options.protocol == "dtpdia"
        else Mote(n, generator, choices[(n - 1) % len(choices)])
        for n in numbers
    ]
    radio = Radio(generator, options.loss, options.reorder, options.duplicates)
    port = target.port or PROTOCOLS[options.protocol].port
    try:
        with contextlib.closing(Network(target.scheme, target.host, port)) as network:
            if not network.has_addresses and len(meters) > 1 and options.protocol != "dtpdia":
                complain(
                    "the meters share one address; set identify_by: address_and_port on the listener"
                )
            transmit(meters, radio, network, options.interval, options.duration)
    except OSError as error:
        raise CommandError(
            f"cannot send to {target.host} port {port}: {error.strerror or error}"
        ) from None
    print(
        f"{len(meters)} meters sent {radio.messages} messages: {radio.lost} lost, {radio.reordered} "
        f"reordered, {radio.duplicated} duplicated. {radio.records} readings got through."
    )
    return 0
