"""A UDP socket that answers, from the address at which it was asked."""

import contextlib
import socket
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from mediator.listeners.base import NOT_ALLOWED
from mediator.listeners.datagram import DatagramListener
from mediator.listeners.network import sender_address
from mediator.system.sockets import IP_PKTINFO

Peer = tuple[str, int]
Send = Callable[[bytes], None]

_BATCH = 64
_ANY_INTERFACE = bytes(4)
_BUFFER = memoryview(bytearray(65535))


class Arrival(NamedTuple):
    sender: Peer
    """For the sink."""
    channel: int | Peer
    """The number of its session, or else the peer."""
    content: bytes
    answer: Send


class AnsweringListener(DatagramListener):
    is_wrapped = True
    gather = 0.002  # its senders wait

    def prepare(self, sock: socket.socket) -> None:
        super().prepare(sock)
        if sock.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        else:
            sock.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)

    def read_batch(self) -> tuple[int, int, bool]:
        arrivals: list[Arrival] = []
        count = octets = 0
        try:
            while count < _BATCH:
                size, details, _, name = self._socket.recvmsg_into([_BUFFER], 64)
                count, octets = count + 1, octets + size
                peer = sender_address(name[0], name[3] if len(name) > 2 else 0), name[1]
                if self.sink.allows(peer[0]):
                    send = partial(self._send, name, details)
                    with self._surviving():
                        arrivals += self.unwrap(peer, bytes(_BUFFER[:size]), send)
                else:
                    self.sink.reject(peer[0], "not_allowed", NOT_ALLOWED)
        except BlockingIOError:
            pass
        finally:
            with self._surviving():
                if arrivals:
                    self.take(arrivals)
        return count, octets, count == _BATCH

    @contextlib.contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.sink.survive(error)

    def unwrap(self, peer: Peer, datagram: bytes, send: Send) -> list[Arrival]:
        return [Arrival(peer, peer, datagram, send)]

    @abstractmethod
    def take(self, arrivals: Sequence[Arrival]) -> None: ...

    def interrupt(self) -> bool:
        """The meters know nothing of it, so their sessions and exchanges stay."""
        self.stop_reading(drain=True)
        self.unbind(self._socket)
        return True

    def _send(self, name: Any, details: list[tuple[int, int, bytes]], datagram: bytes) -> None:
        source = [(level, kind, _as_source(level, info)) for level, kind, info in details]
        with contextlib.suppress(OSError):  # as if it were lost, so the sender asks again
            self._socket.sendmsg([datagram], source, 0, name)


def _as_source(level: int, info: bytes) -> bytes:
    """The way back may take another interface, unless our address is link-local."""
    if level == socket.IPPROTO_IP:
        return _ANY_INTERFACE + info[4:]
    return info if info.startswith(b"\xfe\x80") else info[:16] + _ANY_INTERFACE
