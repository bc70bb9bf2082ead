"""DTLS (RFC 7011 section 11, RFC 7925): the socket, the files and the timer of a `Server`."""

import asyncio
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated

from mediator import dtls
from mediator.dtls.trust import Files, Trust
from mediator.listeners.answering import AnsweringListener, Arrival, Peer, Send
from mediator.listeners.credentials import TlsKeys, read_trust, remarks_on
from mediator.notation.key_files import parse_keys
from mediator.notation.keys import Remark, exposed
from mediator.notation.settings import ONE_OR_MORE, FilePath
from mediator.trouble import kinds

if TYPE_CHECKING:
    from mediator.dtls.server import Server
    from mediator.dtls.sessions import Session

_TEND_EVERY = 1


class DtlsListener(AnsweringListener):
    """Takes datagrams inside DTLS sessions, from meters that have a key or a certificate."""

    class Keys(TlsKeys, AnsweringListener.Keys):
        psk_file: FilePath | None = None
        """Lines of IDENTITY:HEXKEY, one for each meter."""
        ciphers: Annotated[list[str], ONE_OR_MORE] = []
        """These suites, by OpenSSL's names and with the best first, replace the default ones."""

        def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
            yield from super().mistakes(schemes)
            if not (self.psk_file or self.tls):
                yield "url", "this listener needs psk_file, or tls, or both"
            if self.tls and not self.tls.ca:
                yield "tls", "DTLS needs ca too: the authority of the meters' certificates"
            if self.ciphers and not dtls.unavailable():
                from mediator.dtls import suites  # noqa: PLC0415  # which loads OpenSSL

                found = suites.mistakes(
                    self.ciphers, has_keys=bool(self.psk_file), has_certificate=bool(self.tls)
                )
                yield from (("ciphers", text) for text in found)

        def warnings(self) -> Iterator[Remark]:
            yield from super().warnings()
            if self.psk_file:
                yield from exposed("psk_file", self.psk_file)
                yield from remarks_on("psk_file", self.psk_file, parse_keys)
            if self.ciphers and not dtls.unavailable():
                from mediator.dtls import suites  # noqa: PLC0415  # which loads OpenSSL

                files = Files(self.tls.cert, self.tls.key) if self.tls else Files()
                found = suites.warnings(self.ciphers, files, has_keys=bool(self.psk_file))
                yield from (("ciphers", text) for text in found)

    keys: Keys
    default_port = 4740
    is_secure = True
    _server: "Server | None" = None
    _trust = Trust()
    _tending: asyncio.TimerHandle | None = None

    @classmethod
    def unavailable(cls) -> str | None:
        return dtls.unavailable()

    def open(self) -> None:
        if not self._server:
            self.reload()
        super().open()

    def reload(self) -> None:
        from mediator.dtls.server import Server  # noqa: PLC0415  # which loads OpenSSL

        self._trust, trouble = read_trust(self._trust, self.keys.psk_file, self.keys.tls)
        try:
            if self._server:
                self._server.configure(self._trust, self.sink.limits)
                self.connections = len(self._server.sessions)
            elif not trouble:
                self._server = Server(self._trust, self.sink.limits, self, self.keys.ciphers)
        except OSError as error:
            trouble = trouble or error
        if trouble:
            raise trouble

    def unwrap(self, peer: Peer, datagram: bytes, send: Send) -> list[Arrival]:
        server = self._server
        assert server
        received = server.receive(peer, datagram, send)
        self.connections = len(server.sessions)
        if server.handshakes.pending and not self._tending:
            self._tend(server)
        return [
            Arrival(session.sender, session.number, content, partial(server.answer, session))
            for session, content in received
        ]

    def _tend(self, server: "Server") -> None:
        server.handshakes.tend()
        self._tending = None
        if server.handshakes.pending:
            self._tending = asyncio.get_running_loop().call_later(_TEND_EVERY, self._tend, server)

    def take(self, arrivals: Sequence[Arrival]) -> None:
        self.sink.receive([each.sender for each in arrivals], [each.content for each in arrivals])

    def _meter(self, peer: Peer, name: bytes | None) -> str:
        return self.sink.address_of(name) if name and self.site.by_credential else peer[0]

    def refuse(self, peer: Peer, name: bytes | None, reason: str, cause: str) -> None:
        self.sink.refuse(self._meter(peer, name), reason, cause)

    def reject(self, peer: Peer, name: bytes | None, reason: str, cause: str) -> None:
        self.sink.reject(self._meter(peer, name), reason, cause)

    def welcome(self, session: "Session") -> Peer:
        (address, port), credential = session.peer, session.credential
        name, connection = self.sink.address_of(credential.name), session.connection
        details = {} if credential.serial is None else {"serial": f"{credential.serial:X}"}
        details |= {"address": address} if self.site.by_credential else {"credential": name}
        self.sink.tell(
            kinds.SESSION_RESUMED if connection.is_resumed else kinds.SESSION_OPENED,
            self._meter(session.peer, credential.name),
            suite=connection.suite,
            **details,
        )
        return (name, 0) if self.site.by_credential else (address, port)

    def last_words(self) -> None:
        if self._tending:
            self._tending.cancel()
        if self._server:
            self._server.close()
