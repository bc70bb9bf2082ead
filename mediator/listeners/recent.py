"""A short memory of requests, by which one that is sent again is known."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

Clock = Callable[[], float]
"""It gives the time in seconds."""

_LIFETIME = 247
"""EXCHANGE_LIFETIME of RFC 7252, in seconds."""


class Recent(Generic[T]):
    """Keeps at most so many values, each for the lifetime of an exchange."""

    def __init__(self, most: int, clock: Clock) -> None:
        self._most, self._clock = most, clock
        self._items: OrderedDict[bytes, tuple[float, T]] = OrderedDict()

    def get(self, key: bytes) -> T | None:
        until, value = self._items.get(key, (0, None))
        return value if self._clock() < until else None

    def pop(self, key: bytes) -> T | None:
        value = self.get(key)
        self._items.pop(key, None)
        return value

    def put(self, key: bytes, value: T) -> None:
        now, items = self._clock(), self._items
        items.pop(key, None)
        while items and (len(items) >= self._most or next(iter(items.values()))[0] < now):
            items.popitem(last=False)
        items[key] = now + _LIFETIME, value


def key_of(source: object, octets: bytes) -> bytes:
    return hashlib.blake2s(repr(source).encode() + octets, digest_size=16).digest()
