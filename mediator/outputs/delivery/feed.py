"""Where an output's records come from: the journal, or for a resend the history."""

from typing import Protocol

from mediator.model.state import Entry
from mediator.store.cursor import Cursor
from mediator.store.store import Store


class Feed(Protocol):
    """Reading raises OSError."""

    @property
    def head(self) -> int:
        """Its records end at this position."""

    async def read(self, cursor: Cursor) -> list[Entry]:
        """Return a cursor's next entries, which then count as sent."""

    async def look_ahead(self, cursor: Cursor, position: int) -> list[Entry]:
        """Return a cursor's next entries from a position on, without moving it."""

    def cursor_advanced(self) -> None: ...

    def cursor_moved(self) -> None:
        """A cursor may have gone back."""


class JournalFeed:
    def __init__(self, store: Store) -> None:
        self._journal = store.journal
        self.read, self.look_ahead = store.reader.read, store.reader.look_ahead
        self.cursor_advanced = store.schedule.cursor_advanced
        self.cursor_moved = store.schedule.cursor_moved

    @property
    def head(self) -> int:
        return self._journal.head
