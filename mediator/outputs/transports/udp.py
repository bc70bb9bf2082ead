"""UDP. It has no acknowledgement, but a host that refuses a packet says so, and that is heeded."""

import asyncio
import ipaddress
import socket
import time
from collections import deque
from typing import NamedTuple

from mediator.notation.settings import Count
from mediator.outputs.context import LossyKeys
from mediator.outputs.errors import BrokenError, RenewalError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.sockets import SocketTransport

_REFUSAL_TAKES = 0.3
_BURST = 32
_RESOLVE_EVERY = 60


class _Burst(NamedTuple):
    unrefused_at: float
    sent: int


class UdpTransport(SocketTransport):
    class Keys(SocketTransport.Keys, LossyKeys):
        max_rate: Count = 20_000
        """Packets a second, so that a backlog does not overrun the collector."""

    keys: Keys
    reconnect = 5
    _acknowledged = 0
    _lookup: asyncio.Task[None] | None = None

    async def open(self) -> None:
        addresses = await self.resolve()
        # Connecting proves nothing here, so each attempt takes the host's next address.
        family, self._address = addresses[self.attempt % len(addresses)]
        self._socket = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.sock.connect(self._address)
        is_local = ipaddress.ip_address(self._address[0]).is_loopback
        self._grace = 0 if is_local else _REFUSAL_TAKES
        self._marks: deque[_Burst] = deque()
        self._resolved_at = self._paced_until = time.monotonic()
        self.watch()

    async def prove(self) -> None:
        self.sock.send(b"")
        await asyncio.sleep(self._grace or 0.01)
        self.check()

    async def send(self, parcel: Parcel) -> None:
        if time.monotonic() > self._resolved_at + _RESOLVE_EVERY:
            self._resolved_at = time.monotonic()
            self._lookup = asyncio.create_task(self._follow_name())
        for at in range(0, len(parcel.packets), _BURST):
            if (ahead := self._paced_until - time.monotonic()) > 0.002:
                await asyncio.sleep(ahead)
            burst = parcel.packets[at : at + _BURST]
            try:
                for packet in burst:
                    await self._send_one(packet)
                self.raise_socket_error()
            except OSError as error:
                if not self._grace:  # on loopback, it is the packet before that was refused
                    self._acknowledged = max(self._acknowledged, self.sent - 1)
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
        while True:
            try:
                self.sock.send(packet)
            except BlockingIOError:
                await self.wait_for_room()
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
