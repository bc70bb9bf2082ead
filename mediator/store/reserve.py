"""Free space on the store's disk, and the file that sets some of it aside.

Deleting rows takes space before it gives any back, because SQLite first writes each change to its
log. The store leaves room for that, but another program may fill the disk to the last block. So the
file `reserve` holds space that nobody else can take, and gives it up when SQLite needs it.
"""

import contextlib
import os
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from mediator.store.pages import PAGE

T = TypeVar("T")

FILE_NAME = "reserve"
_LEFT_FREE = 16 * 2**20
_SET_ASIDE = 512 * 1024
_PLENTY = 2**60


class Reserve:
    """Its calls wait on the disk."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / FILE_NAME

    def _disk(self) -> tuple[int, int]:
        """Return the disk's size and its free octets. Some file systems tell neither."""
        disk = os.statvfs(self._folder)
        if not disk.f_blocks:
            return _PLENTY, _PLENTY
        return disk.f_blocks * disk.f_frsize, disk.f_bavail * disk.f_frsize

    def _size(self) -> int:
        with contextlib.suppress(FileNotFoundError):
            return self._path.stat().st_size
        return 0

    @property
    def free(self) -> int:
        _, free = self._disk()
        return free

    def has_room(self, octets: int) -> bool:
        """Tell whether records may take so many octets, in the log and then in the main file."""
        total, free = self._disk()
        return free >= min(_LEFT_FREE, total // 8) + 2 * octets

    def keep(self, owed: int) -> None:
        """Set space aside, as far as there is any: enough to delete a few rows, and the octets by
        which the main file must grow to take in the log."""
        with contextlib.suppress(OSError):
            total, _ = self._disk()
            step = max(min(_SET_ASIDE, total // 16) // PAGE, 1) * PAGE
            # It moves in steps, since each change is a write to the card.
            self._resize(step * (1 + (owed + step // 2) // step))

    def _resize(self, wanted: int) -> None:
        size = self._size()
        if (wanted := min(wanted, size + self.free // PAGE * PAGE)) == size:
            return
        with self._path.open("ab") as file:
            if wanted < size:
                file.truncate(wanted)
            else:
                os.posix_fallocate(file.fileno(), size, wanted - size)

    def lend_to(self, call: Callable[[], T]) -> T:
        """Make a call to SQLite. If it fails on a disk that is full, give it the reserve and make
        it again. What is left is taken back at once, before whoever fills the disk gets it."""
        try:
            return call()
        except sqlite3.OperationalError:
            if self.free >= (size := self._size()):
                raise
        self._resize(0)
        try:
            return call()
        finally:
            with contextlib.suppress(OSError):
                self._resize(size)
