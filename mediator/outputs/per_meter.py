"""Remembering what was worked out for each meter, for as long as the configuration stays."""

from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.memo import Memory

T = TypeVar("T")

_METERS = 2**17


class PerMeter(Generic[T]):
    """What a format makes of each meter's name and profile, kept until a reload or the next period."""

    def __init__(self, make: Callable[[Directory, Identity], T]) -> None:
        self._make = make
        self._directory: Directory | None = None

    def under(self, directory: Directory) -> Callable[[Identity], T]:
        if directory is not self._directory:
            self._directory = directory
            self._find = Memory(_METERS).remember(partial(self._make, directory))
        return self._find
