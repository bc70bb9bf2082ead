"""The admin server: its socket, the page's files, and what every answer has in common."""

import asyncio
import logging
from pathlib import Path

from aiohttp import hdrs, web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from mediator.admin.api import Api
from mediator.admin.compression import gzipped, pack_stream, pack_whole, wants_gzip

_PAGE = Path(__file__).with_name("page")
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class AdminServer:
    def __init__(self, api: Api, host: str, port: int) -> None:
        self.api, self.port, self._host = api, port, host
        self._runner: web.AppRunner | None = None

    async def start(self) -> None:
        app = web.Application(middlewares=[pack_whole])
        app.on_response_prepare.extend([_add_headers, pack_stream])
        app.router.add_routes(await asyncio.to_thread(_read_page))
        app.router.add_routes(self.api.routes())
        logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
        await self._runner.setup()
        await web.TCPSite(self._runner, self._host, self.port).start()
        self.port = self._runner.addresses[0][1]

    async def stop(self) -> None:
        if self._runner:
            await self._runner.cleanup()
        self._runner = None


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
