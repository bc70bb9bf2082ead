"""When the disk is written, and which records must be.

A record takes the cheapest road that keeps the promise. One that every output acknowledges at once
is *spared*: it stays in memory, for the resend window. Any other is *exposed* until it is in the
`spool`. SQLite gets both kinds in one commit, when enough have gathered.
"""

import asyncio
import contextlib
import math

from mediator.store.contents import Contents
from mediator.store.journal import Journal
from mediator.store.limits import Limits
from mediator.store.rows import Row
from mediator.store.saved_cursors import SavedCursors
from mediator.store.work import Outcome

COMMIT_EVERY = 0.04
_CURSORS_AFTER, _WITHHELD_FOR = 0.25, 2
_GATHERED_AT_MOST = 512 * 1024
_TIDY_EVERY = 2000
"""Rows are deleted once every output has passed so many records of them."""


class Schedule:
    """Follows the records and the cursors, and sets `is_due` when the writer has work.

    It has no timer that runs by itself, so an idle daemon writes nothing.
    """

    def __init__(
        self, journal: Journal, saved: SavedCursors, limits: Limits, contents: Contents
    ) -> None:
        self.is_due = asyncio.Event()
        self.must_commit = True
        """The next write must go to SQLite, since the spool will not do for it."""
        self.spared = 0
        """Records before this position may never have reached the disk."""
        self.withheld = 0
        """Records before this position wait for the disk before any output gets them."""
        self._has_stored = asyncio.Event()
        self._waits_until = math.inf
        """If the disk has stored nothing by this time of the loop, they wait no longer."""
        self.committed_size = 0
        """The rows in SQLite take so many octets."""
        self._journal, self._saved, self._limits = journal, saved, limits
        self._tidied, self._committed = contents.tail, contents.head
        """The rows in SQLite lie between these two positions."""
        self._safe = contents.head
        """Up to here, each row is on the disk or spared."""
        self._stored = contents.head
        """The last row on the disk ends here."""
        self._loop = asyncio.get_running_loop()
        self._grace: asyncio.Handle | None = None
        """While this runs, the outputs may still acknowledge the newest records and spare them."""
        self._cursor_timer: asyncio.TimerHandle | None = None

    def records_came(self) -> None:
        if self._journal.needed < self._safe or self.is_crowded():
            self.is_due.set()
        elif self._grace is None:
            # A near collector answers within one turn of the loop, which costs less than a timer.
            self._grace = self._loop.call_soon(self._wait_for_outputs)

    def _wait_for_outputs(self) -> None:
        self._grace = self._loop.call_later(COMMIT_EVERY, self.is_due.set)

    def cursor_advanced(self) -> None:
        """Call this, and not `cursor_moved`, if only positions have changed, and only forwards."""
        journal = self._journal
        if self._grace and journal.needed >= journal.head:
            self._grace.cancel()
            self._grace, self._safe, self.spared = None, journal.head, journal.head
        # A stored position need not follow records that are not stored themselves.
        if self._saved.floor < self._stored or self._is_untidy():
            self.cursor_moved()

    def cursor_moved(self) -> None:
        """Have the cursors saved soon, and at once any spared rows that one has gone back to."""
        if self._exposed_from() < self._safe:
            self.is_due.set()
        if self._cursor_timer is None:
            self._cursor_timer = self._loop.call_later(_CURSORS_AFTER, self._save_cursors)

    def _save_cursors(self) -> None:
        self._cursor_timer = None
        self.must_commit |= self._is_untidy()
        self.is_due.set()

    def is_crowded(self) -> bool:
        """Tell whether so many rows have gathered in memory that SQLite should take them."""
        limits = self._limits
        room = min(_GATHERED_AT_MOST, limits.memory // 2, limits.max_size - self.committed_size)
        return self._journal.unwritten_size > room

    def _is_untidy(self) -> bool:
        """Tell whether SQLite has enough rows that no output needs to be worth a commit."""
        first, end = self._tidied, self._committed
        return first < end and self._journal.floor >= min(first + _TIDY_EVERY, end)

    def exposed(self) -> list[Row]:
        """Return the rows that are needed and only in memory, which a kill would lose."""
        return self._journal.unwritten_since(self._exposed_from())

    def _exposed_from(self) -> int:
        journal = self._journal
        needed = journal.head
        if journal.unwritten:
            needed = max(journal.needed, journal.unwritten[0].first)
        has_gone_back = needed < self.spared
        return needed if has_gone_back else max(needed, self._safe)

    def begin_write(self) -> tuple[list[Row], bool]:
        """End the wait. Return the exposed rows, and whether the write must go to SQLite."""
        self.is_due.clear()
        if self._grace:
            self._grace.cancel()
        self._grace = None
        exposed = self.exposed()
        first = exposed[0].first if exposed else self._journal.head
        has_gone_back = first < self._safe  # The spool takes rows only in their order.
        if first > self._safe:
            self._safe = self.spared = first
        must_commit, self.must_commit = self.must_commit, False
        return exposed, must_commit or has_gone_back or self.is_crowded()

    def note_stored(self, head: int) -> bool:
        """The rows up to here are on the disk. Return whether any of them were not before."""
        if head <= self._stored:
            return False
        self._stored, self._safe, self._waits_until = head, max(self._safe, head), math.inf
        self._has_stored.set()
        return True

    async def released(self, position: int) -> int:
        """Wait until an output may have the record at a position, and return where those end that it
        may have. A disk that hangs or fails holds them up only once, and briefly."""
        while self._stored < self.withheld and self._loop.time() < self._waits_until:
            if position < self._stored:
                return self._stored
            self._waits_until = min(self._waits_until, self._loop.time() + _WITHHELD_FOR)
            self._has_stored.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(self._waits_until + 0.002):
                    await self._has_stored.wait()
        return self._journal.head

    @property
    def withholds(self) -> bool:
        return self._stored < self.withheld

    def note_committed(self, floor: int, outcome: Outcome) -> None:
        """SQLite has taken a transaction, which deletes the rows before `floor`."""
        self.committed_size = outcome.size
        self._committed = max(self._committed, outcome.head)
        self._tidied = max(self._tidied, floor)
        if outcome.unfinished:
            self.must_commit = True
            self.is_due.set()
