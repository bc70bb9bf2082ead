"""The records that some output has yet to deliver, and each output's cursor into them.

New entries are served from memory, so an output that keeps up never reads the disk.
"""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import takewhile
from operator import attrgetter

from mediator.model.state import Batch, Entry
from mediator.store import rows, succession
from mediator.store.contents import Contents
from mediator.store.cursor import Cursor
from mediator.store.disk import FAULTS, Disk
from mediator.store.errors import DamageError
from mediator.store.rows import Row
from mediator.trouble import kinds
from mediator.trouble.process import PROCESS, report
from mediator.trouble.reporter import Reporter

READ_SIZE = 32 * 1024
_RECENT_SIZE = 2**17
_SETS_PER_ENTRY = 1024
_AGE_EVERY = 3600
_keep, _needed = attrgetter("keep"), attrgetter("needed")


class Journal:
    def __init__(self, disk: Disk, contents: Contents) -> None:
        self.head = contents.head
        self._tail = contents.tail  # where to start if damage has taken a cursor
        self.cursors = {cursor.name: cursor for cursor in contents.cursors}
        """Those of removed outputs too, for `keep_removed` seconds."""
        self.keep_removed = float("inf")
        self.sync_after = 0.5
        """Seconds for which a record that an output still needs is left unsynced."""
        self.appended = 0
        self.unwritten: deque[Row] = deque(contents.rows)
        """The rows that are not in SQLite. Some are in the spool, and some need never be."""
        self.unwritten_size = sum(row.size for row in contents.rows)
        self.being_written = 0
        """So many rows at the front of `unwritten` are with the disk."""
        self.readers: set[asyncio.Event] = set()
        """Set whenever there is something new to read."""
        self.cursor_moved: Callable[[], None] = lambda: None
        self.cursor_advanced: Callable[[], None] = lambda: None
        """In place of `cursor_moved`, when only positions have changed, and only forwards."""
        self.dated: Callable[[Entry], Entry] = lambda entry: entry
        """Outputs get an entry with a date in place of its time."""
        self._disk = disk
        self._run = secrets.randbits(48)
        self._recent: deque[tuple[Entry, int]] = deque()
        """Each with its size."""
        self._recent_size = 0
        self.reporter = Reporter(PROCESS)
        self._aged_at = time.monotonic()
        self._age_timer: asyncio.TimerHandle | None = None
        self._is_doubted = bool(disk.replacements) or not self.cursors

    @property
    def floor(self) -> int:
        return min(map(_keep, self.cursors.values())) if self.cursors else 0

    @property
    def needed(self) -> int:
        return min(map(_needed, self.cursors.values())) if self.cursors else 0

    def unwritten_since(self, position: int) -> list[Row]:
        return [*takewhile(lambda row: row.until > position, reversed(self.unwritten))][::-1]

    def set_outputs(self, destinations: Mapping[str, str]) -> None:
        """By the outputs' names. See `succession`."""
        self._age()
        before, start = self.removed(), self._tail if self._is_doubted else self.head
        self.cursors, self._is_doubted = succession.assign(self.cursors, destinations, start), False
        for cursor in self.removed().keys() - before.keys():
            backlog = cursor.backlog(self.head)
            report(
                kinds.OUTPUT_REMOVED,
                count=backlog,
                is_harmless=not backlog,
                output=cursor.name,
                records=backlog,
            )
        self.expire_removed()

    def removed(self) -> dict[Cursor, float]:
        """Each with the seconds for which it is still kept."""
        left = self.keep_removed - (time.monotonic() - self._aged_at)
        cursors = self.cursors.values()
        return {c: left - c.removed_for for c in cursors if c.removed_for is not None}

    def _age(self) -> None:
        """Only running time counts, so a clock that is wrong discards nothing."""
        now = time.monotonic()
        for cursor in self.cursors.values():
            if cursor.removed_for is not None:
                cursor.removed_for += now - self._aged_at
        self._aged_at = now

    def expire_removed(self) -> None:
        self._age()
        for cursor, left in self.removed().items():
            if left <= 0:
                report(kinds.PLACE_GIVEN_UP, output=cursor.name, records=cursor.backlog(self.head))
                del self.cursors[cursor.name]
        if self._age_timer:
            self._age_timer.cancel()
        if removed := self.removed():
            delay = min(_AGE_EVERY, *removed.values()) + 0.01
            self._age_timer = asyncio.get_running_loop().call_later(delay, self.expire_removed)
        self.cursor_moved()

    def append(self, batch: Batch) -> None:
        sent = self.head
        for cursor in self.cursors.values():
            sent = min(sent, cursor.sent)
        for at in range(0, len(batch.data_sets), _SETS_PER_ENTRY):
            data_sets = batch.data_sets[at : at + _SETS_PER_ENTRY]
            row = rows.pack_entry(self.head, batch.time, self._run, data_sets)
            size, end = row.size, row.until
            self.unwritten.append(row)
            self.unwritten_size += size
            self._recent.append((Entry(self.head, end, batch.time, self._run, data_sets), size))
            self._recent_size += size
            self.appended += end - self.head
            self.head = end
        self._forget_recent(sent)
        for reader in self.readers:
            reader.set()

    def _forget_recent(self, position: int) -> None:
        while self._recent:
            entry, size = self._recent[0]
            if entry.end > position and self._recent_size <= _RECENT_SIZE:
                return
            self._recent.popleft()
            self._recent_size -= size

    def mark_written(self, position: int) -> None:
        """Rows up to here need not be kept in memory any longer."""
        while self.unwritten and self.unwritten[0].until <= position:
            self.unwritten_size -= self.unwritten.popleft().size

    def shed(self, limit: int) -> None:
        """The disk takes nothing, so the oldest that is only in memory must go."""
        if self.unwritten_size > limit and not self.being_written:
            self.mark_written(self.floor)
        while self.unwritten_size > limit and len(self.unwritten) > self.being_written + 1:
            row = self.unwritten[self.being_written]
            del self.unwritten[self.being_written]
            self.unwritten_size -= row.size
            self.lose([rows.unpack_entry(row)], "the disk takes nothing and journal.memory is full")

    def lose(self, entries: Sequence[Entry], cause: str) -> None:
        for entry in entries:
            self._forget_recent(entry.end)
            for cursor in self.cursors.values():
                self._report(cursor, cursor.miss_entry(entry), cause)

    async def look_ahead(self, cursor: Cursor, position: int) -> list[Entry]:
        """An output's next entries from a position on, without moving its cursor."""
        return await self.read(Cursor(cursor.name, position, removed_for=0, takes=cursor.takes))

    async def read(self, cursor: Cursor) -> list[Entry]:
        """The next entries for an output, which from here on count as sent."""
        while cursor.sent < self.head:
            entries = self._from_memory(cursor.sent) or await self._from_disk(cursor.sent)
            result = []
            for entry in entries:
                if entry.first > cursor.sent:
                    missed = cursor.skip_to(entry.first)
                    self._report(
                        cursor,
                        missed,
                        "they were in a damaged part, or left the journal unconfirmed",
                    )
                if entry.end > cursor.sent:
                    rest = self.dated(entry.since(cursor.sent))
                    result.append(rest.filtered(cursor.takes) if cursor.takes else rest)
                    cursor.sent = entry.end
            if result:
                return result
        return []

    def _from_memory(self, position: int) -> list[Entry]:
        entries: list[Entry] = []
        size = 0
        if self._recent and self._recent[0][0].first <= position:
            ahead = []
            for entry, its_size in reversed(self._recent):
                if entry.end <= position:
                    break
                ahead.append((entry, its_size))
            while ahead and size < READ_SIZE:
                entry, its_size = ahead.pop()
                entries.append(entry)
                size += its_size
        elif self.unwritten and self.unwritten[0].first <= position:
            for row in (row for row in self.unwritten if row.until > position):
                entries.append(rows.unpack_entry(row))
                if (size := size + row.size) >= READ_SIZE:
                    break
        return entries

    async def _from_disk(self, position: int) -> list[Entry]:
        written = self.unwritten[0].first if self.unwritten else self.head
        try:
            try:
                entries = await self._disk.run(lambda database: database.read(position, READ_SIZE))
            except DamageError as error:
                report(kinds.CANNOT_READ, cause=error)
                entries = await self._disk.run(lambda database: database.read_past_damage(position))
        except FAULTS as error:
            raise OSError(f"the journal cannot be read: {error}") from None
        return entries or [Entry(written, written, 0, 0, [])]

    async def oldest_time(self, cursor: Cursor) -> int | None:
        """When the first record of an output's backlog arrived."""
        position = cursor.acknowledged
        if position >= self.head:
            return None
        if not self.unwritten or self.unwritten[0].first > position:
            try:
                async with asyncio.timeout(1):
                    if found := await self._disk.run(lambda database: database.time_at(position)):
                        return found
            except FAULTS:
                return None
        waiting = (row.time for row in self.unwritten if row.until > position)
        return next(waiting, None)

    def _report(self, cursor: Cursor, records: int, cause: str) -> None:
        if records and cursor.removed_for is None:
            self.reporter.report(
                kinds.RECORDS_MISSED, count=records, output=cursor.name, cause=cause
            )
            self.cursor_moved()
