"""TCP, with or without TLS."""

import socket
import ssl
from collections.abc import Iterator
from typing import Any

from mediator.listeners.network import ip_literal
from mediator.listeners.stream import StreamListener
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark, unreadable
from mediator.notation.settings import FilePath, Settings

_PROBES = 4


class ServerTls(Settings):
    cert: FilePath
    """This listener's certificate, with its chain."""
    key: FilePath | None = None
    """Its private key, unless `cert` holds that too."""
    ca: FilePath | None = None
    """With this, a meter needs a certificate from one of these authorities."""

    def context(self) -> ssl.SSLContext:
        """Raises OSError."""
        for path in filter(None, (self.cert, self.key, self.ca)):
            path.open().close()  # OpenSSL's own error names no file
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.cert, self.key, password="")
        # A meter that never reads would close with a reset if tickets lay unread in its socket.
        context.num_tickets = 0
        if self.ca:
            context.load_verify_locations(self.ca)
            context.verify_mode = ssl.CERT_REQUIRED
        return context


class TcpListener(StreamListener):
    class Keys(StreamListener.Keys):
        tls: ServerTls | None = None
        dial: bool = False
        """Connect to the URL, where a meter listens, instead of listening there."""

        @property
        def silence(self) -> float:
            """A meter that has rebooted cannot come back until its old connection is given up."""
            return (self.keepalive or 30) if self.dial else super().silence

        def warnings(self) -> Iterator[Remark]:
            if self.tls:
                yield from unreadable("tls", self.tls.context)

    keys: Keys
    socket_type = socket.SOCK_STREAM, socket.IPPROTO_TCP

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        found = super().mistakes(endpoint, keys)
        if not keys.dial:
            return found
        address = ip_literal(endpoint.host or "::")
        if (address and (address.is_unspecified or address.is_multicast)) or endpoint.port == 0:
            found.append(("url", "with dial this must name one meter, as in tcp://192.0.2.7:3489"))
        if keys.tls:
            found.append(("tls", "a listener that dials does not speak TLS"))
        return found

    def reload(self) -> None:
        self._tls = self.keys.tls.context() if self.keys.tls else None

    def keep_alive(self, sock: socket.socket) -> None:
        keep_alive(sock, self.keys.silence)


def keep_alive(sock: socket.socket, silence: float) -> None:
    idle = int(silence)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, idle)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, max(1, idle // _PROBES))
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, _PROBES)
