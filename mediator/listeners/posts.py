"""Telling a new CoAP POST from a retransmission, and joining the blocks of its body.

aiocoap's own server has no bound on what it keeps for either. And it knows a retransmission by its
Message ID alone, so it would acknowledge the new readings of a mote that has rebooted, and drop
them. There is no I/O here, so a capture is read by the same rules as a listener's socket.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mediator.listeners.recent import Clock, Recent, key_of
from mediator.wire import coap

_NEAR = 64
"""Among Message IDs, which most motes count up."""
_ANSWERS, _BODIES = 50_000, 1000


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
class Answer:
    octets: bytes = b""
    """Nothing until it has been given."""
    place: _Place | None = None


def _is_soon_after(one: int, other: int) -> bool:
    return 0 < (one - other) % 2**16 <= _NEAR


class Posts:
    """What is remembered of the latest requests. A channel is a peer or a session, and a request's
    key is `key_of` its channel and its datagram."""

    def __init__(self, clock: Clock) -> None:
        self._answers: Recent[Answer] = Recent(_ANSWERS, clock)
        self._bodies: Recent[_Body] = Recent(_BODIES, clock)

    def answer_to(self, key: bytes) -> Answer | None:
        """Return the answer that a retransmission has had, or None if the request is new."""
        known = self._answers.get(key)
        if known and known.place and self._serves_again(known.place):
            return None
        return known

    def add(
        self, key: bytes, channel: object, request: coap.Request, answer: Answer
    ) -> bytes | None:
        """Remember a new request, and return its body if that is complete. Raises RefusedError."""
        body: bytes | None = request.payload
        if block := request.block:
            where = key_of(channel, request.resource), block.number * block.size
            answer.place = _Place(*where, request.id, block.more)
            body = self._body(answer.place, request)
        self._answers.put(key, answer)
        return body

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
