"""The records that some output has yet to deliver, and each output's cursor into them.

New entries are served from memory, so an output that keeps up never reads the disk.
"""

import asyncio
import secrets
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from itertools import takewhile
from operator import attrgetter

from mediator.model.state import Batch, Entry
from mediator.store import rows
from mediator.store.contents import Contents
from mediator.store.cursor import HISTORY, Cursor
from mediator.store.rows import Row
from mediator.system import clock
from mediator.trouble import kinds
from mediator.trouble.process import PROCESS
from mediator.trouble.reporter import Reporter

READ_SIZE = 32 * 1024
_RECENT_SIZE = 2**17
_SETS_PER_ENTRY = 1024
_keep, _needed, _until = attrgetter("keep"), attrgetter("needed"), attrgetter("until")


class Journal:
    """The journal as it is in memory: its newest rows, and the cursors.

    It does no I/O. `Writer` takes its rows to the disk, and `Reader` brings old ones back.
    """

    def __init__(self, contents: Contents) -> None:
        self.head = contents.head
        """The next record will have this position."""
        self.cursors = {cursor.name: cursor for cursor in contents.cursors}
        """Those of removed outputs are here too, for as long as they are kept."""
        self.latest = contents.latest or 0
        """No record so far has arrived after this time."""
        self.appended = 0
        """So many records have come since the start."""
        self.appended_size = 0
        """Their rows have taken so many octets."""
        self.unwritten: deque[Row] = deque(contents.rows)
        """These rows are not in SQLite. Some are in the spool, and some need never be."""
        self.unwritten_size = sum(row.size for row in contents.rows)
        self.being_written = 0
        """So many rows at the front of `unwritten` are with the disk."""
        self.promised = contents.head
        """Rows up to here may be on the disk, or acknowledged to a sender, so they are never shed."""
        self.readers: set[asyncio.Event] = set()
        """These are set whenever there is something new to read."""
        self.reporter = Reporter(PROCESS)
        self.run = secrets.randbits(48)
        """New entries get this as their `run`."""
        self._recent: deque[tuple[list[Entry], int]] = deque()
        """These rows, each with its size, are kept unpacked until every output has read them."""
        self._recent_size = 0

    @property
    def floor(self) -> int:
        """No output will ever go back to a position before this one."""
        return min(map(_keep, self.cursors.values())) if self.cursors else 0

    @property
    def needed(self) -> int:
        """A crash must lose nothing from this position on."""
        return min(map(_needed, self.cursors.values())) if self.cursors else 0

    @property
    def undelivered(self) -> int:
        """This is the first position that a configured output has yet to deliver."""
        present = (each for each in self.cursors.values() if each.removed_for is None)
        return min((each.acknowledged for each in present), default=self.head)

    @property
    def of_outputs(self) -> list[Cursor]:
        """Return all the cursors but the history's."""
        return [each for each in self.cursors.values() if each.name != HISTORY]

    def unwritten_since(self, position: int) -> list[Row]:
        return [*takewhile(lambda row: row.until > position, reversed(self.unwritten))][::-1]

    def append(self, batches: Sequence[Batch]) -> None:
        sent = self.head
        for cursor in self.cursors.values():
            sent = min(sent, cursor.sent)
        relayed: dict[int, list[Batch]] = {}
        for batch in batches:
            time, all_sets, origin = batch
            if origin:
                relayed.setdefault(origin[0], []).append(batch)
                continue
            for at in range(0, len(all_sets), _SETS_PER_ENTRY):
                data_sets = all_sets[at : at + _SETS_PER_ENTRY]
                row = rows.pack_entry(self.head, time, self.run, data_sets)
                self._add(row, [Entry(row.first, row.until, time, self.run, data_sets)])
        for run, own in relayed.items():
            for at in range(0, len(own), _SETS_PER_ENTRY):
                row = rows.pack_relayed(self.head, clock.now(), run, own[at : at + _SETS_PER_ENTRY])
                self._add(row, rows.unpack_entries(row))
        self._forget_recent(sent)
        for reader in self.readers:
            reader.set()

    def _add(self, row: Row, entries: list[Entry]) -> None:
        size = row.size
        self.unwritten.append(row)
        self.unwritten_size += size
        self._recent.append((entries, size))
        self._recent_size += size
        self.appended_size += size
        self.appended += row.until - self.head
        self.head, self.latest = row.until, max(self.latest, row.time)

    def _forget_recent(self, position: int) -> None:
        while self._recent:
            entries, size = self._recent[0]
            if entries[-1].end > position and self._recent_size <= _RECENT_SIZE:
                return
            self._recent.popleft()
            self._recent_size -= size

    def mark_written(self, position: int) -> None:
        """Rows up to here need not be kept in memory any longer."""
        while self.unwritten and self.unwritten[0].until <= position:
            self.unwritten_size -= self.unwritten.popleft().size

    def drop_delivered(self, limit: int) -> None:
        """Drop rows that are kept only for a resend window, until the rest is within a size."""
        undelivered = min((each.acknowledged for each in self.cursors.values()), default=0)
        while self.unwritten_size > limit and self.unwritten:
            if self.unwritten[0].until > undelivered:
                return
            self.mark_written(self.unwritten[0].until)
            self.being_written = max(0, self.being_written - 1)

    def shed(self, limit: int) -> bool:
        """While the disk takes nothing, drop the oldest rows that are only in memory and were not
        promised, down to a size. Return whether an output has missed any."""
        self.drop_delivered(limit)
        at = max(self.being_written, bisect_right(self.unwritten, self.promised, key=_until))
        has_missed = False
        while self.unwritten_size > limit and len(self.unwritten) > at + 1:
            row = self.unwritten[at]
            del self.unwritten[at]
            self.unwritten_size -= row.size
            cause = "the store takes nothing and journal.memory is full"
            has_missed |= self.lose(rows.unpack_entries(row), cause)
        return has_missed

    def lose(self, entries: Sequence[Entry], cause: str) -> bool:
        """Account for entries that leave the journal. Return whether an output has missed any."""
        has_missed = False
        for entry in entries:
            self._forget_recent(entry.end)
            for cursor in self.cursors.values():
                has_missed |= self.report_missed(cursor, cursor.miss_entry(entry), cause)
        return has_missed

    def report_missed(self, cursor: Cursor, records: int, cause: str) -> bool:
        """Return whether there was anything to report. A removed output misses nothing yet."""
        if not records or cursor.removed_for is not None:
            return False
        self.reporter.report(kinds.RECORDS_MISSED, count=records, output=cursor.name, cause=cause)
        return True

    def from_memory(self, position: int) -> list[Entry]:
        """Return some entries from a position on, or none if they are only on the disk."""
        entries: list[Entry] = []
        size = 0
        if self._recent and self._recent[0][0][0].first <= position:
            ahead = []
            for own, its_size in reversed(self._recent):
                if own[-1].end <= position:
                    break
                ahead.append((own, its_size))
            while ahead and size < READ_SIZE:
                own, its_size = ahead.pop()
                entries += own
                size += its_size
        elif self.unwritten and self.unwritten[0].first <= position:
            for row in (row for row in self.unwritten if row.until > position):
                entries += rows.unpack_entries(row)
                if (size := size + row.size) >= READ_SIZE:
                    break
        return entries
