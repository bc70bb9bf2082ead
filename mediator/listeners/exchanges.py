"""What a CoAP listener remembers: its answers, and the blocks of bodies that are not complete.

aiocoap's own server has no bound on either. And it knows a retransmission by its Message ID alone,
so it would acknowledge the new readings of a mote that has rebooted, and drop them.
"""

import hashlib
import itertools
import secrets
import time
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from mediator.listeners.answering import Arrival, Send
from mediator.listeners.base import Receipt, Sink
from mediator.wire import coap

T = TypeVar("T")

_LIFETIME = 247
"""EXCHANGE_LIFETIME of RFC 7252, in seconds."""
_NEAR = 64
"""Among Message IDs, which most motes count up."""
_ANSWERS, _BODIES, _WAITING = 50_000, 1000, 10_000


class _Recent(Generic[T]):
    def __init__(self, most: int) -> None:
        self._most = most
        self._items: OrderedDict[bytes, tuple[float, T]] = OrderedDict()

    def get(self, key: bytes) -> T | None:
        until, value = self._items.get(key, (0, None))
        return value if time.monotonic() < until else None

    def pop(self, key: bytes) -> T | None:
        value = self.get(key)
        self._items.pop(key, None)
        return value

    def put(self, key: bytes, value: T) -> None:
        now, items = time.monotonic(), self._items
        items.pop(key, None)
        while items and (len(items) >= self._most or next(iter(items.values()))[0] < now):
            items.popitem(last=False)
        items[key] = now + _LIFETIME, value


def _key(source: object, octets: bytes) -> bytes:
    return hashlib.blake2s(repr(source).encode() + octets, digest_size=16).digest()


class _Body(NamedTuple):
    octets: bytes
    id: int
    """The Message ID of its latest block."""
    rival: int | None = None
    """That of an unfinished body which it has replaced. Either this one's mote has rebooted, or this
    is a late block of a body that was given up; the next block shows which."""


class _Place(NamedTuple):
    """Of a block."""

    body: bytes
    at: int
    id: int
    more: bool


@dataclass(slots=True)
class _Answer:
    octets: bytes = b""
    """Nothing until it has been given."""
    place: _Place | None = None


def _is_soon_after(one: int, other: int) -> bool:
    return 0 < (one - other) % 2**16 <= _NEAR


class Exchange(NamedTuple):
    request: coap.Request
    answer: _Answer
    send: Send
    content: bytes = b""
    """A digest of its sender and its body."""


class Exchanges:
    def __init__(self, sink: Sink) -> None:
        self.waiting: list[tuple[Exchange, Receipt]] = []
        """Taken, and to be answered once that is safe."""
        self._sink = sink
        self._answers: _Recent[_Answer] = _Recent(_ANSWERS)
        self._bodies: _Recent[_Body] = _Recent(_BODIES)
        self._unsafe: _Recent[Receipt] = _Recent(_WAITING)
        """Bodies that are in memory, but got 5.03. Each try must not be another reading."""
        self._numbers = itertools.count(secrets.randbelow(2**16))

    def take(self, arrivals: Sequence[Arrival], *, is_last: bool) -> None:
        """At the last, what is confirmable is left to be sent again."""
        new = []
        for arrival in arrivals:
            if post := self._read(arrival, is_last):
                exchange, body = post
                if receipt := self._unsafe.get(exchange.content):
                    self.waiting.append((exchange, receipt))
                else:
                    new.append((exchange, arrival.sender, body))
        if not new:
            return
        exchanges, senders, bodies = zip(*new, strict=True)
        for exchange, verdict in zip(exchanges, self._sink.judge(senders, bodies), strict=True):
            if isinstance(verdict, str):
                self._answer(exchange, _code_for(verdict), verdict)
            else:
                self.waiting.append((exchange, verdict))

    def _read(self, arrival: Arrival, is_last: bool) -> tuple[Exchange, bytes] | None:
        """With its body, if that is complete and new."""
        key = _key(arrival.channel, arrival.content)
        known = self._answers.get(key)
        if known and not (known.place and self._serves_again(known.place)):
            if known.octets:
                arrival.answer(known.octets)
            return None
        answer = _Answer()
        try:
            request = coap.read_request(arrival.content)
            if isinstance(request, bytes):
                if request:
                    arrival.answer(request)
                return None
            if is_last and request.is_confirmable:
                return None
            if len(self.waiting) >= _WAITING:
                cause = "requests come faster than the store takes them"
                raise coap.RefusedError(request, coap.UNAVAILABLE, "request_limit", cause)
            if block := request.block:
                where = _key(arrival.channel, request.resource), block.number * block.size
                answer.place = _Place(*where, request.id, block.more)
            body = self._body(answer.place, request) if answer.place else request.payload
        except coap.NoRequestError as error:
            self._sink.reject(arrival.sender[0], error.reason, error)
            if error.reset:
                arrival.answer(error.reset)
            return None
        except coap.RefusedError as error:
            self._sink.reject(arrival.sender[0], error.reason, error)
            self._answer(Exchange(error.request, answer, arrival.answer), error.code, error.reason)
            return None
        exchange = Exchange(request._replace(payload=b"", resource=b""), answer, arrival.answer)
        self._answers.put(key, answer)
        if body is None:
            self._answer(exchange, coap.CONTINUE)
            return None
        return exchange._replace(content=_key(arrival.sender[0], body)), body

    def _serves_again(self, place: _Place) -> bool:
        """After a reboot, a new body may have some of the very blocks of an old one."""
        if body := self._bodies.get(place.body):
            return place.at == len(body.octets) and _is_soon_after(place.id, body.id)
        return place.more and not place.at

    def _body(self, place: _Place, request: coap.Request) -> bytes | None:
        """None until the last block has come (RFC 7959 section 2.5)."""
        before, latest, rival = self._bodies.pop(place.body) or _Body(b"", place.id)
        if place.at + len(request.payload) + place.more > coap.MAX_BODY:
            raise coap.too_large(request)
        is_of_another = _is_soon_after(latest, place.id) or (
            rival is not None and _is_soon_after(place.id, rival)
        )
        if place.at > len(before) or (place.at and is_of_another):
            cause = "a block has come without those before it"
            raise coap.RefusedError(request, coap.INCOMPLETE, "incomplete", cause)
        octets = before[: place.at] + request.payload
        if not place.more:
            return octets
        rival = latest if _is_soon_after(latest, place.id) else None
        self._bodies.put(place.body, _Body(octets, place.id, rival))
        return None

    def _answer(self, exchange: Exchange, code: int, reason: str = "") -> None:
        request, answer, send, _ = exchange
        if octets := coap.write_answer(request, code, next(self._numbers) % 2**16, reason):
            answer.octets = octets if request.is_confirmable else b""  # section 4.5
            send(octets)

    async def acknowledge(self) -> None:
        while asked := list(self.waiting):
            verdicts = await self._sink.are_kept([receipt for _, receipt in asked])
            for (exchange, receipt), is_kept in zip(asked, verdicts, strict=True):
                if is_kept:
                    self._answer(exchange, coap.CHANGED)
                    self._unsafe.pop(exchange.content)
                else:
                    self._answer(exchange, coap.UNAVAILABLE, "store_failed")
                    self._unsafe.put(exchange.content, receipt)
            del self.waiting[: len(asked)]


def _code_for(reason: str) -> int:
    if reason == "bug":
        return int(coap.FAILED)
    has_no_room = reason.endswith("_limit") or reason == "no_free_domain"
    return int(coap.UNAVAILABLE if has_no_room else coap.BAD_REQUEST)
