"""What TCP and SCTP have in common: connections, each with a framer (RFC 8272 section 8.1)."""

import asyncio
import contextlib
import socket
import ssl
import time
from abc import abstractmethod
from typing import Annotated

from pydantic import Field

from mediator.dtls.trust import NO_NAME, NOT_DIRECT, Credential, Trust
from mediator.listeners.accepting import AcceptingListener
from mediator.listeners.base import NOT_ALLOWED, Sink, Site
from mediator.listeners.credentials import credential_of, is_signed_directly
from mediator.listeners.messages import NOTHING_YET, MessageStream
from mediator.listeners.network import NetworkListener
from mediator.listeners.prompter import Prompter
from mediator.notation.settings import Interval
from mediator.system.causes import in_words
from mediator.trouble import kinds
from mediator.wire.framing import Frames

_HANDSHAKE_WITHIN = 30
_READ = 65536
_GATHER = 0.005
_TIME_TO_SPEAK = 5


class _Connection(MessageStream):
    """A stream that a meter has opened. With TLS it starts with a handshake."""

    is_line = False

    def __init__(
        self, listener: "StreamListener", sock: socket.socket, sender: tuple[str, int], trust: Trust
    ) -> None:
        super().__init__(listener.sink, sock.fileno(), sender)
        self.sock, self._listener = sock, listener
        self.trust = trust
        """This was in force when the meter connected."""
        self.credential: Credential | None = None
        self.address: str | None = None
        """If the sender is known by its credential, it has connected from here."""
        self.is_greeting = isinstance(sock, ssl.SSLSocket)
        if self.is_greeting:
            late = self, "tls_failed", "the handshake took too long"
            self._timer = self._loop.call_later(_HANDSHAKE_WITHIN, listener.drop, *late)
        else:
            self.prompter.start()

    def read(self) -> bool:
        if self.is_greeting and not self._greet():
            return False
        may_have_more = super().read()
        if may_have_more and self.framer.lost:
            self._listener.drop(self, "framing_lost", self.framer.lost)
            return False
        return may_have_more

    def _greet(self) -> bool:
        """Go on with the handshake, and return whether the meter has been let in."""
        assert isinstance(self.sock, ssl.SSLSocket)
        try:
            self.sock.do_handshake()
            self.is_greeting = False
            self._cancel_timer()
            return self._listener.welcome(self, self.sock)
        except NOTHING_YET:
            return False
        except OSError as error:
            self.ended(error)
            return False

    def rename(self, name: str) -> None:
        """From now on the sender is its credential, and not its address."""
        self.address, self.sender = self.sender[0], (name, 0)
        self.prompter = Prompter(self._sink, self.sender, self.write, repeats=False)

    def receive(self) -> bytes:
        return self.sock.recv(_READ)

    def write(self, octets: bytes) -> None:
        with contextlib.suppress(OSError):
            self.sock.send(octets)

    def pass_on(self, frames: Frames) -> None:
        self._listener.queue(self, frames)

    def ended(self, error: OSError | None) -> None:
        if error is None:
            self._listener.drop(self)
        else:
            reason = "tls_failed" if self.is_greeting else "connection_lost"
            self._listener.drop(self, reason, in_words(error))


class StreamListener(AcceptingListener):
    """Accepts connections within a limit, and hands on the messages of all of them in batches."""

    class Keys(NetworkListener.Keys):
        keepalive: Annotated[Interval, Field(ge=1, le=32767)] | None = None
        """The silence after which a connection is probed. A meter that answers may sleep for ever.
        Default: 10m, or 30s with `dial`."""

        @property
        def silence(self) -> float:
            return self.keepalive or 600

    keys: Keys
    _tls: ssl.SSLContext | None = None
    _trust = Trust()
    _flush_timer: asyncio.TimerHandle | None = None

    def __init__(self, site: Site, sink: Sink, inherited: socket.socket | None = None) -> None:
        super().__init__(site, sink, inherited)
        self._open: set[_Connection] = set()
        self._strangers: dict[_Connection, float] = {}
        """This has the time at which each came. Some have proved to be meters since."""
        self._batch: list[tuple[_Connection, Frames]] = []

    @property
    def is_strict(self) -> bool:
        """Tell whether it matters which certificate a meter has."""
        return False

    @abstractmethod
    def keep_alive(self, sock: socket.socket) -> None: ...

    def _admits(self, sender: tuple[str, int]) -> bool:
        address, _ = sender
        if not self.sink.allows(address):
            self.sink.refuse(address, "not_allowed", NOT_ALLOWED)
            return False
        while len(self._open) >= self.sink.limits.connections and self._strangers:
            oldest, since = next(iter(self._strangers.items()))
            if self.sink.knows(oldest.sender):
                del self._strangers[oldest]
            elif self.sink.knows(sender) or time.monotonic() > since + _TIME_TO_SPEAK:
                self.drop(oldest, "connection_idle", "it sent no data, and another needs its room")
            else:
                break
        if len(self._open) >= self.sink.limits.connections:
            self.sink.refuse(address, "connection_limit", "limits.connections is reached")
            return False
        return True

    def _adopt(self, sock: socket.socket, sender: tuple[str, int]) -> None:
        sock.setblocking(False)
        self.keep_alive(sock)
        if self._tls:
            sock = self._tls.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
        connection = _Connection(self, sock, sender, self._trust)
        self._open.add(connection)
        self._strangers[connection] = time.monotonic()
        self.connections = len(self._open)

    def welcome(self, connection: _Connection, sock: ssl.SSLSocket) -> bool:
        """Check a meter's certificate after the handshake. Return False if it has been dropped."""
        credential = connection.credential = credential_of(sock, connection.trust)
        if self.is_strict and not is_signed_directly(sock):
            self.drop(connection, "certificate_refused", NOT_DIRECT)
            return False
        if credential and self.site.by_credential:
            if not credential.name:
                self.drop(connection, "certificate_refused", NO_NAME)
                return False
            name = self.sink.address_of(credential.name)
            connection.rename(name)
            details = {"address": connection.address, "serial": f"{credential.serial:X}"}
            self.sink.tell(kinds.SESSION_OPENED, name, **details)
        connection.prompter.start()
        return self._keeps(connection)

    def enforce(self, trust: Trust) -> None:
        self._trust = trust
        for connection in list(self._open):
            self._keeps(connection)

    def _keeps(self, connection: _Connection) -> bool:
        if cause := connection.credential and self._trust.objection(connection.credential):
            self.drop(connection, "revoked", cause)
        elif connection.address and not self.sink.allows(connection.address):
            self.drop(connection, "not_allowed", cause := NOT_ALLOWED)
        return not cause

    def queue(self, connection: _Connection, frames: Frames) -> None:
        if frames:
            self._batch.append((connection, frames))
            self._flush_timer = self._flush_timer or self._loop.call_later(_GATHER, self._flush)

    def _flush(self) -> None:
        batch, self._batch, self._flush_timer = self._batch, [], None
        replies = self.deliver([(connection.sender, frames) for connection, frames in batch])
        prompters = {connection.sender: connection.prompter for connection, _ in batch}
        for sender, reply in replies:
            prompters[self.resolve(sender)].say(reply)

    def prompt(self) -> None:
        for connection in self._open:
            if not connection.is_greeting:
                connection.prompter.start()

    def drop(self, connection: _Connection, reason: str = "", cause: object = "") -> None:
        connection.stop()
        self._open.discard(connection)
        self._strangers.pop(connection, None)
        self.connections = len(self._open)
        connection.sock.close()
        if reason:
            self.sink.refuse(connection.sender[0], reason, cause)

    def close(self, *, drain: bool = True) -> None:
        if drain:
            self._accept()
        self._stop_accepting()
        self.unbind(self._socket)
        for connection in list(self._open):
            connection.drain()
            if connection in self._open:
                self.drop(connection)
        if self._flush_timer:
            self._flush_timer.cancel()
        self._flush()
