"""The pollers for CoAP and HTTP, with their keys. Their clients are imported only when one opens."""

import importlib
from collections.abc import Collection, Iterator
from typing import Any, ClassVar

from mediator import dtls
from mediator.clients.tls import ClientTlsKeys, Tls, current
from mediator.clients.token import TokenKeys
from mediator.listeners.credentials import remarks_on
from mediator.listeners.http import BodyKeys
from mediator.listeners.links import Link, SecureLink
from mediator.listeners.poll import Poller
from mediator.notation.endpoint import Endpoint
from mediator.notation.key_files import parse_keys, read_list
from mediator.notation.keys import Remark, exposed
from mediator.notation.settings import FilePath
from mediator.system.garbage import GARBAGE
from mediator.system.sockets import look_up
from mediator.system.worker import in_thread

_SENML_FORMATS = (112, 110, None)
"""These are SenML in CBOR, in JSON, and whatever the device likes."""
_SENML_TYPES = "application/senml+json, application/senml+cbor, application/json;q=0.5, */*;q=0.1"


class CoapPoller(Poller):
    default_port = 5683
    _accept: int | None = _SENML_FORMATS[0]
    """The device took this the last time, so it is tried first."""
    _misses = 0
    """So many attempts have failed. After each, a name's next address is tried first."""

    def open(self) -> None:
        importlib.import_module("mediator.listeners.coap_client")
        super().open()

    async def ask(self) -> bytes:
        addresses = await look_up(self.endpoint.host, self.endpoint.port)
        for _ in addresses[1:]:
            try:
                return await self._ask_one(addresses)
            except OSError:
                continue
        return await self._ask_one(addresses)

    async def _ask_one(self, addresses: list[tuple[Any, Any]]) -> bytes:
        from mediator.listeners.coap_client import Client, request_for  # noqa: PLC0415

        family, address = addresses[self._misses % len(addresses)]
        accepts: list[int | None] = [None]
        if self.sink.protocol == "senml":
            accepts = sorted(_SENML_FORMATS, key=lambda each: each != self._accept)
        link = await self._link(family)
        self._misses += 1
        try:
            await link.open(address)
            self.waits_for = "no answer"
            body, self._accept = await Client(link).get(request_for(self.endpoint), accepts)
        finally:
            link.close()
        self._misses -= 1
        return body

    async def _link(self, family: int) -> Link:
        return Link(family)


class CoapsPoller(CoapPoller):
    class Keys(Poller.Keys):
        psk_file: FilePath | None = None
        """Lines of IDENTITY:HEXKEY."""
        psk_identity: str | None = None
        """The line of `psk_file` that this device wants. Default: the only one."""

        def key(self) -> tuple[bytes, bytes]:
            """Return the identity and its key. Raises OSError."""
            assert self.psk_file
            keys, _ = parse_keys(read_list(self.psk_file))
            if self.psk_identity is None and len(keys) != 1:
                raise OSError(f"psk_file has {len(keys)} keys; it needs one, or psk_identity")
            identity = self.psk_identity.encode() if self.psk_identity else next(iter(keys), b"")
            if identity not in keys:
                raise OSError("psk_file has no line for psk_identity")
            return identity, keys[identity]

        def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
            yield from super().mistakes(schemes)
            if not self.psk_file:
                yield "url", "polling over coaps needs psk_file; certificates are not supported"

        def warnings(self) -> Iterator[Remark]:
            yield from super().warnings()
            if self.psk_file:
                yield from exposed("psk_file", self.psk_file)
                yield from remarks_on("psk_file", self.psk_file, parse_keys)
                try:
                    self.key()
                except OSError as error:
                    yield "url", f"this cannot be polled: {error}"

    keys: Keys
    default_port = 5684

    @classmethod
    def unavailable(cls) -> str | None:
        return dtls.unavailable()

    async def _link(self, family: int) -> Link:
        identity, key = await in_thread(self.keys.key)
        self.waits_for = "the device is silent or has another key: no DTLS handshake"
        return SecureLink(family, identity, key)


class HttpPoller(Poller):
    class Keys(TokenKeys, BodyKeys, Poller.Keys):
        pass

    keys: Keys
    default_port = 80

    @classmethod
    def warnings(cls, endpoint: Endpoint, keys: Any, *, has_allow: bool) -> Iterator[Remark]:
        is_open = endpoint.scheme == "http" and not endpoint.is_loopback
        if is_open and (keys.has_token or keys.username):
            yield "url", "anyone on the path can read the token or password; use https://"

    def open(self) -> None:
        importlib.import_module("mediator.listeners.http_client")
        super().open()

    async def ask(self) -> bytes:
        from mediator.listeners.http_client import get  # noqa: PLC0415

        keys, tls, server_name = self.keys, None, None
        headers = {"Accept": _SENML_TYPES if self.sink.protocol == "senml" else "*/*"}
        if keys.has_token or keys.username:
            headers["Authorization"] = " ".join(await in_thread(keys.authorization, "Bearer"))
        if isinstance(keys, ClientTlsKeys):
            tls = await current(Tls.context, keys.tls)
            server_name = keys.tls.server_name if keys.tls else None
            GARBAGE.note_attempt()
        return await get(self.endpoint, headers, keys.max_body, tls, server_name)


class HttpsPoller(HttpPoller):
    class Keys(ClientTlsKeys, HttpPoller.Keys):
        peer: ClassVar[str] = "device"

    default_port = 443
