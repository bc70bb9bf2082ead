"""The records that some output has yet to deliver, and each output's cursor into them.

New entries are served from memory, so an output that keeps up never reads the disk.
"""

import asyncio
import secrets
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile
from typing import NamedTuple

import structlog

from mediator.model.state import Batch, Entry
from mediator.store import rows
from mediator.store.cursor import Cursor
from mediator.store.disk import FAULTS, Disk
from mediator.store.rows import Row

READ_SIZE = 32 * 1024
_RECENT_SIZE = 2**20
_SETS_PER_ENTRY = 1024
_REPORT_EVERY = 60

log = structlog.get_logger()


class _Recent(NamedTuple):
    entry: Entry
    size: int


class Journal:
    def __init__(self, disk: Disk, tail: int, head: int, cursors: Iterable[Cursor]) -> None:
        self.head = head
        self._tail = tail  # where to start if damage has taken every cursor
        self.cursors = {cursor.name: cursor for cursor in cursors}
        self.appended = 0
        self.unwritten: deque[Row] = deque()
        self.unwritten_size = 0
        self.being_written = 0
        """So many rows at the front of `unwritten` are with the disk."""
        self.readers: set[asyncio.Event] = set()
        """Set whenever there is something new to read."""
        self.cursor_moved: Callable[[], None] = lambda: None
        self._disk = disk
        self._run = secrets.randbits(48)
        self._recent: deque[_Recent] = deque()
        self._recent_size = 0
        self._unreported: Counter[tuple[str, str]] = Counter()
        self._report_timer: asyncio.TimerHandle | None = None

    @property
    def floor(self) -> int:
        return min((cursor.keep for cursor in self.cursors.values()), default=self.head)

    def set_outputs(self, names: Sequence[str]) -> None:
        """Keep just these cursors.

        A new one takes over from the furthest behind of those that go, so that renaming an output
        loses no backlog. With none to take over from, it starts at the head.
        """
        gone = [cursor for name, cursor in self.cursors.items() if name not in names]
        start = min((c.keep for c in gone), default=self.head if self.cursors else self._tail)
        new = [name for name in names if name not in self.cursors]
        for cursor in gone:
            if backlog := cursor.backlog(self.head):
                fate = f"passes to {', '.join(new)}" if new else "is discarded"
                log.warning(
                    f"output removed; its backlog {fate}", output=cursor.name, records=backlog
                )
        self.cursors = {name: self.cursors.get(name) or Cursor(name, start) for name in names}
        self.cursor_moved()

    def append(self, batch: Batch) -> None:
        for at in range(0, len(batch.data_sets), _SETS_PER_ENTRY):
            data_sets = batch.data_sets[at : at + _SETS_PER_ENTRY]
            row = rows.pack_entry(self.head, batch.time, self._run, data_sets)
            self.unwritten.append(row)
            self.unwritten_size += row.size
            self._recent.append(
                _Recent(Entry(row.first, row.until, row.time, row.run, data_sets), row.size)
            )
            self._recent_size += row.size
            self.appended += row.until - row.first
            self.head = row.until
        self._forget_recent(min((c.sent for c in self.cursors.values()), default=self.head))
        for reader in self.readers:
            reader.set()

    def _forget_recent(self, position: int) -> None:
        recent = self._recent
        while recent and (recent[0].entry.end <= position or self._recent_size > _RECENT_SIZE):
            self._recent_size -= recent.popleft().size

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

    async def read(self, cursor: Cursor) -> list[Entry]:
        """The next entries for an output, which from here on count as sent."""
        while cursor.sent < self.head:
            entries = self._from_memory(cursor.sent) or await self._from_disk(cursor.sent)
            result = []
            for entry in entries:
                if entry.first > cursor.sent:
                    missed = cursor.skip_to(entry.first)
                    self._report(cursor, missed, "they left the journal before they were confirmed")
                if entry.end > cursor.sent:
                    rest = entry.since(cursor.sent)
                    result.append(rest.of_domains(cursor.takes) if cursor.takes else rest)
                    cursor.sent = entry.end
            if result:
                return result
        return []

    def _from_memory(self, position: int) -> list[Entry]:
        entries: list[Entry] = []
        size = 0
        if self._recent and self._recent[0].entry.first <= position:
            ahead = list(takewhile(lambda each: each.entry.end > position, reversed(self._recent)))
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
            entries = await self._disk.run(lambda database: database.read(position, READ_SIZE))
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
                    if time := await self._disk.run(lambda database: database.time_at(position)):
                        return time
            except FAULTS:
                return None
        waiting = (row.time for row in self.unwritten if row.until > position)
        return next(waiting, None)

    def _report(self, cursor: Cursor, records: int, cause: str) -> None:
        if records:
            self._unreported[cursor.name, cause] += records
            self.cursor_moved()
            if self._report_timer is None:
                self._report_timer = asyncio.get_running_loop().call_later(0, self.report_losses)

    def report_losses(self) -> None:
        """At once, and then once a minute for as long as it goes on."""
        self._report_timer = None
        if self._unreported:
            loop = asyncio.get_running_loop()
            self._report_timer = loop.call_later(_REPORT_EVERY, self.report_losses)
        for (name, cause), records in self._unreported.items():
            log.error("output missed records", output=name, records=records, cause=cause)
        self._unreported.clear()
