"""`batch` and `urgent`: keeping an output from connecting until that is worth its cost.

Nothing of the wait is stored. It ends when the oldest record is old enough, so a restart finds it
again in the journal.
"""

import asyncio
import contextlib
import math
from collections.abc import Iterator

from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.delivery.route import Route
from mediator.outputs.watched import watched
from mediator.store.cursor import Cursor
from mediator.store.store import Store
from mediator.system import clock


class Batching:
    """Tells when an output's next batch is due."""

    def __init__(
        self, route: Route, store: Store, cursor: Cursor, context: Context, woken: asyncio.Event
    ) -> None:
        self.due: float | None = None
        """While records wait, they leave at this date at the latest, in Unix seconds."""
        self._longest: float = route.settings.batch or 0
        self._urgent = frozenset(route.settings.urgent)
        self._store, self._cursor, self._context, self._woken = store, cursor, context, woken

    async def wait(self) -> None:
        """Return when it is time to connect. A resend does not wait, and takes the batch along."""
        journal, cursor = self._store.journal, self._cursor
        size, looked, has_own = journal.appended_size, cursor.acknowledged, False
        ends_at, loop = math.inf, asyncio.get_running_loop()
        try:
            while not (cursor.resends or self._is_crowded(journal.appended_size - size)):
                self._woken.clear()
                while looked < journal.head and (self._urgent or not has_own):
                    entries = await self._store.reader.look_ahead(cursor, looked)
                    looked = entries[-1].end
                    if any(self._changes(entries)):
                        return
                    if not has_own and (first := next((e for e in entries if e.data_sets), None)):
                        age = max(0, clock.today() - first.came / 1000)
                        has_own, ends_at = True, loop.time() + self._longest - age
                    elif not has_own:  # The journal need not keep what only other outputs take.
                        cursor.restart_at(looked)
                        self._store.schedule.cursor_advanced()
                        size = journal.appended_size
                    await asyncio.sleep(0)  # The listeners come first.
                if loop.time() >= ends_at:
                    return
                self.due = clock.today() + ends_at - loop.time() if has_own else None
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(ends_at + 0.002 if has_own else None):
                        await self._woken.wait()
        except OSError:  # The session meets a journal that cannot be read too, and reports it.
            return
        finally:
            self.due = None

    def _is_crowded(self, gathered: int) -> bool:
        """Tell whether the journal might drop records before the wait is over."""
        limits = self._store.limits
        return (
            gathered > min(limits.max_size, limits.memory if self._store.trouble else math.inf) / 2
        )

    def note_sent(self, entries: list[Entry]) -> None:
        """Remember the urgent readings that the peer is being sent. Most are 0, and take no note."""
        for key, text in self._changes(entries):
            self._store.notes.put(key, text)

    def _changes(self, entries: list[Entry]) -> Iterator[tuple[str, str | None]]:
        """Yield each urgent reading that differs from the one last sent, as a note."""
        for entry in entries if self._urgent else ():
            for each in watched(entry, self._urgent, self._context.directory):
                is_wanted = each.channels and not each.data_set.is_late
                for record in each.data_set.split() if is_wanted else ():
                    for channel, number in zip(each.channels, each.numbers(record), strict=True):
                        key = f"urgent {self._cursor.name}\n{each.name}\n{channel.label}"
                        text = repr(number) if number else None
                        if number is not None and text != self._store.notes.get(key):
                            yield key, text
