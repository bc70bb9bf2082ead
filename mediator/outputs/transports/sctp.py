"""SCTP (RFC 7011 section 10.2): one message a send, and each domain on one stream."""

import contextlib
import errno
import importlib.util
import socket
import struct
import time
from collections.abc import Iterable
from functools import partial
from typing import Annotated, Any

from pydantic import Field, IPvAnyAddress

from mediator.notation.settings import ONE_OR_MORE, Count, Interval
from mediator.outputs.errors import BrokenError, ClosedError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.sockets import BufferedTransport
from mediator.system.sockets import queued_and_dropped, sctp_missing

# From linux/sctp.h. The layouts are the same on x86-64 and on 32-bit and 64-bit ARM.
_SACK_IMMEDIATELY, _PR_SCTP_TTL = 0x08, 0x10
_SCTP_STATUS, _ESTABLISHED = 14, 4
_STATUS = struct.Struct("4xi10xH")  # of sctp_status: the state, and the outbound streams
_SCTP_RTOINFO, _SCTP_INITMSG, _SCTP_NODELAY = 0, 2, 3
_SCTP_BINDX_ADD, _SCTP_CONNECTX, _SCTP_GET_ASSOC_STATS = 100, 110, 112
_SCTP_SNDRCV = 1
_SEND_INFO = struct.Struct("H2xH2xI4xI12x")  # of sctp_sndrcvinfo: stream, flags, PPID, time to live
_SACKS = struct.Struct("=144xQ")  # of sctp_assoc_stats

_SETTLE_EVERY = 0.5

Addresses = Annotated[list[IPvAnyAddress], ONE_OR_MORE]


class _PlainSender:
    """The one method that we use of pysctp's socket, for machines that have no pysctp."""

    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock

    def sctp_send(
        self, packet: bytes, *, ppid: int, flags: int, stream: int, timetolive: int
    ) -> None:
        info = _SEND_INFO.pack(stream, flags, socket.htonl(ppid), timetolive)
        self._sock.sendmsg([packet], [(socket.IPPROTO_SCTP, _SCTP_SNDRCV, info)])


def _sender(sock: socket.socket) -> Any:
    if importlib.util.find_spec("sctp") is None:
        return _PlainSender(sock)
    import sctp  # noqa: PLC0415

    sender = sctp.sctpsocket_tcp(sock.family, sock)
    sender.events.clear()
    return sender


def _packed(hosts: Iterable[str], port: int) -> bytes:
    """Pack a sockaddr_in or sockaddr_in6 for each, as RFC 6458 section 9.1 has them."""
    octets = b""
    for host in hosts:
        family, *_, (bare, _, *more) = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        address = socket.inet_pton(family, str(bare))
        octets += struct.pack("H2s", family, port.to_bytes(2))
        octets += struct.pack("4x16sI", address, more[1]) if more else address + bytes(8)
    return octets


class SctpTransport(BufferedTransport):
    """Sends each packet as a message of one SCTP association, on a stream chosen by its domain."""

    class Keys(BufferedTransport.Keys):
        streams: Annotated[Count, Field(le=65535)] = 1
        lifetime: Annotated[Interval, Field(le=86400)] | None = None
        """PR-SCTP: give up on a data message after this long."""
        remote_addresses: Addresses = []
        """Further addresses of a multi-homed collector."""
        local_addresses: Addresses = []
        """Default: all of this machine's."""

    keys: Keys
    _acknowledged = 0
    _sacks = 0
    _settled_at = 0.0

    unavailable = staticmethod(sctp_missing)

    async def open(self) -> None:
        await self.connect()
        _, granted = self._status()
        wanted = 1 if self.document.is_one_series else self.keys.streams
        self._streams = max(1, min(wanted, granted))
        self.watch()

    def start_connecting(self, family: int, address: Any) -> None:
        remote = [str(each) for each in self.keys.remote_addresses]
        local = [str(each) for each in self.keys.local_addresses]
        if any(":" in each for each in (*remote, *local)):
            family = socket.AF_INET6  # This family takes IPv4 addresses too.
        self._socket = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_SCTP)
        self.sock.setblocking(False)
        self._sender = _sender(self.sock)
        set_option = partial(self.sock.setsockopt, socket.IPPROTO_SCTP)
        set_option(_SCTP_INITMSG, struct.pack("H6x", self.keys.streams))
        set_option(_SCTP_NODELAY, 1)
        # A shut window is probed at the retransmission timeout, which must fit into ours.
        most = min(60_000, max(100, int(250 * self.keys.timeout)))
        set_option(_SCTP_RTOINFO, struct.pack("4I", 0, min(3000, most), most, min(1000, most)))
        if local:
            set_option(_SCTP_BINDX_ADD, _packed(local, 0))
        host, port, *more = address
        first = f"{host}%{more[1]}" if any(more) else host
        set_option(_SCTP_CONNECTX, _packed([first, *remote], port))

    async def send(self, parcel: Parcel) -> None:
        # Linux tells only whether all is acknowledged, so under load let the queue run dry at times.
        if self.acknowledged() < self.sent and time.monotonic() > self._settled_at + _SETTLE_EVERY:
            await self.settle()
        lifetime = max(1, int(self.keys.lifetime * 1000)) if self.keys.lifetime else 0
        for index, packet in enumerate(parcel.packets):
            expires = lifetime and index not in parcel.essential
            flags = _PR_SCTP_TTL if expires else 0
            flags |= _SACK_IMMEDIATELY if index == len(parcel.packets) - 1 else 0
            stream = parcel.data_sets[index].domain % self._streams
            while not self._try_send(packet, flags, stream, lifetime if expires else 0):
                await self.wait_for_room()
            self.sent += 1
            self.context.sent_octets += len(packet)

    def _try_send(self, packet: bytes, flags: int, stream: int, lifetime: int) -> bool:
        try:
            self._sender.sctp_send(packet, ppid=0, flags=flags, stream=stream, timetolive=lifetime)
        except BlockingIOError:
            return False
        except OSError as error:
            self.poll()  # Reading shows whether it was a shutdown or an abort.
            self.fail(error)
            self.check()
        return True

    def fail(self, error: OSError) -> None:
        if error.errno in (errno.EPIPE, errno.ESHUTDOWN):
            self.end(ClosedError("the collector shut the association down"))
        super().fail(error)

    def _status(self) -> tuple[int, ...]:
        try:
            return _STATUS.unpack_from(self.sock.getsockopt(socket.IPPROTO_SCTP, _SCTP_STATUS, 256))
        except OSError:
            return 0, 0

    def _queued(self) -> int:
        queued, _ = queued_and_dropped(self.sock)
        return queued

    def acknowledged(self) -> int:
        """In this order: the queue also empties when the association ends, and a peer that is
        shutting down acknowledges what it then throws away."""
        is_waiting = self._socket and self._acknowledged < self.sent
        if is_waiting and not self._queued():
            state, _ = self._status()
            if state == _ESTABLISHED:
                self._acknowledged = self.sent
        if self._acknowledged == self.sent:
            self._settled_at = time.monotonic()
        return self._acknowledged

    def progress(self) -> int | None:
        return hash((self.sent, self._queued())) if self.acknowledged() < self.sent else None

    def is_answering(self) -> bool:
        before = self._sacks
        with contextlib.suppress(OSError):
            stats = self.sock.getsockopt(socket.IPPROTO_SCTP, _SCTP_GET_ASSOC_STATS, 256)
            (self._sacks,) = _SACKS.unpack_from(stats)
        return self._sacks > before

    async def finish(self) -> None:
        if isinstance(self.ended, ClosedError):
            if self.sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise BrokenError("the collector aborted the association")
            self._is_finished = self._acknowledged == self.sent
            return
        await self.settle()
        await self.say_goodbye()
