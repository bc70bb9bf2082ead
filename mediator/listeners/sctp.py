"""SCTP."""

import contextlib
import socket
import struct

from mediator.listeners.stream import StreamListener


class SctpListener(StreamListener):
    """One-to-one sockets, read like any stream, so that messages may be bundled or split."""

    socket_type = socket.SOCK_STREAM, socket.IPPROTO_SCTP

    _PEER_ADDRESS_PARAMETERS, _HEARTBEAT_ENABLE = 9, 1
    _PARAMETERS = struct.Struct("=i128sIHIII2x")  # struct sctp_paddrparams

    @classmethod
    def unavailable(cls) -> str | None:
        try:
            socket.socket(socket.AF_INET, *cls.socket_type).close()
        except OSError:
            return "this kernel has no SCTP. Load it with `modprobe sctp`, or use tcp://"
        return None

    def keep_alive(self, sock: socket.socket) -> None:
        interval = int(self.keys.keepalive * 1000)
        parameters = self._PARAMETERS.pack(0, b"", interval, 0, 0, 0, self._HEARTBEAT_ENABLE)
        with contextlib.suppress(OSError):  # the association may have ended already
            sock.setsockopt(socket.IPPROTO_SCTP, self._PEER_ADDRESS_PARAMETERS, parameters)
