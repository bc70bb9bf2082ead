"""A UDP socket: when to read it, its buffer, and what the kernel drops."""

import asyncio
import socket
import time
from abc import abstractmethod
from typing import Annotated

from pydantic import Field

from mediator.listeners.network import NetworkListener
from mediator.notation.settings import Size
from mediator.system.causes import in_words
from mediator.system.sockets import queued_and_dropped
from mediator.trouble import kinds

_OWN_TURN = 0.03
"""While datagrams keep waiting, the outputs get a turn only after so many seconds."""
_FILLS_AT = 400e6
"""At the highest rate that is planned for, so many octets of socket buffer fill in a second."""
_FILLS_NO_BUFFER = 1024
_SO_RCVBUFFORCE = 33


class DatagramListener(NetworkListener):
    """Decides when a UDP socket is read. A subclass reads it, in `read_batch`."""

    class Keys(NetworkListener.Keys):
        receive_buffer: Annotated[Size, Field(ge=4096, le=2**29)] = 4 * 2**20
        """Where the kernel keeps datagrams during a burst."""

    keys: Keys
    has_framers = False
    gather = 0.01
    """After a batch, let the next one grow for this long. Waking costs far more than a datagram."""
    socket_type = socket.SOCK_DGRAM, socket.IPPROTO_UDP
    _timer: asyncio.TimerHandle | None = None
    _read_at = 0.0

    def open(self) -> None:
        self._socket = self.bind()
        self._drops, self._is_closing = 0, False
        # Linux doubles the size to allow for its own bookkeeping.
        granted = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._gather = min(self.gather, granted / _FILLS_AT)
        if granted // 2 < (wanted := self.keys.receive_buffer):
            self.reporter.report(
                kinds.SMALL_BUFFER,
                granted=granted // 2,
                remedy=f"sysctl -w net.core.rmem_max={wanted}",
            )
        asyncio.get_running_loop().add_reader(self._socket.fileno(), self._on_readable)

    def prepare(self, sock: socket.socket) -> None:
        if sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2 < self.keys.receive_buffer:
            try:
                sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, self.keys.receive_buffer)
            except PermissionError:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self.keys.receive_buffer)

    def _on_readable(self) -> None:
        """After a silence, what comes is read at once. While more comes, a timer reads."""
        if time.monotonic() > self._read_at + self._gather:
            self._read(_OWN_TURN)
            self._read_at = time.monotonic()
        else:
            asyncio.get_running_loop().remove_reader(self._socket.fileno())
            self._poll()

    def _poll(self) -> None:
        loop = asyncio.get_running_loop()
        match self._read(_OWN_TURN):
            case (0, _):
                loop.add_reader(self._socket.fileno(), self._on_readable)
            case (_, has_more):
                self._timer = loop.call_later(0 if has_more else self._gather, self._poll)

    def _read(self, within: float) -> tuple[int, bool] | None:
        """Read for as long as more waits, up to so many seconds: the outputs can catch up from the
        journal, but a full socket loses datagrams.

        Return how many were read and whether more may wait, or None if the socket has failed.
        """
        total, deadline = 0, time.monotonic() + within
        while True:
            try:
                count, octets, has_more = self.read_batch()
                if count > 1 or octets > _FILLS_NO_BUFFER:
                    self._report_drops()
            except OSError as error:
                if not self._is_closing:
                    self.sink.broken(in_words(error))
                return None
            total += count
            if not has_more or time.monotonic() >= deadline:
                return total, has_more

    @abstractmethod
    def read_batch(self) -> tuple[int, int, bool]:
        """Pass on some of what waits. Returns datagrams and octets, and whether more may wait."""

    def kernel_drops(self) -> int:
        _, dropped = queued_and_dropped(self._socket)
        return dropped

    def _report_drops(self) -> None:
        if (drops := self.kernel_drops()) > self._drops:
            self.reporter.report(kinds.KERNEL_DROPS, count=drops - self._drops)
            self._drops = drops

    def stop_reading(self, *, drain: bool) -> None:
        if self._timer:
            self._timer.cancel()
        self._is_closing = True
        if drain:
            self._read(within=1)

    def last_words(self) -> None:
        """Nothing more is read, but the socket is still open."""

    def close(self, *, drain: bool = True) -> None:
        self.stop_reading(drain=drain)
        self.last_words()
        self.reporter.log_sums()
        self.unbind(self._socket)
