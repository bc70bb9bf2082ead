"""The admin server: its socket, the page's files, and what every answer has in common."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from mediator.admin.api import Api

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
        app = web.Application()
        app.on_response_prepare.append(_add_headers)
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
    """Read all the page's files at once, so that no request has to wait for the disk."""
    routes = []
    for path in _PAGE.iterdir():
        if kind := _MEDIA_TYPES.get(path.suffix):
            route = "/" + path.name.removesuffix("index.html")
            routes.append(web.get(route, _serving(path.read_text("utf-8"), kind)))
    return routes


def _serving(text: str, kind: str) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def serve(_: web.Request) -> web.Response:
        return web.Response(text=text, content_type=kind)

    return serve


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A client that sends no HTTP gets its 400, and cannot fill the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
