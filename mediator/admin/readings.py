"""`GET /api/readings`: an answer of any size, sent as it is made."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence

from aiohttp import web

Export = Callable[[Mapping[str, Sequence[str]]], tuple[str, AsyncGenerator[bytes, None]]]
"""Given a query, it returns a media type and chunks, of which some may be empty. It or they raise
ValueError if the query is wrong, LookupError if it finds nothing, and OSError if the store fails."""

_AT_ONCE = 3
"""Each answer under way takes up to about 15 MB, so further requests wait."""
_PATIENCE = 60
"""A client that takes nothing for so many seconds loses its place."""


class Readings:
    def __init__(self, export: Export) -> None:
        self._export, self._places = export, asyncio.Semaphore(_AT_ONCE)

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
        media_type, chunks = self._export({key: request.query.getall(key) for key in request.query})
        response.headers["Content-Type"] = media_type
        async with contextlib.aclosing(chunks):
            async for chunk in chunks:
                if request.transport is None:
                    raise ConnectionResetError("the client has gone")
                if chunk:
                    await response.prepare(request)
                    async with asyncio.timeout(_PATIENCE):
                        await response.write(chunk)
