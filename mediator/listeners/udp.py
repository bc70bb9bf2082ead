"""UDP, the way in for most meters."""

import asyncio
import contextlib
import ipaddress
import socket
import time
from collections.abc import Hashable
from typing import Annotated, Any, cast

import structlog
from pydantic import AfterValidator, Field

from mediator.listeners.multicast import Memberships
from mediator.listeners.network import NetworkListener, ip_literal, needs_interface, sender_address
from mediator.listeners.recvmmsg import SLOTS, Receiver, read_name
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.notation.settings import ONE_OR_MORE, Size
from mediator.system import incidents
from mediator.system.causes import in_words
from mediator.system.sockets import queued_and_dropped

_BATCH_DATAGRAMS, _BATCH_OCTETS = 512, 2**18
_GATHER = 0.01
"""After a batch, let the next one grow for this long. Waking costs far more than a datagram."""
_OWN_TURN = 0.03
_FILLS_AT = 400e6
"""Octets of socket buffer a second at the highest rate that is planned for."""
_FILLS_NO_BUFFER = 1024
_SO_RCVBUFFORCE = 33

log = structlog.get_logger()


def _group(text: str) -> str:
    address, _, interface = text.strip("[]").partition("%")
    try:
        is_group = ipaddress.ip_address(address).is_multicast
    except ValueError:
        is_group = False
    if not is_group:
        raise ValueError(f"{text!r} is not a multicast group, such as ff02::1%lowpan0")
    return f"{address}%{interface}" if interface else address


class UdpListener(NetworkListener):
    class Keys(NetworkListener.Keys):
        groups: Annotated[list[Annotated[str, AfterValidator(_group)]], ONE_OR_MORE] = []
        """Multicast groups to join."""
        receive_buffer: Annotated[Size, Field(ge=4096, le=2**29)] = 4 * 2**20
        """Where the kernel keeps datagrams during a burst."""

    keys: Keys
    has_framers = False
    socket_type = socket.SOCK_DGRAM, socket.IPPROTO_UDP
    _timer: asyncio.TimerHandle | None = None
    _drops = _logged_drops = 0
    _log_drops_at = _read_at = 0.0

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        found = super().mistakes(endpoint, keys)
        host = ip_literal(endpoint.host or "::")
        for group in keys.groups:
            address = ip_literal(group)
            if not host or not host.is_unspecified or (address and address.version > host.version):
                return [*found, ("groups", "groups need the wildcard address: udp://[::]")]
            if address and needs_interface(address) and "%" not in group and not keys.interface:
                found.append(("groups", f"{group} needs its interface, as in {group}%lowpan0"))
        return found

    @staticmethod
    def resolve(sender: Hashable) -> tuple[str, int]:
        host, port, scope = read_name(cast(bytes, sender))
        return sender_address(host, scope) if scope else host, port

    def open(self) -> None:
        self._socket = self.bind()
        self._receiver = Receiver(self._socket)
        # Linux doubles the size to allow for its own bookkeeping.
        granted = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._gather = min(_GATHER, granted / _FILLS_AT)
        if granted // 2 < (wanted := self.keys.receive_buffer):
            log.warning(
                "the kernel granted a smaller receive buffer, so a burst may be lost",
                listener=str(self.endpoint),
                granted=granted // 2,
                remedy=f"sysctl -w net.core.rmem_max={wanted}",
            )
        asyncio.get_running_loop().add_reader(self._socket.fileno(), self._on_readable)

    def prepare(self, sock: socket.socket) -> None:
        if sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2 < self.keys.receive_buffer:
            try:
                sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, self.keys.receive_buffer)
            except PermissionError:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self.keys.receive_buffer)
        groups = list(self.keys.groups)
        if (host := ip_literal(self.endpoint.host)) and host.is_multicast:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            groups.append(self.endpoint.host)
        self._memberships = Memberships(sock, groups, self.keys.interface)
        self._memberships.renew()

    def depends_on_network(self) -> bool:
        return bool(self._memberships.groups) or super().depends_on_network()

    async def follow_network(self) -> None:
        await super().follow_network()
        for group, cause in self._memberships.renew().items():
            if not incidents.note(f"listener {self.endpoint} cannot hear {group}", cause):
                log.error("cannot join a group; will keep trying", group=group, cause=cause)

    def _on_readable(self) -> None:
        """After a silence, what comes is read at once. While more comes, a timer reads."""
        if time.monotonic() > self._read_at + self._gather:
            self._read()
            self._read_at = time.monotonic()
        else:
            asyncio.get_running_loop().remove_reader(self._socket.fileno())
            self._poll()

    def _poll(self) -> None:
        loop = asyncio.get_running_loop()
        match self._read():
            case (0, _):
                loop.add_reader(self._socket.fileno(), self._on_readable)
            case (_, has_more):
                self._timer = loop.call_later(0 if has_more else self._gather, self._poll)

    def _read(self) -> tuple[int, bool] | None:
        """None if the socket has failed."""
        try:
            count, has_more = self._drain()
            # Outputs can catch up from the journal, but a full socket loses datagrams.
            deadline = time.monotonic() + _OWN_TURN if has_more else 0
            while has_more and time.monotonic() < deadline:
                _, has_more = self._drain()
        except OSError as error:
            self.sink.broken(in_words(error))
            return None
        return count, has_more

    def _drain(self) -> tuple[int, bool]:
        senders: list[bytes] = []
        datagrams: list[bytes] = []
        count, octets = SLOTS, 0
        while count == SLOTS and len(datagrams) < _BATCH_DATAGRAMS and octets < _BATCH_OCTETS:
            count, size = self._receiver.receive(senders, datagrams)
            octets += size
        if datagrams:
            self.sink.receive(senders, datagrams)
        if len(datagrams) > 1 or octets > _FILLS_NO_BUFFER:
            self._report_drops()
        return len(datagrams), count == SLOTS

    def kernel_drops(self) -> int:
        _, dropped = queued_and_dropped(self._socket)
        return dropped

    def _report_drops(self) -> None:
        if (drops := self.kernel_drops()) > self._drops:
            subject = f"datagrams were dropped by the kernel at {self.endpoint}"
            incidents.note(subject, "they came too fast; raise receive_buffer", drops - self._drops)
            self._drops = drops
        if drops > self._logged_drops and (now := time.monotonic()) >= self._log_drops_at:
            event = "the kernel dropped datagrams; raise receive_buffer"
            log.warning(event, listener=str(self.endpoint), datagrams=drops - self._logged_drops)
            self._logged_drops, self._log_drops_at = drops, now + 60

    def close(self, *, drain: bool = True) -> None:
        if self._timer:
            self._timer.cancel()
        deadline, has_more = time.monotonic() + 1, drain
        with contextlib.suppress(OSError):
            while has_more and time.monotonic() < deadline:
                _, has_more = self._drain()
        self.unbind(self._socket)
