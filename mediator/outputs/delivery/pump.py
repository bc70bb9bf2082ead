"""The loop of a session: read the journal, send, follow the acknowledgements, and wait."""

import asyncio
import importlib
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.delivery.batch import Batching
from mediator.outputs.delivery.destination import Destination
from mediator.outputs.delivery.failover import Failover
from mediator.outputs.delivery.lane import Lane, first_of
from mediator.outputs.delivery.route import Route
from mediator.outputs.delivery.session import Session
from mediator.outputs.errors import ClosedError, RenewalError
from mediator.store.store import Store
from mediator.system import clock
from mediator.system.worker import in_thread

if TYPE_CHECKING:
    from mediator.outputs.delivery.reduced import ReducedFeed
    from mediator.outputs.delivery.resender import Resender

_FIRST_POLL, _LAST_POLL = 0.02, 0.5
_OBJECTION_TAKES = 0.1
"""A peer's kernel acknowledges a probe at once. The peer gets so many seconds more to hang up."""


@dataclass(eq=False)
class Pump:
    """Moves one output's records from the journal into a session, and gives its resends their turns."""

    route: Route
    store: Store
    lane: Lane
    batch: Batching | None
    reduced: "ReducedFeed | None"
    """With `every` or `on_change`, this is the lane's feed."""
    context: Context
    failover: Failover
    woken: asyncio.Event
    """New records set this, and so does a transport that has something to show."""
    announce: Callable[[Destination], None]
    """This is called when a destination that was failing proves to work."""

    def __post_init__(self) -> None:
        self.resender: Resender | None = None
        self._place = self.store.journal.cursors[self.route.name]
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    async def run(self, destination: Destination, session: Session) -> None:
        """Return when the output is to stop or its batch is through, or raise what has ended the session."""
        lane, cursor, poll, probe = self.lane, self.lane.cursor, _FIRST_POLL, 1
        self.context.is_resending = False
        while not self.context.must_stop():
            self.woken.clear()
            if clock.look():  # The dates and the totals must be settled before a record is read.
                await asyncio.sleep(0)
            if self.failover.preferred and self.failover.preferred.done():
                raise RenewalError("a preferred collector is back")
            await session.tend()
            head = lane.feed.head
            try:
                entries = await lane.feed.read(cursor)
            except OSError as error:  # The peer is not to blame, so nothing need be sent again.
                raise ClosedError(str(error)) from None
            if self.reduced:
                head = lane.feed.head  # Only reading tells how much the journal's records come to.
            if entries and self.route.settings.every:
                lane.positions.progress.moved_at = time.monotonic()  # An interval is no stall.
            if self.batch:
                self.batch.note_sent(entries)
            if entries and destination.is_failing and not lane.refusals.is_searching:
                await self._probe(destination, session, first_of(entries, probe))
                probe *= 2  # These records may have held nothing for this output.
            elif entries:
                await lane.send(destination, session, entries)
                poll = _FIRST_POLL
            # What has come since the read does not count, or steady traffic would keep this false.
            has_caught_up = cursor.sent >= head
            if self.batch and has_caught_up:
                await session.settle()
            lane.advance()
            resender = await self._resender() if self._place.resends or self.resender else None
            is_idle = has_caught_up and not (entries or (resender and resender.has_work))
            if destination.is_failing and (session.octets or is_idle):
                destination.is_failing = False
                self.announce(destination)
            if cursor.acknowledged == lane.feed.head:
                self.failover.left_as_slow = 0
            has_turn = has_caught_up and self.context.stop_at is None
            if resender and has_turn and await resender.take_turn(destination, session):
                continue
            if self.batch and has_caught_up and not self._place.resends:
                return
            if (entries or self.reduced) and cursor.sent < lane.feed.head:
                await asyncio.sleep(0)  # The listeners come first.
                continue
            await session.caught_up()
            if self.context.stop_at is not None:
                return
            # The kernel does not announce acknowledgements. A file does, when it has synced.
            if cursor.acknowledged < cursor.sent and not session.holds_for:
                due, poll = time.monotonic() + poll, min(2 * poll, _LAST_POLL)
            else:
                due = lane.positions.due
            if self.reduced:
                due = min(due, self.reduced.due)
            if (due := min(due, session.due, resender.due if resender else due)) < self._timer_at:
                self._set_timer(due)
            await self.woken.wait()

    async def _resender(self) -> "Resender | None":
        """Return what does the first of the output's resends, if it has any."""
        name = "mediator.outputs.delivery.resender"
        if name not in sys.modules:
            await in_thread(importlib.import_module, name)
        from mediator.outputs.delivery.resender import Resender  # noqa: PLC0415

        resends = self._place.resends
        if resends and not (self.resender and self.resender.resend is resends[0]):
            self.resender = Resender(self.route, self.store, self.lane, self.reduced, self.context)
        elif not resends and self.resender and not self.resender.may_come_back:
            self.resender = None
        return self.resender

    async def _probe(
        self, destination: Destination, session: Session, entries: list[Entry]
    ) -> None:
        """Send a little and see it taken, so that a peer that still fails costs few octets."""
        self.lane.cursor.sent = entries[-1].end
        await self.lane.send(destination, session, entries)
        await session.settle()
        if any(session.resend_windows[0]):
            await asyncio.sleep(_OBJECTION_TAKES)
            await session.tend()

    def _set_timer(self, due: float) -> None:
        """A timer is only ever brought forward, since one needless wake costs less than a new timer
        for each record."""
        if self._timer:
            self._timer.cancel()
        delay, self._timer_at = max(due - time.monotonic(), 0.001), due
        self._timer = asyncio.get_running_loop().call_later(delay, self._ring)

    def _ring(self) -> None:
        self._timer_at = math.inf
        self.woken.set()
