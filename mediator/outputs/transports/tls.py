"""TLS over TCP (RFC 7011 section 11).

Encryption is done in memory, so that the octets which the peer's kernel has acknowledged can
still be traced to packets.
"""

import asyncio
import contextlib
import ssl
from collections.abc import Collection, Iterator

from mediator.clients.tls import ClientTlsKeys, Tls, current
from mediator.notation.keys import Remark
from mediator.outputs.errors import BrokenError, ClosedError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.base import Transport
from mediator.outputs.transports.tcp import TcpTransport

_RECORD = 16384
_TAKE_A_NAME = {"tls", "dtls", "https", "postgresql", "postgres"}


class TlsKeys(ClientTlsKeys, Transport.Keys):
    peer = "collector"

    def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
        yield from super().mistakes(schemes)
        if self.tls and self.tls.server_name and _TAKE_A_NAME.isdisjoint(schemes):
            yield "tls", "server_name applies only to tls, dtls, https and postgresql outputs"


def refused_certificate(cause: str) -> BrokenError:
    return BrokenError(
        f"the collector's certificate is refused: {cause.rstrip('.')}. See tls.ca and tls.server_name"
    )


class TlsTransport(TcpTransport):
    """TCP with TLS. It encrypts in memory, so that it knows which packets the acknowledged octets
    hold."""

    class Keys(TlsKeys, TcpTransport.Keys):
        pass

    keys: Keys
    port = 4740

    async def open(self) -> None:
        self._context = await current(Tls.context, self.keys.tls)
        await super().open()

    async def begin(self) -> None:
        settings = self.keys.tls or Tls()
        name = settings.server_name or self.endpoint.host.partition("%")[0]
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = self._context.wrap_bio(self._incoming, self._outgoing, server_hostname=name)
        try:
            async with asyncio.timeout(self.keys.timeout):
                await self._shake_hands()
        except ssl.SSLCertVerificationError as error:
            raise refused_certificate(error.verify_message) from None
        except TimeoutError:
            raise BrokenError(
                "the TLS handshake timed out; does the collector speak TLS?"
            ) from None
        self.heard(b"")  # This reads what came together with the handshake's end.

    async def _shake_hands(self) -> None:
        while True:
            try:
                self._tls.do_handshake()
                break
            except ssl.SSLWantReadError:
                await self._flush()
            if not (octets := await asyncio.get_running_loop().sock_recv(self.sock, 65536)):
                raise BrokenError("the collector closed the connection during the TLS handshake")
            self._incoming.write(octets)
        await self._flush()

    async def _flush(self) -> None:
        octets = self._outgoing.read()
        self.mark(len(octets), 0, [])
        await self.write(octets)

    async def send(self, parcel: Parcel) -> None:
        """A TLS record ends where a packet ends, so a peer never gets to read a part of a mark."""
        self.look_first()
        groups: list[list[bytes]] = []
        room = 0
        for packet in parcel.packets:
            if len(packet) > room:
                groups.append([])
                room = _RECORD
            groups[-1].append(packet)
            room -= len(packet)
        encrypted = []
        for group in groups:
            self._tls.write(b"".join(group))
            encrypted.append(self._outgoing.read())
            self.mark(len(encrypted[-1]), len(group), [])
        await self.write(b"".join(encrypted))

    def heard(self, octets: bytes) -> None:
        """With TLS 1.3, this is where a refused client certificate shows."""
        self._incoming.write(octets)
        with contextlib.suppress(ssl.SSLWantReadError):
            with contextlib.suppress(ssl.SSLZeroReturnError):
                while plain := self._tls.read():
                    self.owner.heard(plain)
            self.end(ClosedError("the collector closed the connection"))

    async def last_words(self) -> None:
        with contextlib.suppress(ssl.SSLError):
            self._tls.unwrap()
        await self._flush()
