"""The readings that a DTP/DIA source has sent lately, by which repeats and corrections are known.

The draft (section 3.9) has a source send one reading for each timestamp. A source may be heard by
several routes, such as two retranslators, each of which is a meter here. Those meters then share
one memory, which notes the meter that brought each reading.
"""

import struct
from collections.abc import Hashable
from typing import NamedTuple

_ENTRY = struct.Struct("!III")


class Heard(NamedTuple):
    """One reading that was passed on."""

    time: int
    content: int
    """This is a hash of its value, unit and accuracy."""
    domain: int
    """The meter that brought it had this domain."""


class Timestamps:
    """Remembers the latest readings of one source, packed, as there may be very many sources."""

    __slots__ = ("__weakref__", "_entries", "name")

    def __init__(self, name: Hashable, earlier: "Timestamps | None") -> None:
        """It starts with what `earlier` knows, so that a new name lets no repeat through."""
        self.name = name
        """The meters that share it go by this, which is None if it is one meter's own."""
        self._entries: bytearray = earlier._entries.copy() if earlier else bytearray()

    def at(self, time: int) -> list[Heard]:
        """Return the readings with this time, the oldest first."""
        found, wanted, start = [], time.to_bytes(4), -1
        while (start := self._entries.find(wanted, start + 1)) >= 0:
            if start % _ENTRY.size == 0:
                found.append(Heard(*_ENTRY.unpack_from(self._entries, start)))
        return found

    def add(self, reading: Heard, most: int) -> None:
        self._entries += _ENTRY.pack(*reading)
        del self._entries[: -most * _ENTRY.size]
