"""Who may see what the admin server shows: HTTP's Basic login (RFC 7617), and client certificates."""

import base64
import hashlib
import hmac
import json
import ssl
import unicodedata
from collections.abc import Callable, Hashable
from dataclasses import dataclass

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from mediator.trouble import kinds

_CHALLENGE = {hdrs.WWW_AUTHENTICATE: 'Basic realm="tinyipfix-mediator", charset="UTF-8"'}


class Login:
    """A username and its password. Digests are compared, so the time tells not even a length."""

    def __init__(self, username: str, password: str) -> None:
        self._digest = _digest_of(f"{username}:{password}")

    def objection(self, authorization: str) -> str | None:
        """Say what is wrong with an Authorization header, in words that repeat none of it."""
        try:
            scheme, encoded = authorization.split()
            shown = base64.b64decode(encoded, validate=True).decode()
        except ValueError:
            scheme = shown = ""
        if scheme.lower() != "basic":
            return "the Authorization header is not a Basic login in UTF-8"
        if not hmac.compare_digest(_digest_of(shown), self._digest):
            return "the username or the password is wrong"
        return None


def _digest_of(login: str) -> bytes:
    """Some systems write an accent as a character of its own, which NFC joins to its letter."""
    octets = unicodedata.normalize("NFC", login).encode(errors="surrogateescape")
    return hashlib.sha256(octets).digest()


@dataclass(frozen=True)
class Tls:
    context: ssl.SSLContext
    authorities: Hashable
    """This stands for the authorities whose clients the context lets in."""
    objection: Callable[[ssl.SSLObject], str | None]
    """This says why a client that has passed the handshake is refused all the same."""


@dataclass(frozen=True)
class Access:
    """What a client must show. By default that is nothing."""

    tls: Tls | None = None
    login: Login | None = None

    def honours(self, before: "Access") -> bool:
        """Tell whether the connections that were opened under the other may stay."""
        if self.tls and before.tls:
            return self.tls.authorities == before.tls.authorities
        return self.tls is before.tls


class Guard:
    """Has each request answered as far as its client may see. `on_entry` is told of each request
    that may see all, and `report` takes a kind of trouble and its details."""

    def __init__(
        self, access: Access, report: Callable[..., object], on_entry: Callable[[web.Request], None]
    ) -> None:
        self.access, self._report, self._on_entry = access, report, on_entry

    @web.middleware
    async def answer(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if cause := self._certificate_objection(request):
            self._report(kinds.ADMIN_LOGIN_REFUSED, address=request.remote, cause=cause)
            return web.json_response({"error": "this certificate is refused"}, status=403)
        if login := self.access.login:
            authorization = request.headers.get(hdrs.AUTHORIZATION)
            # A browser always asks without a login first, so that is not reported.
            if authorization is None and request.path == "/healthz":
                return _only_status(await handler(request))
            if authorization is None:
                return _challenge("this needs a login")
            if cause := login.objection(authorization):
                self._report(kinds.ADMIN_LOGIN_REFUSED, address=request.remote, cause=cause)
                return _challenge(cause)
        self._on_entry(request)
        return await handler(request)

    def _certificate_objection(self, request: web.Request) -> str | None:
        if not self.access.tls:
            return None
        if session := request.get_extra_info("ssl_object"):
            return self.access.tls.objection(session)
        raise web.HTTPForbidden  # The connection has ended, or is from before TLS was turned on.


def _challenge(error: str) -> web.Response:
    return web.json_response({"error": error}, status=401, headers=_CHALLENGE)


def _only_status(health: web.StreamResponse) -> web.Response:
    """A load balancer has no login and needs only this. The problems name meters and hosts."""
    assert isinstance(health, web.Response) and health.text
    return web.json_response({"status": json.loads(health.text)["status"]}, status=health.status)
