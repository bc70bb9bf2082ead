"""UDP. It has no acknowledgement, but a host that refuses a packet says so, and that is heeded."""

import asyncio
import errno
import ipaddress
import socket
import time
from collections import deque
from typing import Annotated, NamedTuple

from pydantic import Field

from mediator.notation.settings import Count, Size
from mediator.outputs.context import RefreshKeys
from mediator.outputs.errors import BrokenError, RefusalError, RenewalError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.sockets import SocketTransport
from mediator.system.causes import in_words
from mediator.trouble import kinds

_REFUSAL_TAKES = 0.3
_BURST = 32
_LOOKUP_TAKES = 1
_UNREACHABLE_TAKES = 5
"""A host that is off is found out only after three seconds of asking for its link address."""
_IP_RECVERR, _IPV6_RECVERR = 11, 25
_IP_AND_UDP_HEADERS = 48


class _Burst(NamedTuple):
    unrefused_at: float
    sent: int


class UdpTransport(SocketTransport):
    """Sends each packet as a datagram, at a limited rate. Nothing is acknowledged, so only the
    kernel's errors tell that the collector is gone."""

    class Keys(SocketTransport.Keys, RefreshKeys):
        max_packet_size: Annotated[Size, Field(ge=256, le=65535)] = 512
        """With the IP and UDP headers."""
        max_rate: Count = 20_000
        """Packets a second, so that a backlog does not overrun the collector."""

    keys: Keys
    reconnect = 5
    dials = False
    _acknowledged = 0
    _lookup: asyncio.Task[None] | None = None

    @property
    def max_packet(self) -> int:
        return self.keys.max_packet_size - _IP_AND_UDP_HEADERS

    @property
    def resend_windows(self) -> tuple[tuple[float, int], tuple[float, int]]:
        window = _UNREACHABLE_TAKES if self._grace else 0, 0
        return window, window

    def fail(self, error: OSError) -> None:
        if self._grace and error.errno != errno.EMSGSIZE:
            # The next session will seem sound at first.
            self.context.reporter.report(
                kinds.PACKETS_LOST, url=self.endpoint, cause=in_words(error)
            )
        super().fail(error)

    async def open(self) -> None:
        addresses = await self.resolve()
        # Connecting proves nothing here, so each attempt takes the host's next address.
        family, self._address = addresses[self.attempt % len(addresses)]
        self._socket = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        # Without this, Linux tells of a closed port but not of a host or network that is not there.
        self.sock.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)
        if family == socket.AF_INET6:
            self.sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVERR, 1)
        self.sock.connect(self._address)
        is_local = ipaddress.ip_address(self._address[0]).is_loopback
        self._grace = 0 if is_local else _REFUSAL_TAKES
        self._marks: deque[_Burst] = deque()
        self._resolved_at = self._paced_until = time.monotonic()
        self._directory = self.context.directory
        self.watch()

    async def prove(self) -> None:
        self.sock.send(b"")
        await asyncio.sleep(self._grace or 0.01)
        self.check()

    async def send(self, parcel: Parcel) -> None:
        await self._follow_network()
        for at in range(0, len(parcel.packets), _BURST):
            if (ahead := self._paced_until - time.monotonic()) > 0.002:
                await asyncio.sleep(ahead)
            burst = parcel.packets[at : at + _BURST]
            try:
                for packet in burst:
                    await self._send_one(packet)
                self.raise_socket_error()
            except OSError as error:
                if not self._grace:  # On loopback, it is the packet before that was refused.
                    self._acknowledged = max(self._acknowledged, self.sent - 1)
                if error.errno == errno.EMSGSIZE:
                    self.end(RefusalError("a packet is too large for UDP"))
                self.fail(error)
            if isinstance(self.ended, BrokenError):
                raise self.ended
            now = time.monotonic()
            self._marks.append(_Burst(now + self._grace, self.sent))
            self._paced_until = (
                max(self._paced_until, now - 0.002) + len(burst) / self.keys.max_rate
            )
            self.acknowledged()

    async def _send_one(self, packet: bytes) -> None:
        deadline = time.monotonic() + self.keys.timeout
        while True:
            try:
                self.context.sent_octets += self.sock.send(packet)
            except BlockingIOError:
                await self.wait_for_room()
            except OSError as error:
                if error.errno != errno.ENOBUFS or time.monotonic() > deadline:
                    raise
                await asyncio.sleep(0.01)  # The interface's queue is full.
            else:
                self.sent += 1
                return

    def poll(self) -> None:
        try:
            self.sock.recv(1)
        except BlockingIOError:
            pass
        except OSError as error:
            self.fail(error)

    def acknowledged(self) -> int:
        now = time.monotonic()
        while (
            self._marks
            and self._marks[0].unrefused_at <= now
            and not isinstance(self.ended, BrokenError)
        ):
            self._acknowledged = max(self._acknowledged, self._marks.popleft().sent)
        return self._acknowledged

    async def _follow_network(self) -> None:
        """A connected socket keeps both its addresses, whatever becomes of them."""
        was_reloaded, self._directory = (
            self._directory is not self.context.directory,
            self.context.directory,
        )
        is_due = (
            was_reloaded
            or "%" in self.endpoint.host
            or time.monotonic() > self._resolved_at + self.keys.timeout
        )
        if is_due and (self._lookup is None or self._lookup.done()):
            self._resolved_at = time.monotonic()
            self._lookup = asyncio.create_task(self._follow_name())
            await asyncio.wait([self._lookup], timeout=_LOOKUP_TAKES)
        if self.ended:
            raise self.ended
        with socket.socket(self.sock.family, socket.SOCK_DGRAM) as fresh:
            fresh.connect(self._address)
            (source, *_), (own, *_) = fresh.getsockname(), self.sock.getsockname()
        if source != own:
            raise RenewalError(f"this machine now reaches it from {source}")

    async def _follow_name(self) -> None:
        try:
            addresses = await self.resolve()
        except BrokenError:
            return
        if all(address != self._address for _, address in addresses):
            self.end(RenewalError(f"{self.endpoint.host} has a new address"))

    async def release(self) -> None:
        if self._lookup:
            self._lookup.cancel()
        await super().release()
