"""TCP. A packet counts as delivered once the peer's kernel has acknowledged its last octet."""

import asyncio
import fcntl
import socket
import struct
import sys
import termios
import time
from bisect import bisect_right
from collections import deque
from itertools import accumulate
from typing import Any, NamedTuple

from mediator.outputs.errors import BrokenError, ClosedError, SessionEndedError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.sockets import GOODBYE, BufferedTransport
from mediator.system.sockets import has_address

_UNSENT_AT_MOST = 128 * 1024  # keeps the backlog in the journal, where a stop can leave it
_RESET_FOLLOWS_WITHIN = 0.2
_PROBES = 3
_INFO = struct.Struct("3xB20xI16xI8xI")  # of struct tcp_info


class _Write(NamedTuple):
    octets: int
    packets: int
    """Where it ends in the session, counted both ways."""
    own: list[bytes]
    """Its packets, if they map to its octets."""


class TcpTransport(BufferedTransport):
    _queued = _written = _confirmed = _acknowledged = 0
    _is_closing = False

    async def open(self) -> None:
        self._marks: deque[_Write] = deque()
        await self.connect()
        await self.begin()
        self.watch()

    async def begin(self) -> None:
        """Anything that must pass before the first packet."""

    def start_connecting(self, family: int, address: Any) -> None:
        self._socket = socket.socket(family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        timeout = min(self.keys.timeout, 86400)
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in (
            (socket.TCP_NODELAY, 1),
            (socket.TCP_NOTSENT_LOWAT, _UNSENT_AT_MOST),
            (socket.TCP_KEEPIDLE, min(max(1, int(timeout)), 32767)),
            (socket.TCP_KEEPINTVL, max(1, int(timeout / _PROBES))),
            (socket.TCP_KEEPCNT, _PROBES),  # TCP_USER_TIMEOUT would end a slow reader too
        ):
            self.sock.setsockopt(socket.IPPROTO_TCP, option, value)
        self.sock.connect(address)

    async def send(self, parcel: Parcel) -> None:
        self.look_first()
        octets = b"".join(parcel.packets)
        self.mark(len(octets), len(parcel.packets), parcel.packets)
        await self.write(octets)

    def look_first(self) -> None:
        """A write after the peer's close is answered by a reset, which would pass for a crash."""
        if not self.ended:
            self.poll()
        if self.ended:
            raise self.ended

    def mark(self, octets: int, count: int, packets: list[bytes]) -> None:
        self._queued += octets
        self.sent += count
        self._marks.append(_Write(self._queued, self.sent, packets))

    async def write(self, octets: bytes) -> None:
        rest = memoryview(octets)
        while rest:
            try:
                count = self.sock.send(rest)
            except BlockingIOError:
                await self.wait_for_room()
            except OSError as error:
                self.fail(error)
                self.check()
            else:
                self._written += count
                self.context.sent_octets += count
                rest = rest[count:]

    def _measure(self) -> int:
        if self._socket and not self._is_closing and self._confirmed < self._written:
            answer = fcntl.ioctl(self.sock, termios.TIOCOUTQ, bytes(4))  # SIOCOUTQ
            self._confirmed = self._written - int.from_bytes(answer, sys.byteorder)
        return self._confirmed

    def progress(self) -> int | None:
        return self._confirmed if self._measure() < self._queued else None

    def is_answering(self) -> bool:
        """Its window is shut, but it answers the kernel's probes and repeats."""
        info = self.sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size)
        unanswered_probes, in_flight, since_sent, since_answered = _INFO.unpack(info)
        answers = unanswered_probes < _PROBES and (not in_flight or since_answered <= since_sent)
        return answers and has_address(self.sock.getsockname())

    def acknowledged(self) -> int:
        confirmed = self._measure()
        while self._marks and self._marks[0].octets <= confirmed:
            self._acknowledged = self._marks.popleft().packets
        if not self.ended or not self._marks:
            return self._acknowledged
        # The session is over in the middle of a write, so every packet matters.
        end, _, packets = self._marks[0]
        ends = list(accumulate(map(len, packets)))
        return self._acknowledged + (bisect_right(ends, confirmed - end + ends[-1]) if ends else 0)

    def end(self, cause: SessionEndedError) -> None:
        self._ended_at = time.monotonic()
        super().end(cause)

    async def finish(self) -> None:
        if isinstance(self.ended, ClosedError):
            await self._follow_close()
            return
        await self.settle()
        await self.last_words()
        self._is_closing = True  # our FIN would count as an unacknowledged octet
        await self.say_goodbye()

    async def last_words(self) -> None:
        """Anything that must pass after the last packet."""

    async def _follow_close(self) -> None:
        """A collector may close its end and read on until we close ours (RFC 7011 10.4.4).

        One that closes its end and then drops what it has not read follows with a reset.
        """
        while True:
            self.raise_socket_error()
            since = time.monotonic() - self._ended_at
            if self._measure() == self._written and since > _RESET_FOLLOWS_WITHIN:
                break
            if since > GOODBYE:
                raise BrokenError("the collector closed its end and then took nothing more")
            await asyncio.sleep(0.005)
        self._is_finished = self._is_closing = True
