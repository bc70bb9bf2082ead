"""Datagrams to and from one device, plain or inside DTLS, for the length of one poll."""

import asyncio
import contextlib
import functools
import socket
from collections import deque
from typing import TYPE_CHECKING, Any

from mediator.dtls import records
from mediator.dtls.errors import DtlsError
from mediator.dtls.trust import Files

if TYPE_CHECKING:
    from mediator.dtls.context import Context

_MTU, _LOOK_EVERY = 1232, 0.25


class Link:
    """A connected UDP socket. The kernel lets only the device's datagrams in, and reports a closed
    port as an error."""

    def __init__(self, family: int) -> None:
        self._sock = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    async def open(self, address: Any) -> None:
        self._sock.connect(address)

    def send(self, datagram: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # It is lost, as it might be on the way.
            self._sock.send(datagram)

    async def receive(self) -> bytes:
        """Each call gives the loop a turn, so a device that floods us cannot hold it up."""
        loop, ready, descriptor = asyncio.get_running_loop(), asyncio.Event(), self._sock.fileno()
        loop.add_reader(descriptor, ready.set)
        try:
            while True:
                await ready.wait()
                ready.clear()
                with contextlib.suppress(BlockingIOError):
                    return self._sock.recv(65535)
        finally:
            loop.remove_reader(descriptor)

    def close(self) -> None:
        self._sock.close()


@functools.cache
def _context() -> "Context":
    from mediator.dtls import context  # noqa: PLC0415  # This loads OpenSSL.

    return context.Context(context.PSK_SUITES, Files(None, None, None), is_server=False)


class SecureLink(Link):
    """A DTLS session with a pre-shared key."""

    def __init__(self, family: int, identity: bytes, key: bytes) -> None:
        from mediator.dtls.connection import ClientConnection  # noqa: PLC0415

        self._connection = ClientConnection(_context(), _MTU)
        self._connection.use_key(identity, key)
        self._unread: deque[records.Record] = deque()
        super().__init__(family)

    async def open(self, address: Any) -> None:
        await super().open(address)
        try:
            self._connection.shake()
            while not self._connection.is_open:
                self._connection.repeat_if_due()
                self._flush()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_LOOK_EVERY):
                        self._connection.shake(await self._record())
        except DtlsError as error:
            raise DtlsError(f"the DTLS handshake has failed: {error}; check psk_file") from None

    def send(self, datagram: bytes) -> None:
        self._connection.write(datagram)
        self._flush()

    async def receive(self) -> bytes:
        while not (content := self._connection.read(await self._record())):
            self._flush()
        return content

    def close(self) -> None:
        """Say goodbye, for a small device has room for few sessions."""
        self._connection.close()
        with contextlib.suppress(OSError):
            self._flush()
        super().close()

    async def _record(self) -> records.Record:
        while not self._unread:
            self._unread += records.split(await super().receive())
        return self._unread.popleft()

    def _flush(self) -> None:
        for datagram in self._connection.datagrams():
            super().send(datagram)
