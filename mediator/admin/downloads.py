"""Answers of any size, sent as they are made."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence

from aiohttp import web

Asked = Mapping[str, Sequence[str]]
"""This has the values of each parameter, by its name in a URL."""
Answer = tuple[str, AsyncGenerator[bytes, None]]
"""It is a media type and chunks, of which some may be empty. Making it, or a chunk, raises ValueError
if the query is wrong, LookupError if that finds nothing, and OSError if the store fails."""
_Make = Callable[[Asked], Answer]

_AT_ONCE = 3
"""Each answer under way takes up to about 15 MB, so further requests wait."""
_PATIENCE = 60
"""A client that takes nothing for so many seconds loses its place."""


def asked_in(request: web.Request) -> Asked:
    return {key: request.query.getall(key) for key in request.query}


class Downloads:
    def __init__(self) -> None:
        self._places = asyncio.Semaphore(_AT_ONCE)

    async def serve(self, request: web.Request, make: _Make) -> web.StreamResponse:
        response = web.StreamResponse()
        try:
            async with self._places:
                await self._send(request, response, make)
        except (ValueError, LookupError, OSError) as error:
            if not response.prepared:
                status = {ValueError: 400, LookupError: 404}
                found = (code for kind, code in status.items() if isinstance(error, kind))
                return web.json_response({"error": str(error)}, status=next(found, 503))
            if request.transport:  # The client must not take a part for the whole.
                request.transport.abort()
        return response

    async def _send(self, request: web.Request, response: web.StreamResponse, make: _Make) -> None:
        media_type, chunks = make(asked_in(request))
        response.headers["Content-Type"] = media_type
        async with contextlib.aclosing(chunks):
            async for chunk in chunks:
                if request.transport is None:
                    raise ConnectionResetError("the client has gone")
                if chunk:
                    await response.prepare(request)
                    async with asyncio.timeout(_PATIENCE):
                        await response.write(chunk)
