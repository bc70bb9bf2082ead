"""CoAP (RFC 7252) as a carrier of messages. aiocoap reads and writes the octets."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from aiocoap import Message
from aiocoap.error import UnparsableMessage
from aiocoap.numbers import ContentFormat, OptionNumber
from aiocoap.numbers.codes import Code
from aiocoap.numbers.types import Type

from mediator.wire.errors import MalformedError

CHANGED, CONTINUE = Code.CHANGED, Code.CONTINUE
BAD_REQUEST, INCOMPLETE = Code.BAD_REQUEST, Code.REQUEST_ENTITY_INCOMPLETE
FAILED, UNAVAILABLE = Code.INTERNAL_SERVER_ERROR, Code.SERVICE_UNAVAILABLE
MAX_BODY = 16 * 1024

_HEADER, _LONGEST_TOKEN = 4, 8
_LONGEST_START = 512
"""A request may have so many octets before its payload. Thousands of options would hold up the
loop."""
_RESOURCE = {3, 7, 11, 15, 292}  # Uri-Host, -Port, -Path and -Query; Request-Tag
_UNDERSTOOD = {*_RESOURCE, 17, 23, 27}  # Accept, Block2, Block1
_PROXY = {35, 39}


class Block(NamedTuple):
    """RFC 7959 section 2.2."""

    number: int
    more: bool
    exponent: int

    @property
    def size(self) -> int:
        return 16 << self.exponent


class Request(NamedTuple):
    is_confirmable: bool
    id: int
    token: bytes
    payload: bytes = b""
    block: Block | None = None
    resource: bytes = b""
    """The blocks of one body have this in common."""
    unwanted: int = 0
    """This is the No-Response option of RFC 7967."""


class RefusedError(MalformedError):
    """A request that gets an error code."""

    def __init__(self, request: Request, code: int, reason: str, cause: str) -> None:
        super().__init__(reason, cause)
        self.request, self.code = request, code


class NoRequestError(MalformedError):
    def __init__(self, cause: str, reset: bytes = b"") -> None:
        super().__init__("not_coap", cause)
        self.reset = reset
        """If it gets an answer, this is that."""


def too_large(request: Request) -> RefusedError:
    cause = f"the body is larger than {MAX_BODY} octets"
    return RefusedError(request, Code.REQUEST_ENTITY_TOO_LARGE, "too_large", cause)


def known_numbers() -> list[dict[Any, Any]]:
    """Return the tables in which aiocoap's enumerations keep their members. It has no public way
    to remove one, so this reads a private name. A test fails if that changes."""
    return [each._value2member_map_ for each in (OptionNumber, ContentFormat)]


_MEMBERS = [(members, len(members)) for members in known_numbers()]


@contextlib.contextmanager
def forgetting() -> Iterator[None]:
    """Remove the unknown numbers that aiocoap meets meanwhile, or it would keep them for ever."""
    try:
        yield
    finally:
        for members, known in _MEMBERS:
            while len(members) > known:
                members.popitem()


def encode(kind: int, code: int, number: int, token: bytes = b"", **content: Any) -> bytes:
    message = Message(code=code, **content)
    message.mtype, message.mid, message.token = kind, number, token
    return bytes(message.encode())


def _reset(header: Message) -> bytes:
    return encode(Type.RST, Code.EMPTY, header.mid) if header.mtype == Type.CON else b""


def read_request(datagram: bytes, formats: Sequence[int] = (42,)) -> Request | bytes:
    """Return a POST that has one of these Content-Formats or none, or else the answer to an empty
    message. Raises RefusedError or NoRequestError."""
    try:
        header = Message.decode(datagram[:_HEADER])
    except UnparsableMessage:
        cause = "this is not CoAP; plain messages go to a udp:// or dtls:// listener"
        raise NoRequestError(cause) from None
    is_confirmable, length = header.mtype == Type.CON, datagram[0] & 0x0F
    if header.code == Code.EMPTY and len(datagram) == _HEADER:
        return _reset(header)  # It is a ping, or from a mote that did not want our last answer.
    if header.mtype not in (Type.CON, Type.NON) or not header.code.is_request():
        raise NoRequestError("this is no request", _reset(header))
    request = Request(is_confirmable, header.mid, datagram[_HEADER : _HEADER + length])
    if not len(request.token) == length <= _LONGEST_TOKEN:
        raise NoRequestError("the token is cut short, or longer than 8 octets", _reset(header))
    start = datagram[:_LONGEST_START]
    with forgetting():
        try:
            message = Message.decode(start)
        except UnicodeDecodeError:
            raise _bad_option(request, "a text option is not UTF-8") from None
        except UnparsableMessage as error:
            if start == datagram:
                raise NoRequestError(
                    f"the options are malformed: {error}", _reset(header)
                ) from None
            message = None
        if start != datagram and not (message and message.payload):
            raise _bad_option(request, f"the options are longer than {_LONGEST_START} octets")
        return _post(request, message, datagram[len(start) - len(message.payload) :], formats)


def _bad_option(request: Request, cause: str) -> MalformedError:
    if not request.is_confirmable:  # section 5.4.1
        return NoRequestError(cause)
    return RefusedError(request, Code.BAD_OPTION, "bad_request", cause)


def _post(request: Request, message: Message, payload: bytes, formats: Sequence[int]) -> Request:
    options, listed = message.opt, list(message.opt.option_list())
    request = request._replace(unwanted=options.no_response or 0)
    numbers = {int(each.number) for each in listed}
    if numbers & _PROXY:
        raise RefusedError(request, Code.PROXYING_NOT_SUPPORTED, "not_a_post", "this is no proxy")
    if critical := [number for number in numbers - _UNDERSTOOD if number & 1]:
        raise _bad_option(request, f"the critical option {min(critical)} is not known")
    if options.block1 and options.block1.block_number >= 2**20:
        raise _bad_option(request, "the Block1 option is too long")
    if message.code != Code.POST:
        cause = f"the method is {message.code}, and must be POST"
        raise RefusedError(request, Code.METHOD_NOT_ALLOWED, "not_a_post", cause)
    if options.content_format is not None and options.content_format not in formats:
        cause = f"the Content-Format must be {' or '.join(map(str, formats))}, or absent"
        raise RefusedError(request, Code.UNSUPPORTED_CONTENT_FORMAT, "bad_request", cause)
    if max(len(payload), options.size1 or 0) > MAX_BODY:
        raise too_large(request)
    if not options.block1:
        return request._replace(payload=payload)
    block = Block(*options.block1)
    if (
        block.exponent == 7
        or len(payload) > block.size
        or (block.more and len(payload) < block.size)
    ):
        cause = "the payload does not have the size that Block1 gives"
        raise RefusedError(request, BAD_REQUEST, "bad_request", cause)
    resource = [(int(each.number), each.encode()) for each in listed if each.number in _RESOURCE]
    return request._replace(payload=payload, block=block, resource=repr(resource).encode())


def write_answer(request: Request, code: int, number: int, reason: str = "") -> bytes:
    """`number` is the Message ID for an answer that is no acknowledgement. It may be nothing."""
    if request.unwanted & (1 << (code >> 5) - 1):
        return encode(Type.ACK, Code.EMPTY, request.id) if request.is_confirmable else b""
    content: dict[str, Any] = {"payload": reason.encode()}
    if request.block and code in (CHANGED, CONTINUE):
        content["block1"] = request.block
    if code == Code.REQUEST_ENTITY_TOO_LARGE:
        content["size1"] = MAX_BODY
    kind, number = (Type.ACK, request.id) if request.is_confirmable else (Type.NON, number)
    return encode(kind, code, number, request.token, **content)


def write_post(number: int, payload: bytes) -> bytes:
    """Write a confirmable POST."""
    return encode(Type.CON, Code.POST, number, payload=payload)


def read_answer(datagram: bytes) -> tuple[int, str | None] | None:
    """Return the Message ID that it answers and what went wrong, or None if it is no such
    answer."""
    with contextlib.suppress(UnparsableMessage, UnicodeDecodeError), forgetting():
        message = Message.decode(datagram)
        if message.mtype == Type.RST:
            return message.mid, "Reset"
        if message.mtype == Type.ACK:
            is_taken = message.code == Code.EMPTY or message.code.is_successful()
            said = f"{message.code} {message.payload.decode(errors='replace')}".strip()
            return message.mid, None if is_taken else said
    return None
