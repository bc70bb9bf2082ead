"""TCP, with or without TLS."""

import socket
from typing import Any

from mediator.listeners.credentials import TlsKeys, read_trust
from mediator.listeners.network import ip_literal
from mediator.listeners.stream import StreamListener
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark

_PROBES = 4


class TcpListener(StreamListener):
    class Keys(TlsKeys, StreamListener.Keys):
        dial: bool = False
        """Connect to the URL, where a meter listens, instead of listening there."""

        @property
        def silence(self) -> float:
            """A meter that has rebooted cannot come back until its old connection is given up."""
            return (self.keepalive or 30) if self.dial else super().silence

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

    @property
    def is_strict(self) -> bool:
        return self.site.by_credential or bool(self.keys.tls and self.keys.tls.revoked)

    def reload(self) -> None:
        if self.keys.tls:
            trust, trouble = read_trust(self._trust, None, self.keys.tls)
            self.enforce(trust)
            self._tls = self.keys.tls.context(is_strict=self.is_strict)
            if trouble:
                raise trouble

    def keep_alive(self, sock: socket.socket) -> None:
        keep_alive(sock, self.keys.silence)


def keep_alive(sock: socket.socket, silence: float) -> None:
    idle = int(silence)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, idle)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, max(1, idle // _PROBES))
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, _PROBES)
