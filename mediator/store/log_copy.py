"""A copy in memory of what SQLite has written to its log, and the disk has yet to confirm.

When a sync fails, Linux marks the pages that it could not write as clean, and may drop them. The next
sync then succeeds without writing them. So they must be written anew, and reading them back by then
may give what the disk had before. SQLite cannot do that for commits that it has finished.
"""

import os
from collections import deque
from pathlib import Path
from typing import NamedTuple

from mediator.store import wal
from mediator.store.pages import read_at


class _Piece(NamedTuple):
    number: int
    offset: int
    octets: bytes


class LogCopy:
    """Follows the log of one connection.

    The thread that syncs reads `count`, and calls `note_synced` or `note_failure`. All else is for
    the thread that has the connection.
    """

    def __init__(self, store: Path) -> None:
        """A connection must have the store open, with an index in the `-shm` file."""
        self.count = 0
        """So many pieces have been copied. A sync that starts now covers these."""
        self._log = os.open(f"{store}-wal", os.O_RDWR)
        try:
            self._index = os.open(f"{store}-shm", os.O_RDONLY)
        except OSError:
            os.close(self._log)
            raise
        self._pieces: deque[_Piece] = deque()
        self._salt, self._end = b"", 0
        self._synced = self._failures = self._mended = self._rewritten = 0

    @property
    def is_in_doubt(self) -> bool:
        """Tell whether a sync has failed, and none has succeeded since all was written anew."""
        return self._failures > self._mended or self._synced < self._rewritten

    @property
    def size(self) -> int:
        return sum(len(each.octets) for each in self._pieces)

    def follow(self) -> None:
        """Copy the commits that have been made since the last call."""
        salt, end = wal.committed(read_at(self._index, 0, wal.INDEX_SIZE))
        if salt != self._salt or end < self._end:  # A new log has begun, after a checkpoint.
            self.forget()
            self._salt, self._end = salt, 0
        while self._pieces and self._pieces[0].number <= self._synced:
            self._pieces.popleft()
        if end > self._end:
            octets = os.pread(self._log, end - self._end, self._end)
            self.count += 1
            self._pieces.append(_Piece(self.count, self._end, octets))
            self._end = end

    def forget(self) -> None:
        """All of the log is in the main file, and synced there."""
        self._pieces.clear()

    def note_synced(self, count: int) -> None:
        self._synced = count

    def note_failure(self) -> None:
        self._failures += 1

    def write_anew(self) -> None:
        """Write the copy over the log, if a sync has failed since this was last done."""
        if (failures := self._failures) == self._mended:
            return
        for _, offset, octets in self._pieces:
            if os.pwrite(self._log, octets, offset) < len(octets):
                raise OSError("the disk has taken only a part of the log")
        # A sync that is under way does not cover these writes.
        self.count += 1
        self._pieces = deque(each._replace(number=self.count) for each in self._pieces)
        self._mended, self._rewritten = failures, self.count

    def close(self) -> None:
        """Close the connection first. Closing the index drops the locks that SQLite has on it."""
        os.close(self._log)
        os.close(self._index)
