"""One sender's connection to an HTTP listener: its TLS, its deadlines and its end.

It is the transport under aiohttp's protocol. The loop's own transports read ahead, and with TLS
each has buffers of 256 KiB, which is too much for a thousand senders. This one reads only while a
request's head is awaited, or when it is asked for more of a body.
"""

import asyncio
import contextlib
import enum
import socket
import ssl
import time
from typing import Any, Protocol

from mediator.dtls.trust import Credential, Trust
from mediator.listeners.messages import NOTHING_YET
from mediator.listeners.pacer import Pacer
from mediator.system.causes import in_words

HANDSHAKE_WITHIN = HEAD_WITHIN = 30.0
IDLE_FOR = 600.0
_LINGER_FOR = 10
_READ = 16384
"""This is a whole TLS record, so nothing stays behind in OpenSSL, where the loop cannot see it."""
_LARGEST_HEAD = 16384


class Phase(enum.Enum):
    HANDSHAKE = enum.auto()
    HEAD = enum.auto()
    REQUEST = enum.auto()
    IDLE = enum.auto()
    """It has had its answer, and may send another request."""
    LINGERING = enum.auto()
    """It has had its last answer. If we closed while it still sends, a reset could destroy that."""
    CLOSED = enum.auto()


class Parser(Protocol):
    """The part of aiohttp that is given a connection's octets."""

    @property
    def has_request(self) -> bool:
        """Tell whether it has read a head, or found an error, that has not been handled yet."""

    def data_received(self, data: bytes) -> None: ...

    def connection_lost(self, exc: BaseException | None) -> None: ...


class Owner(Protocol):
    pacer: Pacer

    def welcome(self, connection: "Connection") -> Parser | None:
        """Return the parser for a connection that is ready for HTTP, or else drop it."""

    def forget(self, connection: "Connection", reason: str, cause: object) -> None:
        """The connection is closed. It was refused or has failed if there is a `reason`."""


class Connection(asyncio.Transport):
    """Takes a socket from its handshake through its requests to its close."""

    def __init__(
        self, owner: Owner, sock: socket.socket, peer: tuple[str, int], trust: Trust
    ) -> None:
        super().__init__()
        self.sock, self.peer = sock, peer
        self.trust = trust
        """This was in force when the sender connected."""
        self.credential: Credential | None = None
        self.name: str | None = None
        """If the sender is known by a token or a certificate, this stands for its address."""
        self.is_stranger = True
        self.phase = Phase.HANDSHAKE
        self.received = 0
        self._owner, self._loop, self._descriptor = owner, asyncio.get_running_loop(), sock.fileno()
        self._parser: Parser | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._head_size = 0
        self._has_read = asyncio.Event()
        self._is_ready = False
        """The socket can be read, and waits for its turn."""
        self._waited = 0.0
        self._waiting_since: float | None = None

    @property
    def waited(self) -> float:
        """Return for how many seconds in all we have waited for the sender."""
        if self._waiting_since is None:
            return self._waited
        return self._waited + time.monotonic() - self._waiting_since

    @property
    def is_awaited(self) -> bool:
        """Tell whether the sender has the next move."""
        return self._waiting_since is not None

    def start(self) -> None:
        self._watch()
        if isinstance(self.sock, ssl.SSLSocket):
            self._limit(HANDSHAKE_WITHIN, "tls_failed", "the handshake took too long")
        else:
            self._begin_http()

    def _begin_http(self) -> None:
        self._await_head()
        self._parser = self._owner.welcome(self)

    def _await_head(self) -> None:
        self.phase, self._head_size = Phase.HEAD, 0
        self._limit(HEAD_WITHIN, "connection_idle", "its request's headers took too long")

    def _limit(self, seconds: float | None, reason: str = "", cause: str = "") -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None
        if seconds is not None:
            self._timer = self._loop.call_later(seconds, self.drop, reason, cause)

    def _watch(self) -> None:
        """Have the socket read once, when there is something to read."""
        if not (self.is_awaited or self._is_ready or self.phase is Phase.CLOSED):
            self._waiting_since = time.monotonic()
            self._loop.add_reader(self._descriptor, self._note_ready)

    def _unwatch(self) -> None:
        if self.is_awaited:
            self._waited, self._waiting_since = self.waited, None
            self._loop.remove_reader(self._descriptor)

    def _note_ready(self) -> None:
        self._unwatch()
        self._is_ready = True
        self._owner.pacer.soon(self._take_turn)

    def _take_turn(self) -> None:
        self._is_ready = False
        if self.phase is not Phase.CLOSED:
            self._read()
        if self.phase is Phase.REQUEST:
            self.wake()
        else:
            self._watch()

    def _read(self) -> None:
        try:
            if self.phase is Phase.HANDSHAKE:
                assert isinstance(self.sock, ssl.SSLSocket)
                self.sock.do_handshake()
                self._begin_http()
                return
            octets = self.sock.recv(_READ)
        except NOTHING_YET:
            return
        except OSError as error:
            self._end(in_words(error))
            return
        if not octets:
            self._end("the sender closed the connection")
        elif self.phase is not Phase.LINGERING:
            self._parse(octets)

    def _end(self, cause: str) -> None:
        if self.phase is Phase.HANDSHAKE:
            self.drop("tls_failed", cause)
        elif self.phase is Phase.REQUEST:
            self.drop("connection_lost", f"in the middle of a body: {cause}")
        else:
            self.drop()

    def _parse(self, octets: bytes) -> None:
        assert self._parser
        self.received += len(octets)
        if self.phase is Phase.IDLE:
            self._await_head()
        self._parser.data_received(octets)
        if self.phase is Phase.HEAD:
            self._head_size += len(octets)
            if self._parser.has_request:
                self.begin_request()
            elif self._head_size > _LARGEST_HEAD:
                self.drop("not_http", f"its headers take over {_LARGEST_HEAD} octets")

    def begin_request(self) -> None:
        """Read no more unless asked to, and allow one answer."""
        if not self.is_closing():
            self.phase = Phase.REQUEST
            self._limit(None)
            self._unwatch()

    async def read_more(self, seconds: float) -> None:
        """Give the parser more of a body, unless the time runs out or `wake` is called first."""
        if self.phase is not Phase.REQUEST:
            return
        self._has_read.clear()
        self._watch()
        timer = self._loop.call_later(seconds, self.wake)
        try:
            await self._has_read.wait()
        finally:
            timer.cancel()
            if self.phase is Phase.REQUEST:
                self._unwatch()

    def wake(self) -> None:
        self._has_read.set()

    def answer(self, octets: bytes, *, is_last: bool) -> None:
        """End the present request, unless it has had an answer or the connection is closed."""
        if self.phase is not Phase.REQUEST:
            return
        self.write(octets)
        self.wake()
        if self.is_closing():
            return
        assert self._parser
        if is_last:
            self.phase = Phase.LINGERING
            self._limit(_LINGER_FOR)
            self._watch()
            with contextlib.suppress(OSError):
                self.sock.shutdown(socket.SHUT_WR)
        elif self._parser.has_request:
            self.begin_request()
        else:
            self.phase = Phase.IDLE
            self._limit(IDLE_FOR)
            self._watch()

    def write(self, data: Any) -> None:
        """Answers are short, so the socket has room unless the sender has left many unread."""
        try:
            if self.sock.send(data) < len(data):
                self.drop("connection_lost", "it does not read its answers")
        except OSError as error:
            self.drop("connection_lost", f"it could not be answered: {in_words(error)}")

    def drop(self, reason: str = "", cause: object = "") -> None:
        if self.phase is Phase.CLOSED:
            return
        self.phase = Phase.CLOSED
        self._limit(None)
        self._unwatch()
        self.sock.close()
        self.wake()
        if self._parser:
            self._loop.call_soon(self._parser.connection_lost, None)
        self._parser = None
        self._owner.forget(self, reason, cause)

    def close(self) -> None:
        """This is aiohttp's call, which must not cut the lingering short."""
        if self.phase is not Phase.LINGERING:
            self.drop()

    def is_closing(self) -> bool:
        return self.phase in (Phase.LINGERING, Phase.CLOSED)

    def pause_reading(self) -> None:
        """Do nothing, since no more is read than is asked for."""

    def resume_reading(self) -> None:
        """Do nothing, since `read_more` decides when to read."""
