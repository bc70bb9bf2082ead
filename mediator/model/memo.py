"""Remembering what functions have returned, where `lru_cache` is too slow or too large."""

from collections.abc import Callable
from typing import Any, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Memory:
    """Room for so many results, of any number of functions. When it is full, all are forgotten."""

    def __init__(self, size: int) -> None:
        self._size = size
        # For each result, this has the dict that keeps it.
        self._keepers: list[dict[Any, Any]] = []

    def remember(self, function: Callable[[K], V]) -> Callable[[K], V]:
        """Asking for a known result runs no Python code."""
        return _Results(function, self._keepers, self._size).__getitem__


class _Results(dict[K, V]):
    __slots__ = ("_function", "_keepers", "_size")

    def __init__(self, function: Callable[[K], V], keepers: list[dict[K, V]], size: int) -> None:
        self._function, self._keepers, self._size = function, keepers, size

    def __missing__(self, key: K) -> V:
        if len(self._keepers) >= self._size:
            while self._keepers:
                self._keepers.pop().clear()
        result = self[key] = self._function(key)
        self._keepers.append(self)
        return result
