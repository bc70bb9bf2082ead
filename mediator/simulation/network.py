"""From simulated meters to a listener: a radio that mistreats messages, and real sockets."""

import contextlib
import ipaddress
import math
import random
import socket
import struct
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from mediator.simulation.meters import Message, SimulatedMeter
from mediator.system.sockets import IP_PKTINFO

_RECEIVE_ERRORS = {
    socket.AF_INET: (socket.IPPROTO_IP, 11),
    socket.AF_INET6: (socket.IPPROTO_IPV6, 25),
}
_TRIES = 100


def meter_address(number: int) -> str:
    """All of 127.0.0.0/8 is loopback, so each meter can have an address of its own."""
    return str(ipaddress.IPv4Address("127.1.0.0") + number)


def from_meter(number: int) -> list[tuple[int, int, bytes]]:
    """Ancillary data that gives a datagram that meter's source address."""
    source = struct.pack("i4s4x", 0, socket.inet_aton(meter_address(number)))
    return [(socket.IPPROTO_IP, IP_PKTINFO, source)]


@dataclass
class Radio:
    generator: random.Random
    loss: float = 0
    reorder: float = 0
    duplicates: float = 0
    messages: int = 0
    records: int = 0
    """That were let through, each counted once."""
    lost: int = 0
    reordered: int = 0
    duplicated: int = 0
    delayed: dict[int, bytes] = field(default_factory=dict)

    def carry(self, meter: int, message: Message) -> list[bytes]:
        """What arrives now."""
        self.messages += 1
        if self.generator.random() < self.loss:
            self.lost += 1
            return []
        self.records += message.records
        if meter not in self.delayed and self.generator.random() < self.reorder:
            self.delayed[meter] = message.octets
            return []
        arriving = [message.octets]
        if self.generator.random() < self.duplicates:
            self.duplicated += 1
            arriving.append(message.octets)
        if meter in self.delayed:
            self.reordered += 1
            arriving.append(self.delayed.pop(meter))
        return arriving


class Network:
    def __init__(self, scheme: str, host: str, port: int) -> None:
        self._kind = socket.SOCK_STREAM if scheme == "tcp" else socket.SOCK_DGRAM
        found = socket.getaddrinfo(host, port, type=self._kind)
        by_family = {family: address for family, *_, address in reversed(found)}
        self._family = min(by_family)  # IPv4, if the name has it
        self._target = by_family[self._family]
        self.has_addresses = str(self._target[0]).startswith("127.")
        self.refused = 0
        """Datagrams that the host has said nobody took."""
        self.acknowledged = 0
        self.failures: Counter[str] = Counter()
        """Of CoAP's requests, by their answer."""
        self._sockets: dict[int, socket.socket] = {}

    def connect(self, meter: int) -> None:
        """Do what would otherwise hold up its first message."""

    def send(self, meter: int, octets: bytes) -> None:
        if self._kind == socket.SOCK_STREAM:
            self._socket(meter).sendall(octets)
            return
        sock = self._socket(0 if self.has_addresses else meter)
        source = from_meter(meter) if self.has_addresses else []
        for _ in range(_TRIES):
            try:
                sock.sendmsg([octets], source, 0, self._target)
                return
            except ConnectionRefusedError:  # it is about an earlier datagram
                self._count_refusals(sock)

    def wait(self, seconds: float) -> None:
        time.sleep(seconds)

    def finish(self) -> None:
        """All has been given to `send`."""

    def _count_refusals(self, sock: socket.socket) -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                sock.recvmsg(1, 256, socket.MSG_ERRQUEUE | socket.MSG_DONTWAIT)
                self.refused += 1

    def _socket(self, meter: int) -> socket.socket:
        if meter not in self._sockets:
            sock = self._sockets[meter] = socket.socket(self._family, self._kind)
            if self._kind == socket.SOCK_STREAM:
                sock.settimeout(10)
                if self.has_addresses:
                    sock.bind((meter_address(meter), 0))
                sock.connect(self._target)
            else:
                sock.setsockopt(*_RECEIVE_ERRORS[self._family], 1)
        return self._sockets[meter]

    def close(self) -> None:
        for sock in self._sockets.values():
            if self._kind == socket.SOCK_DGRAM:
                self._count_refusals(sock)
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
            network.wait(max(0.0, due - elapsed))
            step, index = divmod(turn, len(meters))
            for message in meters[index].messages(step, due):
                for octets in radio.carry(meters[index].number, message):
                    network.send(meters[index].number, octets)
    for number, octets in radio.delayed.items():
        network.send(number, octets)
    with contextlib.suppress(KeyboardInterrupt):
        network.finish()
