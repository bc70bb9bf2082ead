"""Where a search finds the history: in a running daemon's store, or in a store's files."""

import contextlib
import sqlite3
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Sequence
from operator import attrgetter
from pathlib import Path
from typing import TypeVar

from mediator.model.state import Entry
from mediator.store import rows, shelf, tables
from mediator.store.contents import Contents, read_only
from mediator.store.cursor import HISTORY, Cursor
from mediator.store.disk import FAULTS
from mediator.store.errors import DamageError, is_damage
from mediator.store.journal import READ_SIZE
from mediator.store.shelf import Part
from mediator.store.store import Store
from mediator.system import clock
from mediator.system.clock import Boot

T = TypeVar("T")


class Source(ABC):
    """The history as far as it had come when this was made. Its methods raise OSError."""

    def __init__(self, boots: Sequence[Boot], cursor: Cursor | None, head: int) -> None:
        self.head, self._boots = head, list(boots) or [Boot(0, "", 0, 0)]
        self.unpacked_from = cursor.acknowledged if cursor else head
        """What the journal has from here on belongs to the history, unless it has been packed since."""

    def date(self, time: int) -> int:
        return clock.record_date(time, self._boots)

    def corrections(self, part: Part) -> set[int]:
        """Return all that may have to be added to a time in a part. Mostly that is one number."""
        ends = part.earliest, part.latest
        first, end = (bisect_right(self._boots, each, key=attrgetter("start")) for each in ends)
        return {each.correction for each in self._boots[max(0, first - 1) : max(1, end)]}

    async def parts(self) -> list[Part]:
        return await self.ask(shelf.parts)

    @abstractmethod
    async def ask(self, query: Callable[[sqlite3.Connection], T]) -> T: ...

    @abstractmethod
    async def journal(self, position: int) -> list[Entry]:
        """Return the next few entries that end past a position, with the gateway's own time."""


class Live(Source):
    def __init__(self, store: Store) -> None:
        journal, self._reader = store.journal, store.reader
        super().__init__(clock.boots, journal.cursors.get(HISTORY), journal.head)

    async def ask(self, query: Callable[[sqlite3.Connection], T]) -> T:
        try:
            return await self._reader.ask(query)
        except FAULTS as error:
            raise OSError(f"the history cannot be read: {error}") from None

    async def journal(self, position: int) -> list[Entry]:
        return await self._reader.read(Cursor("", position, removed_for=0), with_dates=False)


class Stored(Source):
    """Reads beside a running daemon, or without one. Its calls block, so it is for a command."""

    def __init__(self, path: Path, contents: Contents) -> None:
        cursor = next((each for each in contents.cursors if each.name == HISTORY), None)
        super().__init__(contents.boots, cursor, contents.head)
        self._path, self._spooled = path, contents.rows

    async def parts(self) -> list[Part]:
        """A store that is not there has none."""
        return await super().parts() if self._path.exists() else []

    async def ask(self, query: Callable[[sqlite3.Connection], T]) -> T:
        """Each query has a connection of its own, so that none holds up the daemon's checkpoints."""
        try:
            with contextlib.closing(read_only(self._path)) as sql:
                sql.execute("BEGIN")
                return query(sql)
        except sqlite3.Error as error:
            raise OSError(f"{self._path} cannot be read: {error}") from None

    async def journal(self, position: int) -> list[Entry]:
        spooled = self._spooled
        if not spooled or position < spooled[0].first:
            found = await self.ask(lambda sql: _read(sql, position))
            if found and not (spooled and found[0].first > spooled[0].first):
                return found
        at = bisect_right(spooled, position, key=lambda each: each.until)
        return rows.unpack_entries(spooled[at]) if at < len(spooled) else []


def _read(sql: sqlite3.Connection, position: int) -> list[Entry]:
    try:
        return tables.read(sql, position, READ_SIZE)
    except (sqlite3.Error, DamageError) as error:
        if not is_damage(error):
            raise
        return tables.read_past_damage(sql, position)
