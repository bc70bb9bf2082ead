"""The routes that answer with data: health, the metrics, and what the page asks for."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping
from typing import Any, Protocol

from aiohttp import web

from mediator.admin import metrics
from mediator.admin.downloads import Answer, Asked, Downloads, asked_in

_LARGEST_PAGE = 1000
_CSV = "text/csv; charset=utf-8; header=present"


class Meters(Protocol):
    def rows(self) -> AsyncIterator[dict[str, Any]]: ...

    async def details(self, key: str) -> dict[str, Any] | None: ...

    async def current_tags(self) -> list[tuple[str, str, Mapping[str, str]]]: ...

    async def current_readings(self) -> list[tuple[str, str, str, float]]: ...


class Search(Protocol):
    """Its methods raise ValueError if the query is wrong."""

    async def page(self, asked: Asked, offset: int, limit: int) -> dict[str, Any]: ...

    async def sheet(self, asked: Asked) -> AsyncGenerator[bytes, None]: ...

    async def tags(self) -> dict[str, list[str]]: ...


class Past(Protocol):
    """The history."""

    def readings(self, asked: Asked) -> Answer: ...

    def series(self, asked: Asked) -> Answer: ...


class Source(Protocol):
    @property
    def search(self) -> Search: ...

    @property
    def meters(self) -> Meters: ...

    async def health(self) -> dict[str, Any]: ...

    async def snapshot(self) -> dict[str, Any]: ...


class Api:
    def __init__(self, source: Source, past: Callable[[], Past]) -> None:
        """`past` raises LookupError if no history is kept."""
        self.per_meter_metrics = self.reading_metrics = False
        self._source, self._past = source, past
        self._downloads, self._plots = Downloads(), Downloads()
        """Long downloads must not keep the plots waiting."""
        # These requests walk through every meter. Someone waits for a search, so it has its own turn.
        self._one_at_a_time, self._one_search = asyncio.Lock(), asyncio.Lock()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/healthz", self._health),
            web.get("/metrics", self._metrics),
            web.get("/api/status", self._status),
            web.get("/api/meters", self._meters),
            web.get("/api/meter", self._meter),
            web.get("/api/meters.csv", self._sheet, allow_head=False),
            web.get("/api/tags", self._tags),
            web.get("/api/readings", self._readings, allow_head=False),
            web.get("/api/series", self._series, allow_head=False),
        ]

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
        try:
            offset = _number(request, "offset", 0, 2**31)
            limit = _number(request, "limit", 100, _LARGEST_PAGE)
            async with self._one_search:
                if request.transport is None:  # Whoever types a search gives up on each letter's.
                    raise web.HTTPRequestTimeout
                page = await self._source.search.page(asked_in(request), offset, limit)
        except ValueError as error:
            return web.json_response({"error": str(error)}, status=400)
        return web.json_response(page)

    async def _tags(self, _: web.Request) -> web.Response:
        async with self._one_search:
            return web.json_response(await self._source.search.tags())

    async def _sheet(self, request: web.Request) -> web.StreamResponse:
        async def chunks(asked: Asked) -> AsyncGenerator[bytes, None]:
            async with self._one_search:
                lines = await self._source.search.sheet(asked)
            async for each in lines:
                yield each

        return await self._downloads.serve(request, lambda asked: (_CSV, chunks(asked)))

    async def _readings(self, request: web.Request) -> web.StreamResponse:
        return await self._downloads.serve(request, lambda asked: self._past().readings(asked))

    async def _series(self, request: web.Request) -> web.StreamResponse:
        return await self._plots.serve(request, lambda asked: self._past().series(asked))


def _number(request: web.Request, name: str, default: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isdecimal() and len(text) < 12 and int(text) <= most):
        raise ValueError(f"{name} must be a whole number from 0 to {most}")
    return int(text)
