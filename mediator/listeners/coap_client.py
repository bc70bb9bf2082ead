"""One GET over CoAP: retransmission and separate responses (RFC 7252), and blocks (RFC 7959).

aiocoap's own client is not used. It gathers blocks without a bound, and its DTLS needs a compiler.
"""

import asyncio
import contextlib
import os
import random
from collections.abc import Sequence
from urllib.parse import unquote

from mediator.listeners.links import Link
from mediator.listeners.network import ip_literal
from mediator.listeners.poll import PollError
from mediator.listeners.unpacking import TOO_LARGE
from mediator.notation.endpoint import Endpoint
from mediator.wire import coap_get
from mediator.wire.coap import MAX_BODY, Block
from mediator.wire.coap_get import Get, Response
from mediator.wire.errors import MalformedError

ACK_TIMEOUT, _ACK_RANDOM_FACTOR, _MAX_RETRANSMIT = 2.0, 1.5, 4
"""These are the transmission parameters of RFC 7252 section 4.8."""
_TRIES_IF_CHANGING = 3
_DISLIKES_ACCEPT = ("4.06", "4.15", "4.02", "4.00")
"""Only the first is the RFC's answer to an Accept that cannot be met, but small stacks differ."""
_REMEDIES = {
    "4.01": "the device wants a credential; try coaps://",
    "4.04": "check the URL's path; /.well-known/core may list the device's resources",
    "4.05": "this resource takes no GET",
}


def request_for(endpoint: Endpoint) -> Get:
    """Turn a URL into options, as RFC 7252 section 6.4 says."""
    path, _, query = endpoint.target.partition("?")
    segments = path.split("/")[1:] if path != "/" else []
    arguments = query.split("&") if query else []
    host = None if ip_literal(endpoint.host) else endpoint.host
    return Get(host, tuple(map(unquote, segments)), tuple(map(unquote, arguments)))


class Client:
    """Makes requests over one link, one at a time."""

    def __init__(self, link: Link) -> None:
        self._link, self._number = link, random.randrange(2**16)
        self._acknowledged: int | None = None
        """The last separate response had this Message ID."""

    async def get(self, request: Get, accepts: Sequence[int | None]) -> tuple[bytes, int | None]:
        """Return the body, and the first of `accepts` that the device has taken."""
        for accept in accepts:
            request = request._replace(accept=accept)
            response = await self._ask(request)
            if response.code not in _DISLIKES_ACCEPT:
                break
        for _ in range(_TRIES_IF_CHANGING):
            if (body := await self._gather(request, response)) is not None:
                return body, request.accept
            response = await self._ask(request)
        raise PollError("the resource keeps changing while its blocks are fetched")

    async def _gather(self, request: Get, response: Response) -> bytes | None:
        """Return None if the resource has changed between two blocks."""
        body, tag = b"", response.tag
        while True:
            _demand_content(request, response)
            if tag and response.tag and response.tag != tag:
                return None
            block = response.block or Block(0, more=False, exponent=0)
            is_short = block.more and len(response.payload) != block.size
            if block.exponent == 7 or is_short or block.number * block.size != len(body):
                raise MalformedError("bad_block", "a block has the wrong number or size")
            body += response.payload
            if max(len(body) + block.more, response.size) > MAX_BODY:
                raise MalformedError(TOO_LARGE, f"the body is larger than {MAX_BODY} octets")
            if not block.more:
                return body
            following = Block(block.number + 1, more=False, exponent=block.exponent)
            response = await self._ask(request._replace(block=following))

    async def _ask(self, request: Get) -> Response:
        """A device may first want proof that our address is not forged (RFC 9175 section 2.4)."""
        response = await self._exchange(request)
        if response.code == "4.01" and response.echo:
            return await self._exchange(request._replace(echo=response.echo))
        return response

    async def _exchange(self, request: Get) -> Response:
        """Wait for the response for however long it takes. The caller sets the limit."""
        self._number, token = (self._number + 1) % 2**16, os.urandom(4)
        datagram = coap_get.write_get(request, self._number, token)
        wait, response = ACK_TIMEOUT * random.uniform(1, _ACK_RANDOM_FACTOR), None
        for _ in range(1 + _MAX_RETRANSMIT):
            self._link.send(datagram)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait):
                    response = await self._hear(token)
                break
            wait *= 2
        while not response:
            response = await self._hear(token)
        return response

    async def _hear(self, token: bytes) -> Response | None:
        """Return the response, or None for an acknowledgement that says that it will follow."""
        while True:
            try:
                message = coap_get.read_response(await self._link.receive())
            except MalformedError as error:
                raise PollError(str(error)) from None
            is_ours = message.token == token and bool(message.code)
            if message.kind == "CON":
                if is_ours:
                    self._acknowledged = message.id
                is_expected = message.id == self._acknowledged
                self._link.send(coap_get.write_empty(message.id, is_expected=is_expected))
            elif message.kind != "NON" and message.id != self._number:
                continue
            elif message.kind == "RST":
                raise PollError("the device answers with a Reset; it may serve no requests")
            elif message.kind == "ACK" and not message.code:
                return None
            if is_ours:
                return message


def _demand_content(request: Get, response: Response) -> None:
    if response.critical:
        raise PollError(f"the answer has the critical option {response.critical}, which is unknown")
    if response.code.startswith("2."):
        return
    cause = f"the device answers {response.code} {response.phrase}".strip()
    said = response.payload[:80].decode(errors="replace")
    if said and said != response.phrase and not request.query:  # It may repeat a query's secret.
        cause += f": {said}"
    raise PollError(f"{cause}; {_REMEDIES[response.code]}" if response.code in _REMEDIES else cause)
