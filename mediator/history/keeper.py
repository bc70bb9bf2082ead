"""Packing the journal into the history, and dropping the history's oldest parts.

The history has a cursor, as an output has. So what is not yet packed is safe in the journal, and the
cursor passes a record only once its part is synced. Packing is done seldom, to spare the card. Each
time the newest part is made anew with what has come since, until it is large or old enough.
"""

import asyncio
import contextlib
from typing import Any, NamedTuple

from mediator.history.parts import Builder
from mediator.store import shelf
from mediator.store.cursor import HISTORY, Cursor
from mediator.store.disk import FAULTS
from mediator.store.shelf import Change, Part
from mediator.store.store import Store
from mediator.system import clock
from mediator.trouble import kinds
from mediator.trouble.process import report
from mediator.wire.ipfix.values import arrival_time

_GATHERED, _GATHERED_IN_A_FLOOD, _FLOOD = 2**18, 2**21, 5
"""It packs when the journal has gained the first number of octets. Within so many seconds of the last
time it waits for the second, since making the same part anew would cost more than the new records."""
_AT_LEAST_EVERY, _RETRY_AFTER = 3600, 10
_ENOUGH_RECORDS, _LONGEST_PART = 50_000, 86_400
"""A part that has so many records, or is so many seconds old, is not made anew."""
_MOST_RECORDS, _MOST_MEMORY = 2**16, 2**22
"""A part ends at these, since a search has all of one in memory."""
_PARTS_AT_LEAST = 16
"""Whole parts are dropped, so each may have only such a share of `keep` and of `max_size`."""


class Bounds(NamedTuple):
    keep: float
    """This is in seconds of the gateway's own time, which no wrong clock can hurry."""
    max_size: int

    @property
    def part_memory(self) -> int:
        """Return the octets that one part may take before it is packed."""
        return min(_MOST_MEMORY, self.max_size // 8)


_NO_BOUNDS = Bounds(2**40, 2**60)


class Keeper:
    """The history of a running daemon. The owner must keep `run` going."""

    def __init__(self, store: Store) -> None:
        self.bounds: Bounds | None = None
        self._store = store
        self._parts: list[Part] = []

    def configure(self, bounds: Bounds | None) -> None:
        """Without bounds the history is off. Then it packs what it has taken, and drops nothing."""
        if bounds:
            self._store.roster.set_history(True)
        if bounds != self.bounds:
            self.bounds = bounds
            self._store.has_gathered.set()

    async def run(self) -> None:
        store = self._store
        while True:
            store.has_gathered.clear()
            store.gathers_until, size = float("inf"), store.journal.appended_size
            try:
                await self._tend()
            except FAULTS as error:
                report(kinds.CANNOT_PACK, cause=error)
                await self._wait(float("inf"), _RETRY_AFTER)
                continue
            if not self.bounds:
                await store.has_gathered.wait()
                continue
            room = store.limits.max_size // 4
            longest = min(_AT_LEAST_EVERY, max(1, self.bounds.keep / _PARTS_AT_LEAST))
            await self._wait(size + min(_GATHERED_IN_A_FLOOD, room), min(_FLOOD, longest))
            await self._wait(size + min(_GATHERED, room), longest - _FLOOD)

    async def _wait(self, size: float, seconds: float) -> None:
        """Wait until the journal has had so many octets, or the bounds change."""
        self._store.gathers_until = size
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds if self._store.journal.appended_size < size else 0):
                await self._store.has_gathered.wait()

    async def _tend(self) -> None:
        store = self._store
        if not (cursor := store.journal.cursors.get(HISTORY)):
            return
        was_on, head = self.bounds, store.journal.head
        self._parts = await store.reader.ask(shelf.parts)
        if self._parts and cursor.acknowledged < self._parts[-1].until:
            # A crash or a failed sync has come between that part's commit and the cursor's move.
            await store.change_history(Change())
            self._advance(cursor, self._parts[-1].until)
        await self._drop_oldest()
        while cursor.acknowledged < head:
            try:
                await self._pack(cursor)
            finally:
                cursor.sent = cursor.acknowledged
            await self._drop_oldest()
        if not (was_on or self.bounds):
            store.roster.set_history(False)

    def _advance(self, cursor: Cursor, position: int) -> None:
        cursor.restart_at(position)
        self._store.schedule.cursor_moved()

    async def _pack(self, cursor: Cursor) -> None:
        store, bounds = self._store, self.bounds or _NO_BOUNDS
        builder = await self._reopened(bounds) or Builder(cursor.sent)
        before, end = builder.records, cursor.sent

        def has_room() -> bool:
            return builder.records == before or (
                builder.size < bounds.part_memory and builder.records < _MOST_RECORDS
            )

        while cursor.sent < store.journal.head and has_room():
            for entry in await store.reader.read(cursor, with_dates=False):
                if has_room():
                    builder.add(entry)
                    end = entry.end
            await asyncio.sleep(0)  # The listeners come first.
        if builder.records == before:  # The journal has lost them, which it has reported.
            self._advance(cursor, cursor.sent)
            return
        packed = await builder.finish()
        await store.change_history(Change(packed))
        self._parts = [*(each for each in self._parts if each.first < builder.first), packed.part]
        self._advance(cursor, end)

    async def _reopened(self, bounds: Bounds) -> Builder | None:
        """Return a builder that has the newest part, if that can take more."""
        if not self._parts or (part := self._parts[-1]).is_orphan:
            return None
        is_old = clock.now() - part.earliest > 1000 * min(
            _LONGEST_PART, bounds.keep / _PARTS_AT_LEAST
        )
        is_large = part.size >= min(_MOST_MEMORY // 8, bounds.max_size // _PARTS_AT_LEAST)
        if is_old or is_large or part.records >= _ENOUGH_RECORDS:
            return None
        found = await self._store.reader.ask(
            lambda sql: shelf.blocks(sql, part, range(part.blocks))
        )
        if not found or None in found:
            return None
        builder = await Builder.reopen(part, filter(None, found))
        return builder if builder.size < 0.9 * bounds.part_memory else None

    async def _drop_oldest(self) -> None:
        while self.bounds and (listed := [each for each in self._parts if not each.is_orphan]):
            age = (clock.now() - listed[0].latest) / 1000
            is_over = len(listed) > 1 and sum(p.size for p in self._parts) > self.bounds.max_size
            if not (is_over or age > self.bounds.keep):
                return
            if age <= self.bounds.keep:
                report(kinds.HISTORY_FULL, days=f"{age / 86400:.1f}")
            await self._store.change_history(Change(drop_before=listed[0].until))
            self._parts = [each for each in self._parts if each.first >= listed[0].until]

    async def status(self) -> dict[str, Any] | None:
        store = self._store
        if not self.bounds:
            return None
        cursor = store.journal.cursors[HISTORY]
        oldest = next((each.earliest for each in self._parts if not each.is_orphan), None)
        since = oldest or await store.reader.time_at(cursor.acknowledged)
        return {
            "since": arrival_time(clock.record_date(since)) if since else None,
            "records": sum(each.records for each in self._parts)
            + cursor.backlog(store.journal.head),
            "bytes": sum(each.size for each in self._parts),
            "maxBytes": self.bounds.max_size,
            "keepSeconds": self.bounds.keep,
            "missedRecords": cursor.missed,
        }
