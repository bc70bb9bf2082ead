"""TCP to a meter that listens, or to a serial-to-TCP server."""

import asyncio
import contextlib
import errno
import os
import socket
import struct
from typing import Any

from mediator.listeners.line import Line, LineListener
from mediator.listeners.network import interface_index, ip_literal, sender_address
from mediator.listeners.tcp import TcpListener, keep_alive
from mediator.system.causes import in_words
from mediator.system.dialler import Pace, dial
from mediator.system.loop import start_task
from mediator.system.sockets import look_up, writable
from mediator.trouble import kinds

_FIRST_WAIT, _LONGEST_WAIT = 1, 30
_CONNECT_WITHIN = 10
_INFO = struct.Struct("2xB53xI")  # These are two fields of struct tcp_info.


class DialListener(LineListener):
    """Keeps one connection to a meter, and dials again whenever it ends."""

    keys: TcpListener.Keys
    activity = "dialling"

    def open(self) -> None:
        self.trouble = "connecting"
        self._pace = Pace(_FIRST_WAIT, _LONGEST_WAIT)
        self._task = start_task(self._run())

    def reload(self) -> None:
        self.reporter.unmute()
        self._pace.hurry()

    def close(self, *, drain: bool = True) -> None:
        super().close(drain=drain)
        self._task.cancel()

    def lost(self, error: OSError | None) -> None:
        if not self._ended.done():
            self._ended.set_result(error)

    async def _run(self) -> None:
        while True:
            sock, peer = await dial({self._pace: self._attempt})
            with sock:
                if await self._serve(sock, self._sender(peer)):
                    self._pace.start_over()
            self._pace.back_off()

    async def _attempt(self) -> tuple[socket.socket, Any] | None:
        try:
            return await self._connect()
        except OSError as error:
            self._report(kinds.CANNOT_DIAL, in_words(error))
            return None

    def _sender(self, peer: Any) -> tuple[str, int]:
        """A name's address may change, so like a serial line it is known by its URL."""
        if ip_literal(self.endpoint.host):
            return sender_address(peer[0], peer[3] if len(peer) > 2 else 0), peer[1]
        return self.endpoint.in_full.partition(":")[2], 0

    async def _connect(self) -> tuple[socket.socket, Any]:
        """Connect to the first of the host's addresses that answers, resolved afresh."""
        *earlier, last = await look_up(self.endpoint.host, self.endpoint.port)
        for family, address in earlier:
            with contextlib.suppress(OSError):
                return await self._connect_to(family, address)
        return await self._connect_to(*last)

    async def _connect_to(self, family: int, address: Any) -> tuple[socket.socket, Any]:
        sock = socket.socket(family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        try:
            keep_alive(sock, self.keys.silence)
            if interface := self.keys.interface:
                interface_index(interface)  # If the interface is missing, this error names it.
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            if (number := sock.connect_ex(address)) == errno.EINPROGRESS:
                number = errno.ETIMEDOUT
                if await writable(sock, _CONNECT_WITHIN):
                    number = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            if not number and sock.getsockname() == sock.getpeername():
                # A dial to a local port that nobody has can meet itself.
                number = errno.ECONNREFUSED
            if number:
                raise OSError(number, os.strerror(number))
            return sock, sock.getpeername()
        except BaseException:
            sock.close()
            raise

    async def _serve(self, sock: socket.socket, sender: tuple[str, int]) -> bool:
        """Read until the connection ends, and return whether anything came over it."""
        self._ended: asyncio.Future[OSError | None] = asyncio.get_running_loop().create_future()
        line = self.line = Line(self, sock.fileno(), sender)
        self.trouble, self.connections = None, 1
        self.reporter.report(kinds.DIALLED, address=sender[0])
        try:
            while not self._ended.done():
                await asyncio.wait([self._ended], timeout=self.keys.silence / 2)
                if _unanswered_for(sock) > 2 * self.keys.silence:
                    self.lost(OSError(errno.ETIMEDOUT, os.strerror(errno.ETIMEDOUT)))
        finally:
            self.connections = 0
            super().close()
        error = self._ended.result()
        cause = in_words(error) if error else "the meter closed the connection"
        self._report(kinds.HUNG_UP, cause, is_harmless=not error)
        return line.has_spoken

    def _report(self, kind: kinds.Kind, cause: str, *, is_harmless: bool = False) -> None:
        """A connection is logged again only after its end was, so flapping cannot fill the log."""
        self.trouble = cause
        if self.reporter.report(kind, is_harmless=is_harmless, topic=cause, cause=cause):
            self.reporter.unmute(kinds.DIALLED)


def _unanswered_for(sock: socket.socket) -> float:
    """Return for how many seconds what we sent has gone unanswered.

    Keepalive rests while a prompt is being repeated, which can last 15 minutes.
    TCP_USER_TIMEOUT would also end a healthy meter that never reads."""
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _INFO.size)
    repeats, since_answered = _INFO.unpack(info)
    return since_answered / 1000 if repeats > 1 else 0
