"""The routes that answer with data: health, the metrics, and what the page asks for."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from typing import Any, Protocol

from aiohttp import web

from mediator.admin import metrics
from mediator.admin.readings import GetPast, Readings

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


class Api:
    def __init__(self, source: Source, past: GetPast) -> None:
        self.per_meter_metrics = self.reading_metrics = False
        self._source, self._readings = source, Readings(past)
        self._one_at_a_time = asyncio.Lock()  # each of these walks through every meter

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/healthz", self._health),
            web.get("/metrics", self._metrics),
            web.get("/api/status", self._status),
            web.get("/api/meters", self._meters),
            web.get("/api/meter", self._meter),
            web.get("/api/readings", self._readings.serve, allow_head=False),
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
