"""One GET over HTTP, on a connection of its own.

No cause repeats the words of aiohttp or the server's body, for they may hold the URL's query.
"""

import contextlib
import os
import re
import socket
import ssl
from collections.abc import Mapping
from dataclasses import replace
from http import HTTPStatus
from urllib.parse import quote

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult
from yarl import URL

from mediator import __version__
from mediator.listeners.poll import PollError
from mediator.listeners.unpacking import DECODERS, TOO_LARGE, unpack
from mediator.notation.endpoint import Endpoint
from mediator.system.causes import in_words
from mediator.system.sockets import look_up
from mediator.system.worker import in_thread
from mediator.wire.errors import MalformedError

_HEADERS = {"User-Agent": f"tinyipfix-mediator/{__version__}", "Accept-Encoding": "gzip"}
_REMEDIES = {
    401: "check the token or the login",
    403: "check what the token or the user may do",
    404: "check the URL's path",
    405: "this resource takes no GET",
}


class _Resolver(AbstractResolver):
    """aiohttp's own resolver has a small pool of threads, which a few dead names would fill."""

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        return [
            ResolveResult(hostname=host, host=address[0], port=port, family=kind, proto=0, flags=0)
            for kind, address in await look_up(host, port)
        ]

    async def close(self) -> None:
        """It holds nothing."""


async def get(
    endpoint: Endpoint,
    headers: Mapping[str, str],
    most: int,
    tls: ssl.SSLContext | None = None,
    server_name: str | None = None,
) -> bytes:
    """Return a body of at most `most` octets. Raises PollError or MalformedError."""
    target = quote(endpoint.target, safe="%/?&=:@!$'()*+,;[]")
    url = URL(replace(endpoint, target=target).in_full, encoded=True)
    if "%" in endpoint.host:  # Our interface's name means nothing to the device.
        headers = {**headers, "Host": f"[{endpoint.host.partition('%')[0]}]:{endpoint.port}"}
    try:
        async with (
            aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(
                    ssl=tls or True, resolver=_Resolver(), use_dns_cache=False, force_close=True
                ),
                headers={**_HEADERS, **headers},
                cookie_jar=aiohttp.DummyCookieJar(),
                timeout=aiohttp.ClientTimeout(total=None),
                auto_decompress=False,
            ) as client,
            client.get(url, allow_redirects=False, server_hostname=server_name) as response,
        ):
            _demand_success(response)
            body = await _read(response, most)
    except aiohttp.ClientConnectorCertificateError as error:
        raise PollError(in_words(error.certificate_error)) from None
    except aiohttp.ClientConnectorError as error:
        raise PollError(_why_not_connected(error.os_error)) from None
    except aiohttp.ClientPayloadError:
        raise PollError("the answer's body is cut short") from None
    except aiohttp.ClientError:
        cause = "the device gives no valid HTTP answer; check the port, http or https, and tls.cert"
        raise PollError(cause) from None
    encoding = response.headers.get("Content-Encoding", "").strip().lower()
    if encoding in ("", "identity"):
        return body
    if encoding not in DECODERS:
        raise MalformedError("bad_packing", "the Content-Encoding is neither gzip nor xz")
    return await in_thread(unpack, body, encoding, most)


def _why_not_connected(error: OSError) -> str:
    """asyncio's own loop puts words of its own in place of the system's, which have a remedy."""
    if error.errno and not isinstance(error, ssl.SSLError | socket.gaierror):
        error = OSError(error.errno, os.strerror(error.errno))
    return in_words(error)


def _demand_success(response: aiohttp.ClientResponse) -> None:
    status = response.status
    if 200 <= status < 300:
        return
    cause = f"the device answers HTTP {status}"
    with contextlib.suppress(ValueError):
        cause += f" {HTTPStatus(status).phrase}"
    if 300 <= status < 400 and (location := response.headers.get("Location")):
        place = re.sub(r"//[^/]*@", "//", re.split(r"[?#;]|%3[Ff]", location)[0])
        cause += f": it redirects to {place}, which is not followed; if that is right, poll that"
    raise PollError(f"{cause}; {_REMEDIES[status]}" if status in _REMEDIES else cause)


async def _read(response: aiohttp.ClientResponse, most: int) -> bytes:
    body = bytearray()
    while max(len(body), response.content_length or 0) <= most:
        if not (octets := await response.content.readany()):
            return bytes(body)
        body += octets
    raise MalformedError(TOO_LARGE, f"the body is larger than max_body, {most} octets")
