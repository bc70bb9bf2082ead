"""SCTP."""

import contextlib
import socket
import struct

from mediator.listeners.stream import StreamListener
from mediator.system.sockets import sctp_missing


class SctpListener(StreamListener):
    """One-to-one sockets, read like any stream, so that messages may be bundled or split."""

    socket_type = socket.SOCK_STREAM, socket.IPPROTO_SCTP

    _PEER_ADDRESS_PARAMETERS, _HEARTBEAT_ENABLE = 9, 1
    _PARAMETERS = struct.Struct("=i128sIHIII2x")  # struct sctp_paddrparams

    unavailable = staticmethod(sctp_missing)

    def keep_alive(self, sock: socket.socket) -> None:
        interval = int(self.keys.silence * 1000)
        parameters = self._PARAMETERS.pack(0, b"", interval, 0, 0, 0, self._HEARTBEAT_ENABLE)
        with contextlib.suppress(OSError):  # the association may have ended already
            sock.setsockopt(socket.IPPROTO_SCTP, self._PEER_ADDRESS_PARAMETERS, parameters)
