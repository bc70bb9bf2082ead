"""The admin server's port and its connections.

The event loop's own server keeps the TLS context that it began with, and takes any number of
connections, at 256 KiB each with TLS. This one gives each connection the context of the moment, and
keeps their number bounded.
"""

import asyncio
import contextlib
import errno
import socket
import ssl
from collections.abc import Callable

from mediator.system.causes import in_words
from mediator.system.loop import start_task
from mediator.system.sockets import look_up
from mediator.trouble import kinds

MOST_CONNECTIONS = 100
"""So many may be strangers', and so many more those of clients that have been let in."""
_HANDSHAKE_WITHIN = 20
_NO_SUCH_ADDRESS = errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT

_Sockets = dict[int, socket.socket]
"""This has sockets by their descriptors. The first is the one that has been idle for longest."""


class Connections:
    """Accepts connections, and hands each to a protocol once any handshake is done."""

    def __init__(
        self,
        protocol: Callable[[], asyncio.Protocol],
        tls: Callable[[], ssl.SSLContext | None],
        report: Callable[..., object],
    ) -> None:
        self._protocol, self._tls, self._report = protocol, tls, report
        self._loop = asyncio.get_running_loop()
        self._listening: list[socket.socket] = []
        self._strangers: _Sockets = {}
        self._known: _Sockets = {}
        self._opening: set[asyncio.Task[None]] = set()

    async def listen(self, host: str, port: int) -> int:
        """Listen on each of the host's addresses that this machine has, and return the port.
        Raises OSError."""
        absent = None
        for family, address in dict.fromkeys(await look_up(host, port)):
            try:
                self._listening.append(socket.create_server(address, family=family))
            except OSError as error:
                if error.errno not in _NO_SUCH_ADDRESS:
                    raise
                absent = error
        if absent and not self._listening:
            raise absent
        for sock in self._listening:
            sock.setblocking(False)
            self._watch(sock)
        return int(self._listening[0].getsockname()[1])

    def stop_listening(self) -> None:
        while self._listening:
            with self._listening.pop() as sock:
                self._loop.remove_reader(sock.fileno())

    def let_in(self, descriptor: int) -> None:
        """Note that a connection's client has been let in, so no stranger can take its place."""
        if sock := self._strangers.pop(descriptor, None) or self._known.pop(descriptor, None):
            _add(self._known, sock)

    def end_all(self) -> None:
        for sockets in (self._strangers, self._known):
            while sockets:
                _end(sockets.popitem()[1])

    def _watch(self, listening: socket.socket) -> None:
        if listening in self._listening:
            self._loop.add_reader(listening.fileno(), self._accept, listening)

    def _accept(self, listening: socket.socket) -> None:
        try:
            sock, peer = listening.accept()
        except (BlockingIOError, ConnectionAbortedError):
            return
        except OSError as error:  # We are out of descriptors, and waiting beats spinning.
            self._report(kinds.ADMIN_CANNOT_ACCEPT, cause=in_words(error))
            self._loop.remove_reader(listening.fileno())
            self._loop.call_later(1, self._watch, listening)
            return
        _add(self._strangers, sock)
        task = start_task(self._open(sock, peer[0]))
        self._opening.add(task)
        task.add_done_callback(self._opening.discard)

    async def _open(self, sock: socket.socket, address: str) -> None:
        tls = self._tls()
        patience = _HANDSHAKE_WITHIN if tls else None
        try:
            await self._loop.connect_accepted_socket(
                self._protocol, sock, ssl=tls, ssl_handshake_timeout=patience
            )
        except ssl.SSLError as error:
            self._report(kinds.ADMIN_HANDSHAKE_FAILED, address=address, cause=in_words(error))
        except OSError:
            pass  # The client has left or said nothing, as a probe of the port does.


def _add(sockets: _Sockets, new: socket.socket) -> None:
    for descriptor, sock in list(sockets.items()):
        if sock.fileno() != descriptor:  # It has been closed.
            del sockets[descriptor]
    if len(sockets) >= MOST_CONNECTIONS:
        _end(sockets.pop(next(iter(sockets))))
    sockets[new.fileno()] = new


def _end(sock: socket.socket) -> None:
    """The socket's transport sees the end and closes it, whether or not its handshake is done."""
    with contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)
