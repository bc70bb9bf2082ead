"""What listeners and outputs both ask of Linux's sockets."""

import asyncio
import contextlib
import errno
import resource
import socket
import struct
from typing import Any

from mediator.system.worker import in_thread

IP_PKTINFO = 8

_SO_MEMINFO = 55
_MEMINFO = struct.Struct("20xI8xI")
_TCP_OCTETS = struct.Struct("=144xI52xQQ")
"""In tcp_info these are the octets not yet sent, all that were sent, and the repeats among those."""


def sctp_missing() -> str | None:
    """The cause and the remedy, if the kernel has no SCTP."""
    with contextlib.suppress(OSError), socket.socket(proto=socket.IPPROTO_SCTP):
        return None
    remedy = "Load it with `modprobe sctp` (on the host, for a container), or use tcp://"
    return f"this kernel has no SCTP. {remedy}"


def allow_many_sockets() -> None:
    """Raise the limit on open files, as far as this process may."""
    with contextlib.suppress(OSError, ValueError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 2**20), hard))


def queued_and_dropped(sock: socket.socket) -> tuple[int, int]:
    """The memory of what is unsent or unacknowledged, and the datagrams that found no room."""
    answer = sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
    return _MEMINFO.unpack(answer.ljust(_MEMINFO.size, b"\0"))


class Odometer:
    """Follows what a library writes to one TCP socket, with its TLS and its login, by asking the
    kernel. For another kind of socket, or before Linux 4.19, it has only its user's estimates."""

    def __init__(self) -> None:
        self._counted = self._estimated = self._taken = 0

    def expect(self, octets: int) -> None:
        """About so many octets are to be written."""
        self._estimated += octets

    def look(self, sock: socket.socket) -> None:
        """Ask the kernel. Any thread may do so, and the socket may have been closed. One of
        uvloop's then raises ValueError."""
        with contextlib.suppress(OSError, ValueError, struct.error):
            answer = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_OCTETS.size)
            unsent, sent, repeated = _TCP_OCTETS.unpack(answer)
            self._counted = max(self._counted, unsent + sent - repeated)

    def take(self) -> int:
        """Return the octets that are news since the last call."""
        before, self._taken = self._taken, max(self._taken, self._counted or self._estimated)
        return self._taken - before


def reset_at_close(sock: socket.socket) -> None:
    with contextlib.suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


async def look_up(host: str, port: int | None) -> list[tuple[socket.AddressFamily, Any]]:
    """A host's addresses, without holding up the loop or the process's end. Raises OSError."""
    try:
        found = socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM, 0, socket.AI_NUMERICHOST)
    except socket.gaierror:
        found = await in_thread(socket.getaddrinfo, host, port, 0, socket.SOCK_STREAM)
    return [(family, address) for family, *_, address in found]


async def writable(sock: socket.socket, seconds: float) -> bool:
    """Wait so long for room to write, or for a connection attempt to end."""
    loop, ready, descriptor = asyncio.get_running_loop(), asyncio.Event(), sock.fileno()
    loop.add_writer(descriptor, ready.set)
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await ready.wait()
    finally:
        loop.remove_writer(descriptor)
    return ready.is_set()


def has_address(address: Any) -> bool:
    """Whether this machine still has the host of a socket address."""
    host, _, *scope = address
    try:
        with socket.socket(
            socket.AF_INET6 if scope else socket.AF_INET, socket.SOCK_DGRAM
        ) as probe:
            probe.bind((host, 0, *scope))
    except OSError as error:
        return error.errno not in (errno.EADDRNOTAVAIL, errno.ENODEV)
    return True
