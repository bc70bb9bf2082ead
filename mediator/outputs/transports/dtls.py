"""DTLS over UDP (RFC 7011 section 11).

A collector that has restarted drops a session's records without a word. So each session is short,
and the answer to its close_notify shows that the collector knew it to the end.
"""

import asyncio
import contextlib
import errno
import math
import time
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from mediator import dtls
from mediator.clients.tls import Tls, current
from mediator.dtls import records
from mediator.dtls.errors import CertificateError, DtlsError, PeerClosedError
from mediator.dtls.trust import Files
from mediator.notation.endpoint import Endpoint
from mediator.notation.settings import Interval
from mediator.outputs.errors import BrokenError, ClosedError, RenewalError, SilenceError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.tls import TlsKeys, refused_certificate
from mediator.outputs.transports.udp import UdpTransport
from mediator.system.causes import in_words

if TYPE_CHECKING:
    from mediator.dtls.context import Context

_LOOK_EVERY = 0.25
_GOODBYES = 0.25, 0.5, 1.25
"""How long to wait after each copy of close_notify."""
_IN_FLIGHT = 2
"""Seconds. What was sent so shortly before the collector's own close may have crossed it."""


_resends_left: dict[Endpoint, int] = {}
"""By collector. One that never answers must not be sent everything twice."""


def _context(tls: Tls) -> "Context":
    from mediator.dtls import context  # noqa: PLC0415  # This loads OpenSSL.

    made = context.Context(context.USUAL_SUITES, Files(tls.cert, tls.key, tls.ca), is_server=False)
    if tls.verify:
        made.verify_servers(by_system=not tls.ca)
    return made


class DtlsTransport(UdpTransport):
    class Keys(TlsKeys, UdpTransport.Keys):
        handshake_interval: Annotated[Interval, Field(ge=0.1, le=86400)] = 60
        """How long a session lasts. A collector's restart is noticed at its end."""

    keys: Keys
    port = 4740
    dials = True
    _sent_at = -math.inf
    _is_closed_by_peer = False

    @classmethod
    def unavailable(cls) -> str | None:
        return dtls.unavailable()

    @property
    def max_packet(self) -> int:
        return min(super().max_packet - records.MAX_OVERHEAD, records.MAX_CONTENT)

    @property
    def resend_windows(self) -> tuple[tuple[float, int], tuple[float, int]]:
        (seconds, _), _ = super().resend_windows
        whole_session = self.keys.handshake_interval + self.keys.timeout
        return (whole_session, 0), (max(seconds, 2 * _IN_FLIGHT), 0)

    def fail(self, error: OSError) -> None:
        self.end(BrokenError(in_words(error)))

    async def open(self) -> None:
        settings, tls = await current(_context, self.keys.tls), self.keys.tls or Tls()
        from mediator.dtls import connection  # noqa: PLC0415

        self._connection = connection.ClientConnection(settings, super().max_packet)
        self._connection.expect(tls.server_name or self.endpoint.host.partition("%")[0])
        self._heard = asyncio.Event()
        await super().open()
        self._connection.shake()
        deadline = time.monotonic() + self.keys.timeout
        while not self._connection.is_open:
            if self.ended:
                raise self.ended
            if time.monotonic() > deadline:
                raise BrokenError(
                    "the DTLS handshake timed out; does the collector speak DTLS 1.2?"
                )
            self._connection.repeat_if_due()
            self._flush()
            await self._hear(_LOOK_EVERY)
        self._flush()
        self._ends_at = time.monotonic() + self.keys.handshake_interval

    async def prove(self) -> None:
        """The handshake has."""

    def _flush(self) -> None:
        for datagram in self._connection.datagrams():
            with contextlib.suppress(BlockingIOError):
                self.context.sent_octets += self.sock.send(datagram)

    async def _hear(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._heard.wait()
        self._heard.clear()

    def poll(self) -> None:
        connection = self._connection
        try:
            for record in records.split(self.sock.recv(65535)):
                (connection.read if connection.is_open else connection.shake)(record)
            self._flush()
        except BlockingIOError:
            return
        except PeerClosedError:
            self._is_closed_by_peer = True
            may_have_crossed = time.monotonic() < self._sent_at + _IN_FLIGHT
            kind = SilenceError if may_have_crossed else ClosedError
            self.end(kind("the collector closed the session"))
        except CertificateError as error:
            self.end(refused_certificate(str(error)))
        except DtlsError as error:
            hint = "; see tls.cert, which the collector may refuse" * ("alert" in str(error))
            self.end(BrokenError(f"DTLS has failed: {error}{hint}"))
        except OSError as error:
            self.fail(error)
        if isinstance(self.ended, BrokenError):
            with contextlib.suppress(OSError):
                self._flush()  # an alert, which tells the collector why
        self._heard.set()

    def _renew_if_due(self) -> None:
        if time.monotonic() >= self._ends_at:
            raise RenewalError("it is time for a new handshake")

    def check(self) -> None:
        super().check()
        if self.check_at:  # a session that has carried nothing may as well stay
            self._renew_if_due()

    async def settle(self) -> None:
        while self.acknowledged() < self.sent:
            if isinstance(self.ended, BrokenError):
                raise self.ended
            await asyncio.sleep(0.01)

    async def send(self, parcel: Parcel) -> None:
        if parcel.packets and not self.sent:
            self._renew_if_due()
            self.check_at = self._ends_at
        await super().send(parcel)

    async def _send_one(self, packet: bytes) -> None:
        if len(packet) > records.MAX_CONTENT:
            raise OSError(errno.EMSGSIZE, "too large for a record")
        self._connection.write(packet)
        self._sent_at = time.monotonic()
        await super()._send_one(b"".join(self._connection.datagrams()))

    async def finish(self) -> None:
        await self.settle()
        was_closed = self._is_closed_by_peer
        if was_closed and isinstance(self.ended, BrokenError):
            raise self.ended
        self._connection.close()
        goodbye = b"".join(self._connection.datagrams())
        for seconds in _GOODBYES:
            with contextlib.suppress(OSError):
                self.sock.send(goodbye)
            if was_closed or not self.sent:
                return
            await self._hear(seconds)
            if self._is_closed_by_peer:
                _resends_left[self.endpoint] = 3
                return
            if isinstance(self.ended, BrokenError):
                break
        if left := _resends_left.get(self.endpoint, 1):
            _resends_left[self.endpoint] = left - 1
            raise BrokenError(
                "the collector did not answer the end of the session. It may have restarted, "
                "so that session's records are sent again"
            )
