"""What the transports that drive a non-blocking socket themselves have in common."""

import asyncio
import contextlib
import errno
import os
import socket
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from mediator.notation.amounts import parse_duration, parse_size
from mediator.outputs.errors import BrokenError, ClosedError
from mediator.outputs.transports.base import Transport
from mediator.system.sockets import look_up, reset_at_close, writable

Address = tuple[socket.AddressFamily, Any]

GOODBYE = 1.0
"""We wait for so many seconds for the peer to close its end after ours."""


def _window(value: object) -> tuple[float, int]:
    """Read a duration, a size, or one of each."""
    seconds, octets = 0.0, 0
    for part in value if isinstance(value, list) else [value]:
        try:
            seconds = parse_duration(part)
        except ValueError:
            try:
                octets = parse_size(part)
            except ValueError:
                raise ValueError(f"{part!r} is no duration (10s) and no size (1MiB)") from None
    return seconds, octets


class SocketTransport(Transport):
    """What the transports with a socket of their own share: connecting, noticing the peer's close,
    and closing."""

    port = 4739
    _socket: socket.socket | None = None
    _is_finished = False

    @property
    def sock(self) -> socket.socket:
        assert self._socket is not None
        return self._socket

    async def resolve(self) -> list[Address]:
        host = self.endpoint.host
        try:
            async with asyncio.timeout(self.keys.timeout):
                return await look_up(host, self.endpoint.port or self.port)
        except OSError as error:
            raise BrokenError(f"{host} does not resolve: {error.strerror or 'timed out'}") from None

    async def connect(self) -> None:
        """Try each address of the host, resolved afresh."""
        addresses = await self.resolve()
        for number, (family, address) in enumerate(addresses, 1):
            try:
                try:
                    self.start_connecting(family, address)
                except OSError as error:
                    if error.errno != errno.EINPROGRESS:
                        raise
                    if not await writable(self.sock, self.keys.timeout / len(addresses)):
                        raise TimeoutError("the connection attempt timed out") from None
                    self.raise_socket_error()
                return
            except OSError:
                await self.release()
                if number == len(addresses):
                    raise

    def start_connecting(self, family: int, address: Any) -> None:
        """Set `_socket` to a new non-blocking socket, and connect it."""
        raise NotImplementedError

    def raise_socket_error(self) -> None:
        if number := self.sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(number, os.strerror(number))

    async def wait_for_room(self) -> None:
        await writable(self.sock, min(0.5, self.keys.timeout / 2))
        self.check()

    def watch(self) -> None:
        """A sender that never reads would miss the collector's close, and lose the next write."""
        asyncio.get_running_loop().add_reader(self.sock.fileno(), self._on_readable)

    def _on_readable(self) -> None:
        self.guard(self.poll)
        if isinstance(self.ended, BrokenError):
            asyncio.get_running_loop().remove_reader(self.sock.fileno())

    def poll(self) -> None:
        try:
            if octets := self.sock.recv(65536):
                self.heard(octets)
            else:
                self.end(ClosedError("the collector closed the connection"))
        except BlockingIOError:
            pass
        except OSError as error:
            self.fail(error)
        if self.ended:
            asyncio.get_running_loop().remove_reader(self.sock.fileno())

    def fail(self, error: OSError) -> None:
        self.end(BrokenError.of(error))

    def heard(self, octets: bytes) -> None:
        self.owner.heard(octets)

    async def say_goodbye(self) -> None:
        """Close our end. A peer that answers with a reset has dropped something unread."""
        with contextlib.suppress(OSError):
            self.sock.shutdown(socket.SHUT_WR)
        for _ in range(int(GOODBYE / 0.005)):
            if self.ended:
                break
            await asyncio.sleep(0.005)
        if isinstance(self.ended, BrokenError):
            raise self.ended
        self._is_finished = True

    async def release(self) -> None:
        if self._socket is None:
            return
        asyncio.get_running_loop().remove_reader(self._socket.fileno())
        if not self._is_finished:  # What is still queued goes out in the next session, and not now.
            reset_at_close(self._socket)
        self._socket.close()
        self._socket = None


class BufferedTransport(SocketTransport):
    """The peer's kernel acknowledges what the peer has yet to read, so the resend window applies."""

    class Keys(Transport.Keys):
        resend_window: (
            Annotated[
                tuple[float, int],
                PlainValidator(_window),
                WithJsonSchema({"type": ["string", "number", "array"]}),
            ]
            | None
        ) = None
        """What is sent again after an abortive end: a duration, a size, or both. Default: 10s, and
        after a reset 256KiB too."""

    keys: Keys

    @property
    def resend_windows(self) -> tuple[tuple[float, int], tuple[float, int]]:
        return self.keys.resend_window or (10, 256 * 1024), self.keys.resend_window or (10, 0)
