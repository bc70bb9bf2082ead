"""Reading the journal for an output: new entries from memory, and old ones from the disk."""

import asyncio
import math
import sqlite3
from collections.abc import Callable
from typing import TypeVar

from mediator.model.state import Entry
from mediator.store import tables
from mediator.store.cursor import Cursor
from mediator.store.disk import FAULTS, Disk
from mediator.store.errors import DamageError
from mediator.store.journal import READ_SIZE, Journal
from mediator.store.schedule import Schedule
from mediator.trouble import kinds
from mediator.trouble.process import report

T = TypeVar("T")


class Reader:
    """Moves cursors through the journal, and accounts for any hole that they meet."""

    def __init__(
        self, journal: Journal, disk: Disk, schedule: Schedule, dated: Callable[[Entry], Entry]
    ) -> None:
        """`dated` gives an entry a date in place of the gateway's own time."""
        self._journal, self._disk, self._schedule, self._dated = journal, disk, schedule, dated

    async def read(self, cursor: Cursor, *, with_dates: bool = True) -> list[Entry]:
        """Return an output's next entries, which then count as sent. Raises OSError."""
        journal = self._journal
        while cursor.sent < journal.head:
            result, end = list[Entry](), math.inf
            if self._schedule.withholds:
                end = await self._schedule.released(cursor.sent)
            for entry in journal.from_memory(cursor.sent) or await self._from_disk(cursor.sent):
                if entry.first >= end and result:
                    break
                if entry.first > cursor.sent:
                    cause = "they were in a damaged part, or left the journal unconfirmed"
                    if journal.report_missed(cursor, cursor.skip_to(entry.first), cause):
                        self._schedule.cursor_moved()
                if entry.end <= cursor.sent:
                    continue
                rest = entry if entry.first == cursor.sent else entry.since(cursor.sent)
                if with_dates:
                    rest = self._dated(rest)
                result.append(rest.filtered(cursor.takes) if cursor.takes else rest)
                cursor.sent = entry.end
            if result:
                return result
        return []

    async def look_ahead(self, cursor: Cursor, position: int) -> list[Entry]:
        """Return an output's next entries from a position on, without moving its cursor."""
        return await self.read(Cursor(cursor.name, position, removed_for=0, takes=cursor.takes))

    async def ask(self, query: Callable[[sqlite3.Connection], T]) -> T:
        """Run a query in the store's thread. Raises one of FAULTS."""
        return await self._disk.run(lambda database: query(database.readable()))

    async def _from_disk(self, position: int) -> list[Entry]:
        written = (
            self._journal.unwritten[0].first if self._journal.unwritten else self._journal.head
        )
        try:
            try:
                entries = await self.ask(lambda sql: tables.read(sql, position, READ_SIZE))
            except DamageError as error:
                report(kinds.CANNOT_READ, cause=error)
                entries = await self.ask(lambda sql: tables.read_past_damage(sql, position))
        except FAULTS as error:
            raise OSError(f"the journal cannot be read: {error}") from None
        return entries or [Entry(written, written, 0, 0, [])]

    async def time_at(self, position: int) -> int | None:
        """Return when the first record from a position on arrived."""
        if position >= self._journal.head:
            return None
        if not self._journal.unwritten or self._journal.unwritten[0].first > position:
            if self._disk.trouble:
                return None
            try:
                async with asyncio.timeout(1):
                    if found := await self._disk.run(lambda database: database.time_at(position)):
                        return found
            except FAULTS:
                return None
        waiting = (row.time for row in self._journal.unwritten if row.until > position)
        return next(waiting, None)
