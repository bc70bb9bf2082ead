"""A small file in front of SQLite that takes changes without wearing out a card.

Each `write` to a file changes the file's time, and ext4 logs that every five seconds, at 12 KiB a
time. A mapped file is written back, and its time changed, only twice a minute, yet what is copied
into it outlasts a kill at once. SQLite cannot write that way, so small changes gather here as
`frames` until one commit takes them all.

That commit raises the store's *generation*. Frames of an earlier one are spent. The first
generation is drawn at random, so a spool is not mistaken for another store's.
"""

import contextlib
import mmap
import os
import secrets
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from mediator.store import frames
from mediator.store.pages import PAGE, read_at
from mediator.store.work import Work

SUFFIX = "-spool"
SIZE = 256 * 1024
NO_GENERATION = 0
"""A store that no spool belongs to, such as a backup, has this generation."""
LOST_GENERATION = -1
"""A store that was rebuilt without its generation has this one. The spool's latest is then
taken."""

_LARGEST_FRAME = 32 * 1024
_MOST_CHANGES = 500
_KINSHIP = 2**40
"""No store makes so many commits, and no two are likely to start so near each other."""


class Spooled(NamedTuple):
    """What a spool holds that SQLite lacks."""

    work: Work
    generation: int
    """This is the later of the store's generation and its spool's."""
    is_damaged: bool
    is_foreign: bool


def read(store: Path) -> bytes:
    """Read a store's spool. One that is not there reads as empty."""
    with contextlib.suppress(FileNotFoundError), open(f"{store}{SUFFIX}", "rb") as file:
        size = min(os.fstat(file.fileno()).st_size, SIZE)
        return b"".join(read_at(file.fileno(), at) for at in range(0, size, PAGE))
    return b""


def gather(octets: bytes, generation: int) -> Spooled:
    found = list(frames.find(octets))
    sound = {(each.generation, each.number): each.body for each in found if each.body}
    if generation == LOST_GENERATION:
        generation = max(sound, default=(NO_GENERATION, 0))[0]
    live = range(generation, generation + _KINSHIP * bool(generation))
    work, counts, is_damaged = Work(), Counter[int](), False
    for (its_own, number), body in sorted(sound.items()):
        if its_own in live:
            work.absorb(frames.unpack(body))
            is_damaged |= number != counts[its_own]
            counts[its_own] += 1
    is_damaged |= any(each.generation in live and each[:2] not in sound for each in found)
    is_damaged |= 0 < len(octets) < SIZE
    is_foreign = bool(sound) and all(abs(each - generation) >= _KINSHIP for each, _ in sound)
    return Spooled(work, max(counts, default=generation), is_damaged, is_foreign)


class Spool:
    """Its calls wait on the disk."""

    def __init__(self, store: Path, generation: int) -> None:
        """`generation` is what SQLite has."""
        self.path = Path(f"{store}{SUFFIX}")
        self.found = found = gather(octets := read(store), generation)
        self.owed = found.work
        """The next commit must include this work."""
        self.generation, self._number = found.generation, 0
        if found.is_foreign or not (
            octets and found.generation
        ):  # A new series of generations starts, so that a copy of the store goes its own way.
            self.generation = _KINSHIP + secrets.randbits(62)
        self._offset = SIZE if octets else 0
        self._filled_before: int | None = None
        """From this generation on, SQLite has all that is in a full spool."""
        self._cursors = Work()
        self._map: mmap.mmap | None = None
        self._staging = -1
        self._inode = 0

    @property
    def wants_sync(self) -> bool:
        return self._filled_before == self.generation

    def append(self, work: Work) -> bool:
        """Add work to the spool. Return False if it cannot, so that SQLite must take it."""
        size = sum(row.size for row in work.rows)
        is_large = (
            size > _LARGEST_FRAME
            or len(work.meters) + len(work.held) + len(work.notes) > _MOST_CHANGES
        )
        if self._map is None or self._offset == SIZE or is_large:
            return False
        # A power cut may undo the last commit and leave this frame, whose rows need its cursors.
        frame = frames.pack(self.generation, self._number, work.after(self._cursors))
        if len(frame) > _LARGEST_FRAME:
            return False
        if self._offset + len(frame) >= SIZE or not self._copy(frame):
            self._offset = SIZE
            return False
        self._offset, self._number = self._offset + len(frame), self._number + 1
        self._cursors = Work()
        self.owed.absorb(work)
        return True

    def _copy(self, frame: bytes) -> bool:
        """The kernel copies. If we did, a slow card would stop every thread and a failing one
        would end the process with SIGBUS."""
        assert self._map is not None
        end = self._offset + len(frame)
        with contextlib.suppress(OSError), memoryview(self._map)[self._offset : end] as target:
            staged = os.pwrite(self._staging, frame, 0)
            return staged == os.preadv(self._staging, [target], 0) == len(frame)
        return False

    def committed(self, work: Work) -> None:
        """SQLite now has all that was owed, and the next generation."""
        self.generation, self._number, self.owed = self.generation + 1, 0, Work()
        self._cursors.cursors |= work.cursors
        if self._offset == SIZE and self._filled_before is None:
            self._filled_before = self.generation

    def synced(self, generation: int) -> None:
        """Only now may a full spool be written over, or a power cut could leave neither copy."""
        if self._filled_before is not None and self._filled_before <= generation <= self.generation:
            self._offset, self._filled_before = 0, None

    def open(self) -> None:
        """Open the spool's file. If that fails, SQLite takes everything."""
        if self._map is not None:
            return
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o644)
            stack.callback(os.close, descriptor)
            # Page by page, for the kernel writes back as one piece what it was given as one.
            for at in range(os.fstat(descriptor).st_size // PAGE * PAGE, SIZE, PAGE):
                os.pwrite(descriptor, read_at(descriptor, at), at)
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            if self._staging < 0:
                self._staging = os.memfd_create("spool")
            if (found := os.fstat(descriptor)).st_size >= SIZE:
                self._inode = found.st_ino
                self._map = mmap.mmap(descriptor, SIZE)
                self._map.madvise(mmap.MADV_RANDOM)

    def is_lost(self) -> bool:
        """Tell whether the open file has been deleted, replaced or cut short."""
        if self._map is None:
            return False
        with contextlib.suppress(FileNotFoundError):
            found = self.path.stat()
            return found.st_ino != self._inode or found.st_size < SIZE
        return True

    def close(self) -> None:
        if self._map is not None:
            self._map.close()
        if self._staging >= 0:
            os.close(self._staging)
        self._map, self._staging = None, -1

    def remove(self) -> None:
        """Delete the spool. Call this only after the last commit has been synced."""
        if not self.owed:
            self.close()
            self.path.unlink(missing_ok=True)
