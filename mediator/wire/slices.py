"""The messages of a large body, without an object for each."""

import itertools
from array import array
from collections.abc import Iterable, Sequence
from typing import Any


class Slices(Sequence[bytes]):
    """Parts of `octets` that follow one another from its start, and have these lengths.

    A list of short messages would take up to fifteen times the memory of their body.
    """

    def __init__(self, octets: bytes, lengths: Iterable[int]) -> None:
        self._octets = octets
        self._bounds = array("I", itertools.accumulate(lengths, initial=0))
        self._numbers = range(len(self._bounds) - 1)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[each] for each in self._numbers[index]]
        number = self._numbers[index]
        return self._octets[self._bounds[number] : self._bounds[number + 1]]
