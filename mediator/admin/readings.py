"""`GET /api/readings`: an answer of any size, sent as it is made."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from typing import Protocol

from aiohttp import web

Asked = Mapping[str, Sequence[str]]


class Past(Protocol):
    """The history. It and its chunks raise ValueError if the query is wrong, LookupError if that
    finds nothing, and OSError if the store fails."""

    def readings(self, asked: Asked) -> tuple[str, AsyncGenerator[bytes, None]]:
        """Return a media type and chunks, of which some may be empty."""


GetPast = Callable[[], Past]
"""It raises LookupError if no history is kept."""

_AT_ONCE = 3
"""Each answer under way takes up to about 15 MB, so further requests wait."""
_PATIENCE = 60
"""A client that takes nothing for so many seconds loses its place."""


class Readings:
    def __init__(self, past: GetPast) -> None:
        self._past, self._places = past, asyncio.Semaphore(_AT_ONCE)

    async def serve(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse()
        try:
            async with self._places:
                await self._send(request, response)
        except (ValueError, LookupError, OSError) as error:
            if not response.prepared:
                status = {ValueError: 400, LookupError: 404}
                found = (code for kind, code in status.items() if isinstance(error, kind))
                return web.json_response({"error": str(error)}, status=next(found, 503))
            if request.transport:  # The client must not take a part for the whole.
                request.transport.abort()
        return response

    async def _send(self, request: web.Request, response: web.StreamResponse) -> None:
        media_type, chunks = self._past().readings(
            {key: request.query.getall(key) for key in request.query}
        )
        response.headers["Content-Type"] = media_type
        async with contextlib.aclosing(chunks):
            async for chunk in chunks:
                if request.transport is None:
                    raise ConnectionResetError("the client has gone")
                if chunk:
                    await response.prepare(request)
                    async with asyncio.timeout(_PATIENCE):
                        await response.write(chunk)
