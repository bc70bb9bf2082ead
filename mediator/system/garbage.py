"""When Python's collector of reference cycles runs.

Meters live for ever and batches hold no cycles, so the collector would mostly waste time, and with
many meters a full collection stops reception for too long. So it is told to run seldom. But each
connection leaves cycles behind, in libraries too, and few objects there hold large buffers. So
attempts to connect are counted, and every so many of them are followed by a collection.
"""

import gc
import sys

_ATTEMPTS = 16
_MOST_BLOCKS = 500_000
"""Looking through so many of Python's blocks of memory takes tens of milliseconds."""


class _Garbage:
    def __init__(self) -> None:
        self._attempts = 0
        self._frozen: int | None = None
        """So many blocks were in use when the objects were last put out of the collector's sight."""

    def settle(self) -> None:
        """Call this once the daemon has loaded what it keeps for ever."""
        self._freeze()
        gc.set_threshold(50_000, 10, 100)
        gc.enable()

    def _freeze(self) -> None:
        gc.freeze()
        self._frozen = sys.getallocatedblocks()

    def note_attempt(self) -> None:
        self._attempts += 1
        if self._frozen is None or self._attempts % _ATTEMPTS:
            return
        if sys.getallocatedblocks() - self._frozen > _MOST_BLOCKS:
            self._freeze()  # The fleet has grown. A few cycles stay for ever, but nothing waits.
        else:
            gc.collect()


GARBAGE = _Garbage()
