"""TCP, with or without TLS."""

import socket
import ssl
from collections.abc import Iterator

from mediator.listeners.stream import StreamListener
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

        def warnings(self) -> Iterator[Remark]:
            if self.tls:
                yield from unreadable("tls", self.tls.context)

    keys: Keys
    socket_type = socket.SOCK_STREAM, socket.IPPROTO_TCP

    def reload(self) -> None:
        self._tls = self.keys.tls.context() if self.keys.tls else None

    def keep_alive(self, sock: socket.socket) -> None:
        idle = int(self.keys.keepalive)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, idle)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, max(1, idle // _PROBES))
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, _PROBES)
