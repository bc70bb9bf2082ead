"""Gzip for the clients that ask for it.

aiohttp's own compression overlooks q-values, prefers deflate, and must be turned on by each route.
Here a middleware packs whole answers, and a hook packs those that are sent as they are made.
"""

import asyncio
import re
import zlib

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

_SMALLEST = 256
"""Below so many octets, gzip saves hardly more than its header and trailer cost."""
_LARGEST_ON_LOOP = 16 * 1024
"""Packing so many octets takes less time than handing them to a thread."""
_CODING = re.compile(r"\s*([\w*-]+)\s*(?:;\s*q\s*=\s*(\d+\.?\d*|\.\d+)\s*)?", re.ASCII)


def gzipped(body: bytes) -> bytes:
    return zlib.compress(body, wbits=16 + zlib.MAX_WBITS)


def wants_gzip(request: web.Request) -> bool:
    """Follow RFC 9110, section 12.5.3, but send no gzip to a client that names no coding."""
    items = ",".join(request.headers.getall(hdrs.ACCEPT_ENCODING, ())).lower().split(",")
    codings = filter(None, map(_CODING.fullmatch, items))
    weights = {each[1].removeprefix("x-"): float(each[2] or 1) for each in codings}
    weight = weights.get("gzip", weights.get("*", 0))
    return weight > 0 and weight >= weights.get("identity", 0)


@web.middleware
async def pack_whole(request: web.Request, handler: Handler) -> web.StreamResponse:
    response = await handler(request)
    if not isinstance(response, web.Response) or not _may_pack(request, response):
        return response
    body = response.body
    if not isinstance(body, bytes) or len(body) < _SMALLEST:
        return response
    if len(body) > _LARGEST_ON_LOOP:
        response.body = await asyncio.to_thread(gzipped, body)
    else:
        response.body = gzipped(body)
    response.headers[hdrs.CONTENT_ENCODING] = "gzip"
    return response


async def pack_stream(request: web.Request, response: web.StreamResponse) -> None:
    """This is for `on_response_prepare`, since a stream has begun before a middleware sees it.

    The writer packs large chunks in a thread. It adds gzip's trailer only at an orderly end, so a
    stream that is aborted does not unpack as a whole one.
    """
    response.headers.add(hdrs.VARY, hdrs.ACCEPT_ENCODING)
    is_stream = not isinstance(response, web.Response) and response.content_length is None
    if is_stream and _may_pack(request, response):
        response.headers[hdrs.CONTENT_ENCODING] = "gzip"
        if request.method != hdrs.METH_HEAD:
            request.writer.enable_compression("gzip")


def _may_pack(request: web.Request, response: web.StreamResponse) -> bool:
    return hdrs.CONTENT_ENCODING not in response.headers and wants_gzip(request)
