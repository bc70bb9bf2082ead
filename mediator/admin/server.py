"""The admin server: its parts put together, the page's files, and what every answer has in common."""

import asyncio
import logging
import ssl
from collections.abc import Callable
from pathlib import Path

from aiohttp import hdrs, web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from mediator.admin.access import Access, Guard
from mediator.admin.api import Api
from mediator.admin.compression import gzipped, pack_stream, pack_whole, wants_gzip
from mediator.admin.connections import Connections

_PAGE = Path(__file__).with_name("page")
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class AdminServer:
    """Serves the page and the API's routes to those whom its `Access` lets in.

    It is given the function that reports trouble, since that knows of meters, as this package must not.
    """

    def __init__(
        self, api: Api, host: str, port: int, access: Access, report: Callable[..., object]
    ) -> None:
        self.api, self.port, self._host, self._report = api, port, host, report
        self._guard = Guard(access, report, self._note_entry)
        self._runner: web.AppRunner | None = None
        self._connections: Connections | None = None

    async def start(self) -> None:
        """Raises OSError."""
        app = web.Application(middlewares=[pack_whole, self._guard.answer])
        app.on_response_prepare.extend([_add_headers, pack_stream])
        app.router.add_routes(await asyncio.to_thread(_read_page))
        app.router.add_routes(self.api.routes())
        logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
        await self._runner.setup()
        assert self._runner.server
        self._connections = Connections(self._runner.server, self._tls_context, self._report)
        self.port = await self._connections.listen(self._host, self.port)

    def change_access(self, access: Access) -> None:
        """This holds from the next request on. A renewed certificate ends no connection."""
        if self._connections and not access.honours(self._guard.access):
            self._connections.end_all()
        self._guard.access = access

    async def stop(self) -> None:
        if self._runner and self._connections:
            self._connections.stop_listening()
            await self._runner.cleanup()
            self._connections.end_all()
        self._runner = self._connections = None

    def _tls_context(self) -> ssl.SSLContext | None:
        tls = self._guard.access.tls
        return tls.context if tls else None

    def _note_entry(self, request: web.Request) -> None:
        if self._connections and (sock := request.get_extra_info("socket")):
            self._connections.let_in(sock.fileno())


def _read_page() -> list[web.RouteDef]:
    """Read and pack all the page's files at once, so that no request has to wait for that."""
    routes = []
    for path in _PAGE.iterdir():
        if kind := _MEDIA_TYPES.get(path.suffix):
            route = "/" + path.name.removesuffix("index.html")
            routes.append(web.get(route, _serving(path.read_bytes(), kind)))
    return routes


def _serving(plain: bytes, kind: str) -> Handler:
    packed = gzipped(plain)

    async def serve(request: web.Request) -> web.Response:
        response = web.Response(body=plain, content_type=kind, charset="utf-8")
        if wants_gzip(request):
            response.body, response.headers[hdrs.CONTENT_ENCODING] = packed, "gzip"
        return response

    return serve


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A client that sends no HTTP gets its 400, and cannot fill the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
