"""A CoAP listener's requests, from their arrival until their answer can be given."""

import itertools
import secrets
import time
from collections.abc import Sequence
from typing import NamedTuple

from mediator.listeners.answering import Arrival, Send
from mediator.listeners.base import Receipt, Refusal, Sink
from mediator.listeners.posts import Answer, Posts
from mediator.listeners.recent import Recent, key_of
from mediator.wire import coap

_WAITING = 10_000
_CAUSE_OCTETS = 120


class Exchange(NamedTuple):
    request: coap.Request
    answer: Answer
    send: Send
    content: bytes = b""
    """A digest of its sender and its body."""


class Exchanges:
    def __init__(self, sink: Sink) -> None:
        self.waiting: list[tuple[Exchange, Receipt]] = []
        """Taken, and to be answered once that is safe."""
        self._sink = sink
        self._posts = Posts(time.monotonic)
        self._unsafe: Recent[Receipt] = Recent(_WAITING, time.monotonic)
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
        verdicts = self._sink.judge(senders, bodies)
        for exchange, body, verdict in zip(exchanges, bodies, verdicts, strict=True):
            if isinstance(verdict, Refusal):
                self._answer(exchange, _code_for(verdict), _text_for(verdict, body))
            else:
                self.waiting.append((exchange, verdict))

    def _read(self, arrival: Arrival, is_last: bool) -> tuple[Exchange, bytes] | None:
        """With its body, if that is complete and new."""
        key = key_of(arrival.channel, arrival.content)
        if known := self._posts.answer_to(key):
            if known.octets:
                arrival.answer(known.octets)
            return None
        answer = Answer()
        try:
            request = coap.read_request(arrival.content, self._sink.content_formats)
            if isinstance(request, bytes):
                if request:
                    arrival.answer(request)
                return None
            if is_last and request.is_confirmable:
                return None
            if len(self.waiting) >= _WAITING:
                cause = "requests come faster than the store takes them"
                raise coap.RefusedError(request, coap.UNAVAILABLE, "request_limit", cause)
            body = self._posts.add(key, arrival.channel, request, answer)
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
        if body is None:
            self._answer(exchange, coap.CONTINUE)
            return None
        return exchange._replace(content=key_of(arrival.sender[0], body)), body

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


def _text_for(refusal: Refusal, body: bytes) -> str:
    """The sender's address may be forged, so a small request must not draw a large answer."""
    room = min(3 * len(body), _CAUSE_OCTETS)
    cause = refusal.cause.encode(errors="replace")[:room].decode(errors="ignore")
    return f"{refusal.reason}: {cause}" if cause else refusal.reason


def _code_for(refusal: Refusal) -> int:
    if refusal.reason == "bug":
        return int(coap.FAILED)
    return int(coap.UNAVAILABLE if refusal.lacks_room else coap.BAD_REQUEST)
