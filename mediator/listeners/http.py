"""HTTP, with or without TLS: who may connect, and who makes room for whom."""

import socket
import ssl
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from mediator.dtls.trust import NO_NAME, NOT_DIRECT, Trust
from mediator.listeners.accepting import AcceptingListener
from mediator.listeners.base import NOT_ALLOWED, Sink, Site
from mediator.listeners.credentials import (
    TlsKeys,
    credential_of,
    is_signed_directly,
    read_trust,
    remarks_on,
)
from mediator.listeners.http_connection import Connection, Parser, Phase
from mediator.listeners.pacer import Pacer
from mediator.notation.endpoint import Endpoint
from mediator.notation.key_files import digest_of, parse_tokens, read_tokens
from mediator.notation.keys import OwnKeys, Remark, exposed
from mediator.notation.settings import FilePath, Size
from mediator.trouble import kinds

if TYPE_CHECKING:
    from mediator.listeners.http_requests import Requests

TIME_TO_SPEAK = 5.0
"""A stranger keeps its place until we have waited for it for so many seconds."""


class BodyKeys(OwnKeys):
    max_body: Annotated[Size, Field(ge=1024, le=2**28)] = 4 * 2**20
    """A body may be this large, both as it is sent and unpacked."""


class HttpListener(AcceptingListener):
    """Accepts connections within a limit, and knows their senders by token, certificate or address."""

    class Keys(BodyKeys, TlsKeys):
        tokens_file: FilePath | None = None
        """Lines of NAME:TOKEN. With this, a request needs one of them as its Bearer token."""

        def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
            yield from super().mistakes(schemes)
            if "https" in schemes and not self.tls:
                yield "url", "an https listener needs tls, with cert and key"
            if "http" in schemes and self.tls:
                yield "tls", "with this, the URL must start with https://"

        def warnings(self) -> Iterator[Remark]:
            yield from super().warnings()
            if self.tokens_file:
                yield from remarks_on("tokens_file", self.tokens_file, parse_tokens, read_tokens)
                yield from exposed("tokens_file", self.tokens_file)

    keys: Keys
    socket_type = socket.SOCK_STREAM, socket.IPPROTO_TCP
    default_port = 80
    acknowledges = True
    _requests: "Requests"

    def __init__(self, site: Site, sink: Sink, inherited: socket.socket | None = None) -> None:
        super().__init__(site, sink, inherited)
        self.pacer = Pacer()
        self._open: dict[Connection, None] = {}
        """These are in the order of their coming."""
        self._tls: ssl.SSLContext | None = None
        self._trust = Trust()
        self._tokens: dict[bytes, str] = {}
        """This has each name by the digest of its token, so a look-up's time tells nothing."""

    @classmethod
    def has_credentials(cls, keys: Any) -> bool:
        return bool(keys.tokens_file or (keys.tls and keys.tls.ca))

    @classmethod
    def warnings(cls, endpoint: Endpoint, keys: Any, *, has_allow: bool) -> Iterator[Remark]:
        if endpoint.is_loopback or keys.interface == "lo":
            return
        if keys.tokens_file and not keys.tls:
            yield "url", "over http:// anyone on the path can read the tokens; use https://"
        if not (has_allow or cls.has_credentials(keys)):
            yield "url", "anyone who reaches this port can send; set tokens_file, allow or tls.ca"

    @property
    def _is_strict(self) -> bool:
        """Tell whether it matters which certificate a sender has."""
        return self._names_by_certificate or bool(self.keys.tls and self.keys.tls.revoked)

    @property
    def _names_by_certificate(self) -> bool:
        return self.site.by_credential and not self.keys.tokens_file

    def open(self) -> None:
        from mediator.listeners.http_requests import Requests  # noqa: PLC0415  # slow to import

        super().open()
        self._requests = Requests(self.sink, self.keys.max_body, self._admits_request)

    def reload(self) -> None:
        """A file that cannot be read holds up no revocation in another."""
        self._trust, trouble = read_trust(self._trust, None, self.keys.tls)
        try:
            if self.keys.tokens_file:
                self._tokens, _ = parse_tokens(read_tokens(self.keys.tokens_file))
                self.names = frozenset(self._tokens.values())
        except OSError as error:
            trouble = error
        for connection in list(self._open):
            if self._keeps(connection):
                connection.wake()  # A request that waits for its body looks at its token again.
        if self.keys.tls:
            self._tls = self.keys.tls.context(is_strict=self._is_strict)
            self._tls.options |= ssl.OP_NO_TICKET
        if trouble:
            raise trouble

    def _keeps(self, connection: Connection) -> bool:
        if cause := connection.credential and self._trust.objection(connection.credential):
            connection.drop("revoked", cause)
        elif not self.sink.allows(connection.peer[0]):
            connection.drop("not_allowed", NOT_ALLOWED)
        return connection in self._open

    def _is_busy(self) -> bool:
        """A place will soon be free if a stranger has one, or a request that only waits for us."""
        if len(self._open) < self.sink.limits.connections or self._least_useful():
            return False
        return any(each.is_stranger or not each.is_awaited for each in self._open)

    def _least_useful(self) -> Connection | None:
        """Return a connection that has had its last answer, or else the slowest stranger's, or else
        one that is between requests."""
        strangers, idle = [], None
        for each in self._open:
            if each.phase is Phase.LINGERING:
                return each
            if each.phase is Phase.IDLE:
                idle = idle or each
            elif each.is_stranger and each.is_awaited and each.waited > TIME_TO_SPEAK:
                strangers.append(each)
        return min(strangers, key=lambda each: each.received / each.waited, default=idle)

    def _admits(self, sender: tuple[str, int]) -> bool:
        address, _ = sender
        if not self.sink.allows(address):
            self.sink.refuse(address, "not_allowed", NOT_ALLOWED)
            return False
        while len(self._open) >= self.sink.limits.connections:
            other = self._least_useful()
            if not other:
                self.sink.refuse(address, "connection_limit", "limits.connections is reached")
                return False
            if other.phase in (Phase.IDLE, Phase.LINGERING):
                other.drop()
            else:
                other.drop("connection_idle", "it was the slowest, and another needs its room")
        return True

    def _adopt(self, sock: socket.socket, sender: tuple[str, int]) -> None:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._tls:
            sock = self._tls.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
        connection = Connection(self, sock, sender, self._trust)
        self._open[connection] = None
        self.connections = len(self._open)
        connection.start()

    def welcome(self, connection: Connection) -> Parser | None:
        if isinstance(sock := connection.sock, ssl.SSLSocket):
            credential = connection.credential = credential_of(sock, connection.trust)
            if self._is_strict and not is_signed_directly(sock):
                connection.drop("certificate_refused", NOT_DIRECT)
            elif credential and self._names_by_certificate:
                if credential.name:
                    connection.name = self.sink.address_of(credential.name)
                    details = {"address": connection.peer[0], "serial": f"{credential.serial:X}"}
                    self.sink.tell(kinds.SESSION_OPENED, connection.name, **details)
                else:
                    connection.drop("certificate_refused", NO_NAME)
        return self._requests.parser_for(connection) if self._keeps(connection) else None

    def _admits_request(self, connection: Connection, authorization: str) -> bool:
        if self.keys.tokens_file:
            scheme, _, token = authorization.partition(" ")
            name = self._tokens.get(digest_of(token.strip()))
            if name is None or scheme.lower() != "bearer":
                return False
            if self.site.by_credential:
                connection.name = self.sink.address_of(name.encode())
        if connection.is_stranger:
            is_proven = self.has_credentials(self.keys) or self.sink.knows(connection.peer)
            connection.is_stranger = not is_proven
        return True

    def forget(self, connection: Connection, reason: str, cause: object) -> None:
        del self._open[connection]
        self.connections = len(self._open)
        if reason:
            self.sink.refuse(connection.name or connection.peer[0], reason, cause)

    async def wind_down(self) -> None:
        self._stop_accepting()
        await self._requests.wind_down()

    def close(self, *, drain: bool = True) -> None:
        """Nothing is drained, since a sender keeps its records until it has had its answer."""
        self._stop_accepting()
        self.unbind(self._socket)
        self._requests.close()
        for connection in list(self._open):
            connection.drop()


class HttpsListener(HttpListener):
    default_port = 443
