"""An HTTP listener's requests, from their headers to their answer.

aiohttp parses them. The answers are written here, since aiohttp's own carry headers that a sender
on a metered link would pay for. No answer or report repeats any of a request's headers, for they
hold the token.
"""

import asyncio
from collections.abc import Callable
from http import HTTPStatus
from typing import Any, cast

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from mediator.listeners.base import Refusal, Sink
from mediator.listeners.http_connection import Connection, Parser, Phase
from mediator.listeners.room import Room, Upload
from mediator.listeners.unpacking import DECODERS, TOO_LARGE, unpack
from mediator.system.worker import Worker
from mediator.wire.errors import MalformedError

SILENT_FOR = 60.0
SLOWEST = 100
"""A body may take `SILENT_FOR`, and a further second for each so many octets."""
ROOM, SLOW_AFTER = 32 * 2**20, 2.0
_AT_ONCE = 8
"""So many bodies may be between the start of their unpacking and their answer."""
_ANSWERS_WITHIN = 6
"""This is a little longer than the store waits for its disk."""

_STATUSES = {
    "unknown_token": HTTPStatus.UNAUTHORIZED,
    "revoked": HTTPStatus.UNAUTHORIZED,
    "not_a_post": HTTPStatus.METHOD_NOT_ALLOWED,
    "too_slow": HTTPStatus.REQUEST_TIMEOUT,
    TOO_LARGE: HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    "unknown_encoding": HTTPStatus.UNSUPPORTED_MEDIA_TYPE,
    "bug": HTTPStatus.INTERNAL_SERVER_ERROR,
    "stopping": HTTPStatus.SERVICE_UNAVAILABLE,
}
_HEADERS = {
    HTTPStatus.UNAUTHORIZED: "WWW-Authenticate: Bearer",
    HTTPStatus.METHOD_NOT_ALLOWED: "Allow: POST",
    HTTPStatus.UNSUPPORTED_MEDIA_TYPE: f"Accept-Encoding: {', '.join(DECODERS)}",
    HTTPStatus.SERVICE_UNAVAILABLE: "Retry-After: 10",
}
_ALIASES = {"": "identity", "x-gzip": "gzip"}

_STOPPING = Refusal("stopping", "the listener is closing")
_NOT_HTTP = Refusal("not_http", "this is not well-formed HTTP/1")
_NO_ROOM = Refusal("body_limit", "the memory for bodies is full, and this one was the slowest")


class _RefusedError(Exception):
    def __init__(self, reason: str, cause: str) -> None:
        super().__init__(cause)
        self.refusal = Refusal(reason, cause)


class _Answered(web.StreamResponse):
    """This tells aiohttp that there is nothing to write, and that it is not the one to close."""

    @property
    def keep_alive(self) -> bool:
        return True

    async def prepare(self, request: web.BaseRequest) -> None:
        return None

    async def write_eof(self, data: bytes = b"") -> None:
        return None


class _Parser(web.RequestHandler):
    """aiohttp's protocol for one connection. It logs nothing, since its errors quote the request."""

    def __init__(self, requests: "Requests", server: web.Server, connection: Connection) -> None:
        loop = asyncio.get_running_loop()
        options: Any = {"access_log": None, "tcp_keepalive": False, "auto_decompress": False}
        # The connection has deadlines of its own, so aiohttp's must never be reached.
        super().__init__(server, loop=loop, keepalive_timeout=10**8, lingering_time=0, **options)
        self.connection, self._requests = connection, requests
        self.connection_made(connection)

    @property
    def has_request(self) -> bool:
        return bool(self._messages)

    def data_received(self, data: bytes) -> None:
        try:
            super().data_received(data)
        except Exception:  # Some versions raise whatever their URL library does.
            self._give_up()

    async def start(self) -> None:
        try:
            await super().start()
        except Exception:  # A target that has passed the parser may still be no URL.
            self._give_up()

    def handle_error(self, request: web.BaseRequest, *_: Any, **__: Any) -> web.StreamResponse:
        self._give_up()
        return _Answered()

    def log_exception(self, *_: Any, **__: Any) -> None:
        """Our handler reports its own bugs, so this is about what the sender has sent."""
        self._give_up()

    def _give_up(self) -> None:
        self.connection.begin_request()
        self._requests.refuse(self.connection, _NOT_HTTP)


class Requests:
    """Checks each request, reads and unpacks its body, hands that to the sink, and answers."""

    def __init__(
        self, sink: Sink, max_body: int, admits: Callable[[Connection, str], bool]
    ) -> None:
        """`admits` judges a request by its Authorization header, and may name the connection."""
        self._sink, self._max_body, self._admits = sink, max_body, admits
        self._server = web.Server(self._handle)
        self._room = Room(ROOM, SLOW_AFTER)
        self._turns = asyncio.Semaphore(_AT_ONCE)
        self._worker = Worker("unpack")
        self._tasks: dict[asyncio.Task[Any], Connection] = {}
        self._taking: set[asyncio.Task[Any]] = set()
        """The bodies of these tasks have reached the sink, so their senders are owed its answer."""
        self._is_closing = False

    def parser_for(self, connection: Connection) -> Parser:
        return _Parser(self, self._server, connection)

    async def wind_down(self) -> None:
        self._is_closing = True
        if self._taking:
            await asyncio.wait(self._taking, timeout=_ANSWERS_WITHIN)

    def close(self) -> None:
        self._is_closing = True
        for task, connection in self._tasks.items():
            connection.answer(_written(_STOPPING, is_last=True), is_last=True)
            task.cancel()
        self._worker.close()

    def refuse(self, connection: Connection, refusal: Refusal, *, has_text: bool = True) -> None:
        """Report a request that has not reached the sink, answer it, and end its connection."""
        if connection.phase is not Phase.REQUEST:
            return
        address = connection.name or connection.peer[0]
        if refusal.reason in ("unknown_token", "revoked", "not_http"):
            self._sink.refuse(address, *refusal)
        elif refusal != _STOPPING:
            self._sink.reject(address, *refusal)
        connection.answer(_written(refusal, is_last=True, has_text=has_text), is_last=True)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        connection, task = cast(_Parser, request.protocol).connection, asyncio.current_task()
        assert task
        self._tasks[task] = connection
        connection.begin_request()
        try:
            await self._serve(request, connection, task)
        except _RefusedError as error:
            self.refuse(connection, error.refusal, has_text=request.method != "HEAD")
        except Exception as error:
            self._sink.survive(error)
            self.refuse(connection, Refusal("bug", "the request met a bug"))
        finally:
            del self._tasks[task]
            self._taking.discard(task)
        return _Answered()

    async def _serve(
        self, request: web.BaseRequest, connection: Connection, task: asyncio.Task[Any]
    ) -> None:
        encoding = self._check_head(request, connection)
        is_modern = request.version >= HttpVersion11
        is_expecting = request.headers.get("Expect", "").lower() == "100-continue"
        if is_modern and is_expecting and not request.content.is_eof():
            connection.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        before = connection.waited
        upload = Upload(
            lambda: connection.waited - before, lambda: self.refuse(connection, _NO_ROOM)
        )
        with self._room.holding(upload):
            packed = await self._read(request, connection, upload)
            async with self._turns:
                body = await self._unpack(packed, encoding)
                packed.clear()
                self._check_again(request, connection)
                self._taking.add(task)
                sender = (connection.name, 0) if connection.name else connection.peer
                refusal = await self._sink.take_body(sender, body)
        may_go_on = is_modern and request.keep_alive and "Upgrade" not in request.headers
        is_last = self._is_closing or not may_go_on
        connection.answer(_written(refusal, is_last=is_last), is_last=is_last)

    def _check_head(self, request: web.BaseRequest, connection: Connection) -> str:
        """Return the body's encoding, or raise if the body is not worth reading."""
        if self._is_closing or connection.is_closing():
            raise _RefusedError(*_STOPPING)
        if request.method != "POST":
            raise _RefusedError("not_a_post", "only POST is taken")
        authorization = request.headers.get("Authorization", "")
        if not self._admits(connection, authorization):
            cause = "the token is not in tokens_file"
            if not authorization.lower().startswith("bearer "):
                cause = "the request has no Bearer token"
            raise _RefusedError("unknown_token", cause)
        encoding = ",".join(request.headers.getall("Content-Encoding", ())).strip().lower()
        encoding = _ALIASES.get(encoding, encoding)
        if encoding != "identity" and encoding not in DECODERS:
            raise _RefusedError("unknown_encoding", "Content-Encoding must be gzip or xz, if any")
        self._check_size(request.content_length or 0)
        return encoding

    def _check_size(self, size: int) -> None:
        if size > self._max_body:
            raise _RefusedError(TOO_LARGE, f"it is larger than max_body, {self._max_body} octets")

    def _check_again(self, request: web.BaseRequest, connection: Connection) -> None:
        """Raise if a stop or a reload has come since the request began, or it has been ended."""
        if self._is_closing or connection.is_closing():
            raise _RefusedError(*_STOPPING)
        if not self._admits(connection, request.headers.get("Authorization", "")):
            raise _RefusedError("revoked", "the token has left tokens_file")

    async def _read(
        self, request: web.BaseRequest, connection: Connection, upload: Upload
    ) -> bytearray:
        body, content = bytearray(), request.content
        while True:
            self._check_again(request, connection)
            try:
                while octets := content.read_nowait():
                    body += octets
            except (HttpProcessingError, web.RequestPayloadError):
                raise _RefusedError(*_NOT_HTTP) from None
            self._check_size(len(body))
            self._room.grow(upload, len(body))
            if content.is_eof():
                upload.is_complete = True
                return body
            if cast(_Parser, request.protocol).has_request:  # A chunk's framing is broken.
                raise _RefusedError(*_NOT_HTTP)
            left = SILENT_FOR + min(upload.moved_at, len(body) / SLOWEST) - upload.waited()
            if left <= 0:
                raise _RefusedError("too_slow", f"the body stalled after {len(body)} octets")
            await self._room.wait(upload)
            await connection.read_more(left)

    async def _unpack(self, packed: bytearray, encoding: str) -> bytes:
        if encoding == "identity":
            return bytes(packed)
        body = await self._worker.run(_try_unpack, packed, encoding, self._max_body)
        if isinstance(body, Refusal):
            raise _RefusedError(*body)
        return body


def _try_unpack(packed: bytearray, encoding: str, most: int) -> bytes | Refusal:
    """An exception that leaves a thread is part of a cycle. Its traceback would keep megabytes alive
    until the next collection, which is seldom."""
    try:
        return unpack(packed, encoding, most)
    except MalformedError as error:
        return Refusal(error.reason, str(error))


def _status_of(refusal: Refusal) -> HTTPStatus:
    if refusal.lacks_room:
        return HTTPStatus.SERVICE_UNAVAILABLE
    return _STATUSES.get(refusal.reason, HTTPStatus.BAD_REQUEST)


def _written(refusal: Refusal | None, *, is_last: bool, has_text: bool = True) -> bytes:
    status, text, headers = HTTPStatus.NO_CONTENT, b"", []
    if refusal:
        status = _status_of(refusal)
        text = f"{refusal.reason}: {refusal.cause}\n".encode(errors="replace")
        headers = ["Content-Type: text/plain", f"Content-Length: {len(text)}"]
    if status in _HEADERS:
        headers.append(_HEADERS[status])
    if is_last:
        headers.append("Connection: close")
    head = "\r\n".join([f"HTTP/1.1 {status.value} {status.phrase}", *headers, "", ""]).encode()
    return head + text if has_text else head
