"""Data that waits for its template, within limits."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator

from mediator.core.limits import Limits
from mediator.model.identity import Identity
from mediator.model.state import HeldMessage

OVERHEAD = 256
"""A held message costs so many octets beyond its own."""


def _cost(held: HeldMessage) -> int:
    return len(held.message) + OVERHEAD


class _Queue:
    __slots__ = ("alike", "messages", "size")

    def __init__(self) -> None:
        self.messages: dict[int, HeldMessage] = {}
        self.size = self.alike = 0


class HeldData:
    """The held messages in the order of their arrival, also by meter. It notes each change for the
    store."""

    def __init__(self, stored: Iterable[HeldMessage] = ()) -> None:
        self.size = 0
        self.changes: dict[int, HeldMessage | None] = {}
        self.promised: set[Identity] = set()
        """These meters were told that some of their held data is kept, so none of it makes room."""
        self._all: OrderedDict[int, HeldMessage] = OrderedDict()
        self._queues: dict[Identity, _Queue] = {}
        self._next = 1
        for held in stored:
            self._put(held)
            self._next = held.number + 1

    def __len__(self) -> int:
        return len(self._all)

    def __iter__(self) -> Iterator[HeldMessage]:
        return iter(self._all.values())

    def meters(self) -> list[Identity]:
        return list(self._queues)

    def count(self, meter: Identity) -> int:
        queue = self._queues.get(meter)
        return len(queue.messages) if queue else 0

    def alike(self, meter: Identity) -> int:
        """Return how many of a meter's messages followed from the one before, since it has waited."""
        queue = self._queues.get(meter)
        return queue.alike if queue else 0

    def of(self, meter: Identity) -> list[HeldMessage]:
        queue = self._queues.get(meter)
        return list(queue.messages.values()) if queue else []

    def oldest(self, meter: Identity | None = None) -> HeldMessage:
        return next(
            iter(self._all.values() if meter is None else self._queues[meter].messages.values())
        )

    def newest(self, meter: Identity) -> HeldMessage | None:
        queue = self._queues.get(meter)
        return next(reversed(queue.messages.values())) if queue else None

    def is_over(self, meter: Identity, limits: Limits) -> bool:
        return meter in self._queues and self._queues[meter].size > limits.held_per_meter

    def add(
        self, meter: Identity, port: int, time: int, counter: int, message: bytes
    ) -> HeldMessage:
        held = self.changes[self._next] = HeldMessage(
            self._next, meter, port, time, counter, message
        )
        self._next += 1
        self._put(held)
        return held

    def shorten(self, held: HeldMessage, message: bytes) -> None:
        """Keep only a part of a message, in its place."""
        shorter = self.changes[held.number] = held._replace(message=message)
        self._queues[held.meter].size -= _cost(held)
        self.size -= _cost(held)
        self._put(shorter)

    def remove(self, held: HeldMessage) -> None:
        queue = self._queues[held.meter]
        del self._all[held.number], queue.messages[held.number]
        queue.size -= _cost(held)
        self.size -= _cost(held)
        if not queue.messages:
            del self._queues[held.meter]
            self.promised.discard(held.meter)
        self.changes[held.number] = None

    def _put(self, held: HeldMessage) -> None:
        queue = self._queues.get(held.meter) or self._queues.setdefault(held.meter, _Queue())
        if queue.messages and held.number not in queue.messages:
            queue.alike += _follows(next(reversed(queue.messages.values())).message, held.message)
        self._all[held.number] = queue.messages[held.number] = held
        queue.size += _cost(held)
        self.size += _cost(held)


def _follows(before: bytes, message: bytes) -> bool:
    """Tell whether a message follows from the one before, as junk seldom does: it is of the same
    kind, and has the same length or the next Sequence Number."""
    if before[0] != message[0]:
        return False
    return before[1] == message[1] or (message[2] - before[2]) % 256 <= 1
