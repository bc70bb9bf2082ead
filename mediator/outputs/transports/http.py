"""HTTP POSTs, one at a time. A packet counts as delivered at a 2xx answer that is the
server's own."""

import asyncio
import contextlib
import importlib
import re
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple
from urllib.parse import quote

from mediator import __version__
from mediator.clients.tls import Tls, current
from mediator.clients.token import TokenKeys
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.notation.settings import choices_schema, one_of
from mediator.notation.text import printable
from mediator.outputs.document import Dropped
from mediator.outputs.errors import BrokenError, BusyError, RenewalError, VerdictError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports import portal
from mediator.outputs.transports.base import Transport
from mediator.outputs.transports.packing import PACKERS
from mediator.outputs.transports.tls import TlsKeys
from mediator.system.causes import in_words
from mediator.system.sockets import Odometer
from mediator.system.worker import in_thread

if TYPE_CHECKING:
    from aiohttp import ClientSession

_BAD_CONTENT, _TOO_LARGE = (400, 422), 413
"""InfluxDB 2 answers 422 for a point that is too old for its bucket."""
_SLOW, _ROOM_IF_SLOW = "has timed out", 4096
"""On a slow uplink, a large body may never arrive in time. So later sessions start small."""
_SLACK = 2**16
"""A body is sent once it has less room left than this, which the next parcel might not fit."""
_WORTH_A_THREAD = 500
"""Making a body of so many packets would delay the listeners."""
_UNANSWERED = "has a request to repeat"
_LONGEST_WAIT = 3600
_READ, _SHOWN, _LONGEST_HEADER = 4096, 200, 2**18
_WAIT_IF_TAKEN, _WAIT_FOR_REASON = 0.25, 2
"""An answer's body gets so many seconds."""
_REMEDIES = {
    401: "check the token or the login",
    403: "check what the token or the user may do",
    404: "check the URL's path, and that the database exists",
    405: "check the URL's path",
    415: "check format and compression",
}


class _Answer(NamedTuple):
    status: int
    text: str
    """For the operator."""
    retry_after: float
    reply: portal.Reply


class HttpTransport(Transport):
    class Keys(TokenKeys, Transport.Keys):
        accept_pages: bool | None = None
        """Whether a 2xx with a web page counts as delivery. Default: only from a webhook that has
        never answered otherwise."""
        compression: Annotated[str, one_of(PACKERS), choices_schema(PACKERS)] | None = None
        """How each body is packed. Default: not at all."""

    keys: Keys
    port = 80
    format = "json"
    reconnect = 5
    takes_bodies = True
    _client: "ClientSession | None" = None
    _is_reached = False
    _delivered = 0
    _taken: bytes | None = None
    """The server has taken this packet."""
    _largest = _room = 2**20
    """Octets of packets in one body: what the server takes, and what the uplink does too."""

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        if not endpoint.host or endpoint.port == 0:
            return [("url", f"this must be like {endpoint.scheme}://host:port/path")]
        return []

    @classmethod
    def warnings(cls, endpoint: Endpoint, keys: Any) -> Iterator[Remark]:
        is_open = endpoint.scheme == "http" and not endpoint.is_loopback
        if is_open and (keys.has_token or keys.username):
            yield "url", "anyone on the path can read the token or password; use https://"
        if keys.compression == "xz" and endpoint.path.endswith(("/write", "/write_lp")):
            yield "compression", "InfluxDB and VictoriaMetrics do not take xz; use gzip"

    @property
    def wants_header(self) -> bool:
        return False  # each body has its own

    async def open(self) -> None:
        """Only a POST can show more than that the server is there, and there may be none to make.
        If there is, a connection that only looks would double the cost of an attempt."""
        headers = await in_thread(self._prepare)
        import aiohttp  # noqa: PLC0415

        from mediator.outputs.transports.http_link import CountingConnector  # noqa: PLC0415

        if _SLOW in self.context.quirks:
            self._room = _ROOM_IF_SLOW
        settings = (self.keys.tls or Tls()) if isinstance(self.keys, TlsKeys) else None
        self._tls = tls = await current(Tls.context, settings) if settings else None
        self._server_name = settings.server_name if settings else None
        if f"{_UNANSWERED} {self.endpoint}" not in self.context.quirks:
            await self.prove()
        self._connector = CountingConnector(ssl=tls or True, use_dns_cache=False)
        self._client = aiohttp.ClientSession(
            connector=self._connector,
            headers=headers,
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(total=None),
            auto_decompress=False,
            max_line_size=_LONGEST_HEADER,
            max_field_size=_LONGEST_HEADER,
        )

    def _prepare(self) -> dict[str, str]:
        """Do all that reads from the disk, and return the headers."""
        importlib.import_module("mediator.outputs.transports.http_link")
        keys, endpoint = self.keys, self.endpoint
        headers = {
            "Content-Type": self.context.document.media_type or "",
            "User-Agent": f"tinyipfix-mediator/{__version__}",
            "Accept-Encoding": "identity",
        }
        if keys.compression:
            headers["Content-Encoding"] = keys.compression
        usual_scheme = "Token" if endpoint.path.endswith("/api/v2/write") else "Bearer"
        (scheme, token), password = keys.authorization(usual_scheme), keys.password()
        secrets = filter(None, (token, password, *endpoint.secrets))
        self._secrets = [endpoint.target] * bool(endpoint.secrets) + sorted(secrets, key=len)[::-1]
        return headers | {"Authorization": f"{scheme} {token}"} if token else headers

    async def prove(self) -> None:
        if self._is_reached:
            return
        try:
            async with asyncio.timeout(self.keys.timeout):
                connection, _ = await asyncio.get_running_loop().create_connection(
                    asyncio.Protocol,
                    self.endpoint.host,
                    self.endpoint.port or self.port,
                    ssl=self._tls,
                    server_hostname=self._server_name,
                )
        except TimeoutError:
            raise BrokenError(f"no connection within {self.keys.timeout:g} s") from None
        (odometer := Odometer()).look(connection.get_extra_info("socket"))
        connection.close()
        self.context.sent_octets += odometer.take()
        self._is_reached = True

    @cached_property
    def _gathered(self) -> Parcel:
        return Parcel([])

    async def send(self, parcel: Parcel) -> None:
        """A batch goes in as few requests as it can, since each has its headers and packs by itself."""
        self.sent += len(parcel.packets)
        self._gathered.packets += parcel.packets
        self._gathered.data_sets += parcel.data_sets[: len(parcel.packets)]
        if (
            not self.context.is_batched
            or sum(map(len, self._gathered.packets)) > self._room - _SLACK
        ):
            await self.settle()

    async def settle(self) -> None:
        """After a 400 the body is halved, until it is the one Data Set that is to blame."""
        parcel = self._gathered
        del self._gathered
        if not parcel.packets:
            return
        packets, start, most = parcel.packets, 0, len(parcel.packets)
        self.context.quirks.add(unanswered := f"{_UNANSWERED} {self.endpoint}")
        while start < len(packets):
            end = self._end(parcel, start, most)
            began, answer = time.monotonic(), await self._post(self._in_order(parcel, start, end))
            dropped = None
            if answer.status in _BAD_CONTENT:
                dropped = self.context.document.dropped(answer.reply.start, packets[start:end])
            if dropped:
                if any(each.meter.is_instrument for each in parcel.data_sets[start:end]):
                    self._taken = None  # A point that was kept may have corrected it.
                await self._accept_loss(dropped, end - start, answer)
                meter = parcel.data_sets[start + dropped.example].meter
                self.context.skip(meter, dropped.packets, f"the database drops them: {answer.text}")
                self._delivered, start = self._delivered + end - start, end
            elif 200 <= answer.status < 300:
                self._taken = packets[end - 1]
                wants_more = end < len(packets) or self.context.is_batched
                if wants_more and time.monotonic() < began + self.keys.timeout / 4:
                    self._room = min(2 * self._room, self._largest)
                self._delivered, start = self._delivered + end - start, end
            elif answer.status == _TOO_LARGE and end > start + 1:
                self._largest = self._room = sum(map(len, packets[start:end])) // 2
            elif (
                answer.status in _BAD_CONTENT
                and parcel.data_sets[start] is not parcel.data_sets[end - 1]
            ):
                most = (end - start) // 2
            else:
                raise _error(answer)
            if start < len(packets) and self.context.must_stop():
                raise RenewalError("the output is stopping")
        self.context.quirks.discard(unanswered)

    async def _accept_loss(self, dropped: Dropped, packets: int, answer: _Answer) -> None:
        """Raise unless the database shows that it takes other records. If it has dropped a whole
        body, it is sent a point that it has, which merely replaces itself."""
        if dropped.packets < packets:
            return
        if not (self._taken and (await self._post([self._taken])).status < 300):
            raise _error(answer)

    async def outlives_refusal(self) -> bool:
        return True

    def _end(self, parcel: Parcel, start: int, most: int) -> int:
        """Of the next batch. That is a Data Set's end if it can be, for only there can a cursor rest."""
        size, best, count = 0, start, len(parcel.packets)
        for at in range(start, count):
            size += len(parcel.packets[at])
            if at > start and (size > self._room or (best > start and at >= start + most)):
                return best if best > start else at
            if at + 1 == count or parcel.data_sets[at + 1] is not parcel.data_sets[at]:
                best = at + 1
        return count

    def _in_order(self, parcel: Parcel, start: int, end: int) -> list[bytes]:
        """A meter's points pack best side by side. A database minds only the order among those."""
        if not (self.keys.compression and self.context.document.database_paths):
            return parcel.packets[start:end]
        order = sorted(range(start, end), key=lambda at: parcel.data_sets[at].meter.key)
        return [parcel.packets[at] for at in order]

    def _body(self, packets: list[bytes]) -> bytes:
        body = self.document.header + self.document.body(packets)
        return PACKERS[self.keys.compression](body) if self.keys.compression else body

    async def _post(self, packets: list[bytes]) -> _Answer:
        import aiohttp  # noqa: PLC0415

        timeout, is_small = self.keys.timeout, len(packets) < _WORTH_A_THREAD
        if is_small and not self.keys.compression:
            body = self._body(packets)
        else:
            body = await in_thread(self._body, packets)
        try:
            async with asyncio.timeout(timeout):
                if self._delivered:  # the server may have closed the idle connection just now
                    with contextlib.suppress(
                        aiohttp.ServerDisconnectedError, aiohttp.ClientOSError
                    ):
                        return await self._request(body)
                return await self._request(body)
        except TimeoutError:
            self.context.quirks.add(_SLOW)
            raise BrokenError(f"no answer within {timeout:g} s") from None
        except aiohttp.ClientConnectorError as error:
            raise BrokenError(in_words(error.os_error)) from None
        except aiohttp.ClientResponseError as error:
            cause = "the answer is not valid HTTP; check the port, and http or https"
            raise BrokenError(f"{cause}: {self._shown(error.message)}") from None
        except aiohttp.ServerDisconnectedError:
            cause = "the server gave no HTTP answer; check the port, http or https, and tls.cert"
            raise BrokenError(cause) from None
        except aiohttp.ClientError as error:
            raise BrokenError(self._shown(in_words(error))) from None
        finally:
            self.context.sent_octets += self._connector.take()

    async def _request(self, body: bytes) -> _Answer:
        import aiohttp  # noqa: PLC0415
        from yarl import URL  # noqa: PLC0415

        assert self._client
        target = quote(self.endpoint.target, safe="%/?&=:@!$'()*+,;[]")
        url = URL(replace(self.endpoint, target=target).in_full, encoded=True)
        self._connector.expect(len(body))
        async with self._client.post(
            url, data=body, allow_redirects=False, server_hostname=self._server_name
        ) as response:
            # The request line and the headers take a few octets beyond their text.
            sent = response.request_info.headers.items()
            head = len(target) + 18 + sum(len(name) + len(value) + 4 for name, value in sent)
            self._connector.expect(head)
            self._connector.look()
            status, headers, start = response.status, response.headers, b""
            may_wait = (
                status >= 300
                or response.content_type == "text/html"
                or self.context.document.database_paths
            )
            with contextlib.suppress(TimeoutError, aiohttp.ClientError):  # The status stands.
                async with asyncio.timeout(_WAIT_FOR_REASON if may_wait else _WAIT_IF_TAKEN):
                    while len(start) < _READ and not response.content.at_eof():
                        start += await response.content.read(_READ)
            said = start.decode(errors="replace")
            reply = portal.Reply(
                response.content_type, said, response.content.at_eof(), "Refresh" in headers
            )
        if status < 300 and (
            what := portal.objection(
                status, reply, self.endpoint, self.keys.accept_pages, self.context
            )
        ):
            raise BrokenError(
                f"HTTP {status}, but the answer is {what}: a captive portal may hold the uplink, or the "
                f"URL is wrong. If it is right, set accept_pages. It begins: {self._shown(said)}"
            )
        if 300 <= status < 400:  # another host must not get the token, nor the readings
            place = headers.get("Location", "").partition("?")[0]
            said = (
                f"it redirects to {place}, which is not followed; if that is right, put it into url"
            )
        text = self._shown(
            f"HTTP {status} {response.reason or ''}".strip() + f": {said}" * bool(said)
        )
        retry_after = _seconds(headers.get("Retry-After", ""), headers.get("Date", ""))
        return _Answer(status, text, retry_after, reply)

    def _shown(self, text: str) -> str:
        """A server may repeat what it was sent."""
        for secret in self._secrets:
            text = re.sub("".join(map(_spellings, secret)), "***", text)
        return printable(" ".join(text.split())[:_SHOWN])

    async def release(self) -> None:
        if self._client:
            await self._client.close()

    def acknowledged(self) -> int:
        return self._delivered


def _error(answer: _Answer) -> BrokenError:
    status, text, retry_after, _ = answer
    if status in _BAD_CONTENT or status == _TOO_LARGE:
        return VerdictError(text)
    if status in (408, 429) or status >= 500:
        return BusyError(text, retry_after)
    return BrokenError(f"{text}; {_REMEDIES[status]}" if status in _REMEDIES else text)


def _spellings(character: str) -> str:
    """A pattern for it as it is, and as JSON, a URL or HTML escapes it."""
    if character.isascii() and character.isalnum():
        return character
    percent = "".join(f"%{octet:02x}" for octet in character.encode(errors="replace"))
    plain = "[ +]" if character == " " else re.escape(character)
    return rf"(?i:{percent}|\\u{ord(character):04x}|&#?\w+;|\\?{plain})"


def _seconds(retry_after: str, today: str) -> float:
    """A date is compared with the server's own, for our clock may not be set."""
    from email.utils import parsedate_to_datetime  # noqa: PLC0415

    try:
        if retry_after.isdecimal() or not retry_after:
            return min(int(retry_after or 0), _LONGEST_WAIT)
        now = parsedate_to_datetime(today) if today else datetime.now(UTC)
        return min((parsedate_to_datetime(retry_after) - now).total_seconds(), _LONGEST_WAIT)
    except (ValueError, TypeError, OverflowError):
        return 0


class HttpsTransport(HttpTransport):
    class Keys(TlsKeys, HttpTransport.Keys):
        pass

    port = 443
