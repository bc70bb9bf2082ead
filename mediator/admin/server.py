"""The admin server's routes."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from pathlib import Path
from typing import Any, Protocol

from aiohttp import web
from aiohttp.http import HttpProcessingError

from mediator.admin import metrics
from mediator.admin.readings import Export, Readings

_PAGE = Path(__file__).with_name("page")
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_LARGEST_PAGE = 1000


class Meters(Protocol):
    async def page(
        self, search: str, sort: str, descending: bool, offset: int, limit: int
    ) -> dict[str, Any]: ...

    def rows(self) -> AsyncIterator[dict[str, Any]]: ...

    async def details(self, key: str) -> dict[str, Any] | None: ...

    async def current_tags(self) -> list[tuple[str, str, Mapping[str, str]]]: ...

    async def current_readings(self) -> list[tuple[str, str, str, float]]: ...


class Source(Protocol):
    @property
    def meters(self) -> Meters: ...

    async def health(self) -> dict[str, Any]: ...

    async def snapshot(self) -> dict[str, Any]: ...


class AdminServer:
    def __init__(self, source: Source, export: Export, host: str, port: int) -> None:
        self.port = port
        self.per_meter_metrics = self.reading_metrics = False
        self._source, self._host = source, host
        self._readings = Readings(export)
        self._runner: web.AppRunner | None = None
        self._one_at_a_time = asyncio.Lock()  # each of these walks through every meter

    async def start(self) -> None:
        app = web.Application()
        app.on_response_prepare.append(_add_headers)
        app.router.add_routes(await asyncio.to_thread(_read_page))
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/api/status", self._status)
        app.router.add_get("/api/meters", self._meters)
        app.router.add_get("/api/meter", self._meter)
        app.router.add_get("/api/readings", self._readings.serve, allow_head=False)
        logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
        await self._runner.setup()
        await web.TCPSite(self._runner, self._host, self.port).start()
        self.port = self._runner.addresses[0][1]

    async def stop(self) -> None:
        if self._runner:
            await self._runner.cleanup()
        self._runner = None

    async def _health(self, _: web.Request) -> web.Response:
        health = await self._source.health()
        return web.json_response(health, status=503 if health["status"] == "failing" else 200)

    async def _status(self, _: web.Request) -> web.Response:
        async with self._one_at_a_time:
            return web.json_response(await self._source.snapshot())

    async def _metrics(self, _: web.Request) -> web.Response:
        async with self._one_at_a_time:
            meters = (
                [row async for row in self._source.meters.rows()]
                if self.per_meter_metrics
                else None
            )
            readings = (
                await self._source.meters.current_readings() if self.reading_metrics else None
            )
            tags = []
            if self.per_meter_metrics or self.reading_metrics:
                tags = await self._source.meters.current_tags()
            status = await self._source.snapshot()
            body = await asyncio.to_thread(metrics.render, status, meters, readings, tags)
        return web.Response(
            body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        )

    async def _meter(self, request: web.Request) -> web.Response:
        async with self._one_at_a_time:
            meter = await self._source.meters.details(request.query.get("key", ""))
        return web.json_response(
            meter or {"error": "no meter has this key"}, status=200 if meter else 404
        )

    async def _meters(self, request: web.Request) -> web.Response:
        query = request.query
        try:
            offset, limit = (
                _number(request, "offset", 0, 2**31),
                _number(request, "limit", 100, _LARGEST_PAGE),
            )
            if (order := query.get("order", "asc")) not in ("asc", "desc"):
                raise ValueError("order must be asc or desc")
            async with self._one_at_a_time:
                page = await self._source.meters.page(
                    query.get("q", "").strip(),
                    query.get("sort", "state"),
                    order == "desc",
                    offset,
                    limit,
                )
        except ValueError as error:
            return web.json_response({"error": str(error)}, status=400)
        return web.json_response(page)


def _number(request: web.Request, name: str, default: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isdecimal() and len(text) < 12 and int(text) <= most):
        raise ValueError(f"{name} must be a whole number from 0 to {most}")
    return int(text)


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
