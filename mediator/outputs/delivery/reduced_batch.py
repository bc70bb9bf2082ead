"""`batch` and `urgent` for an output with `every` or `on_change`."""

import asyncio
import contextlib
import math
import time

from mediator.model.rules import FOREVER
from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.delivery.batch import Batching
from mediator.outputs.delivery.reduced import GRACE, ReducedFeed
from mediator.outputs.delivery.route import Route
from mediator.store.store import Store
from mediator.system import clock


class ReducedBatching(Batching):
    """Waits from the oldest record that has gone into something to send. What is left out, or lies in
    an open interval, is no reason to connect."""

    def __init__(
        self, route: Route, store: Store, feed: ReducedFeed, context: Context, woken: asyncio.Event
    ) -> None:
        super().__init__(route, store, store.journal.cursors[route.name], context, woken)
        self._feed = feed

    async def wait(self) -> None:
        journal, feed = self._store.journal, self._feed
        size, ends_at = journal.appended_size, math.inf
        try:
            while not self._cursor.resends:
                self._woken.clear()
                since, is_pressing = await feed.survey(wants_all=bool(self._urgent))
                now = time.monotonic()
                if since != FOREVER:
                    age = max(0, clock.today() - since / 1000)
                    # The grace takes along an interval that ends just as the wait does.
                    ends_at = min(ends_at, now + self._longest - age + GRACE)
                    self.due = clock.today() + ends_at - now
                    is_crowded = self._is_crowded(journal.appended_size - size)
                    if is_pressing or is_crowded or now >= ends_at:
                        return
                reads_on = since == FOREVER or self._urgent
                seconds = min(ends_at, feed.due if reads_on else math.inf) - now
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(seconds + 0.002 if seconds < math.inf else None):
                        await self._woken.wait()
        except OSError:  # The session meets a journal that cannot be read too, and reports it.
            return
        finally:
            self.due = None

    def note_sent(self, entries: list[Entry]) -> None:
        """Do nothing, since the feed recalls the urgent readings."""
