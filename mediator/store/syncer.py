"""Syncing the disk in time, but only for what a power cut could lose."""

import asyncio
import contextlib
import math
import time
from collections import deque
from itertools import islice

from mediator.store.database import Database
from mediator.store.disk import FAULTS, Disk
from mediator.store.journal import Journal
from mediator.store.limits import Limits
from mediator.system.dialler import Pace
from mediator.trouble import kinds
from mediator.trouble.process import report

_FIRST_RETRY, _LAST_RETRY = 0.5, 4
_USUAL_INTERVAL = 1
"""Whoever sets a longer interval has chosen the card's life over the last records."""


class Syncer:
    """Notes each write, and syncs it in time unless every output has passed its records by then."""

    def __init__(self, disk: Disk, journal: Journal, limits: Limits) -> None:
        self.trouble: str | None = None
        self.head = journal.head
        """Records before this position were synced for their own sake, so a cursor that passes them
        must be synced too."""
        self.generation = 0
        """This is the newest generation of the spool that is safely on the disk."""
        self._disk, self._journal, self._limits = disk, journal, limits
        self._writes: deque[tuple[float, float]] = deque()
        """For each write, this has when it was made, and the position
        that every output must pass for it not to matter."""
        self._written_head, self._written_generation = journal.head, 0
        self._wake = asyncio.Event()
        self._syncing = asyncio.Lock()
        self._retries = Pace(_FIRST_RETRY, _LAST_RETRY)

    def note_records(self, head: int) -> None:
        self._written_head = head
        self._note(head)

    def note_commit(self, generation: int) -> None:
        self._written_generation = generation
        self.note_change()

    def sync_within(self, seconds: float) -> None:
        """Sync within this time, even if the interval is longer."""
        as_if = time.monotonic() + min(0, seconds - self._limits.sync_after)
        if self._writes:
            as_if = min(as_if, self._writes[0][0])
        self._writes.appendleft((as_if, math.inf))
        self._wake.set()

    def note_change(self) -> None:
        self._note(math.inf)

    def _note(self, position: float) -> None:
        if not self._writes:
            self._wake.set()
        if not self._writes or self._writes[-1][1] < position:
            self._writes.append((time.monotonic(), position))

    def set_interval(self, seconds: float) -> None:
        """Have each write synced within this time, of which syncing itself takes a part."""
        self._limits.sync_after = seconds - min(seconds / 2, 3)
        self._limits.syncs_before_answer = seconds <= _USUAL_INTERVAL
        self._wake.set()

    def _is_behind(self) -> bool:
        """Tell whether any write that still matters is unsynced."""
        needed = self._journal.needed
        while self._writes and self._writes[0][1] <= needed:
            self._writes.popleft()
        return bool(self._writes)

    async def run(self) -> None:
        while True:
            self._wake.clear()
            left = None
            if self._is_behind():
                due = self._writes[0][0] + self._limits.sync_after
                left = max(due - time.monotonic(), self._retries.left)
            if left is not None and left <= 0:
                await self.catch_up()
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(left):
                    await self._wake.wait()

    async def catch_up(self) -> None:
        """Wait for a sync that is under way, and sync now whatever else would be in time."""
        async with self._syncing:
            if self._is_behind():
                await self.sync()

    async def sync(self) -> None:
        generation = self._written_generation
        if generation != self.generation or any(at < math.inf for _, at in islice(self._writes, 1)):
            self.head = self._written_head
        self._writes.clear()
        try:
            if self.trouble:
                await self._disk.run(Database.write_anew)
            await self._disk.sync(spool_only=generation == self.generation)
        except FAULTS as error:
            report(kinds.CANNOT_SYNC, cause=error)
            self.trouble = f"syncing failed: {error}"
            self._retries.back_off()
            self.sync_within(0)
        else:
            self.trouble, self.generation = None, generation
            self._retries.start_over()
