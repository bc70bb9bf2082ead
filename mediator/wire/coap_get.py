"""A CoAP GET (RFC 7252) and what may come back. aiocoap reads and writes the octets."""

from typing import NamedTuple

from aiocoap import Message
from aiocoap.error import UnparsableMessage
from aiocoap.numbers.codes import Code
from aiocoap.numbers.types import Type

from mediator.wire.coap import Block, encode, forgetting
from mediator.wire.errors import MalformedError

_BLOCK2 = 23
_LONGEST_START = 512
"""A response may have so many octets before its payload. Thousands of options would hold up the
loop."""


class Get(NamedTuple):
    host: str | None
    path: tuple[str, ...]
    query: tuple[str, ...]
    accept: int | None = None
    block: Block | None = None
    echo: bytes | None = None


class Response(NamedTuple):
    kind: str
    """This is CON, NON, ACK or RST."""
    id: int
    token: bytes
    code: str
    """This is like 2.05. It is empty if the message is no response."""
    phrase: str
    payload: bytes
    block: Block | None
    size: int
    """The whole body has so many octets, or this is 0."""
    tag: bytes | None
    echo: bytes | None
    critical: int | None
    """This option must be understood, and is not."""


def write_get(request: Get, number: int, token: bytes) -> bytes:
    """Write a confirmable GET."""
    options = {
        "uri_host": request.host,
        "uri_path": request.path,
        "uri_query": request.query,
        "accept": request.accept,
        "block2": request.block,
        "echo": request.echo,
    }
    given = {name: value for name, value in options.items() if value is not None}
    return encode(Type.CON, Code.GET, number, token, **given)


def write_empty(number: int, *, is_expected: bool) -> bytes:
    """Acknowledge a confirmable message, or reject it with a Reset."""
    return encode(Type.ACK if is_expected else Type.RST, Code.EMPTY, number)


def read_response(datagram: bytes) -> Response:
    """Raises MalformedError."""
    start = datagram[:_LONGEST_START]
    with forgetting():
        try:
            message = Message.decode(start)
        except (UnparsableMessage, UnicodeDecodeError):
            raise MalformedError("not_coap", "the answer is not CoAP; check the port") from None
        if start != datagram and not message.payload:
            cause = f"the answer's options are longer than {_LONGEST_START} octets"
            raise MalformedError("not_coap", cause)
        options, code = message.opt, message.code
        numbers = {int(each.number) for each in options.option_list()} - {_BLOCK2}
        return Response(
            kind=message.mtype.name,
            id=message.mid,
            token=message.token,
            code=code.dotted if code.is_response() else "",
            phrase=str(code).partition(" ")[2],
            payload=datagram[len(start) - len(message.payload) :],
            block=Block(*options.block2) if options.block2 else None,
            size=options.size2 or 0,
            tag=options.etag,
            echo=options.echo,
            critical=min((each for each in numbers if each & 1), default=None),
        )
